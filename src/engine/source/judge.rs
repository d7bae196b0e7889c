//! What a new stamp means for those who have the file open: the same bytes, more of them, or others.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Phase, Source};
use crate::catalog::{Change, Seen};
use crate::engine::browse::Entry;
use crate::engine::samples::Samples;
use crate::engine::{Hint, Names, Shared};
use crate::error::{Error, Result};
use crate::origin::{Attributes, OriginFile, Place};

/// An append moves the mtime before the size, and so looks like an overwrite for a moment.
const SECOND_LOOKS: [Duration; 3] =
    [Duration::from_millis(2), Duration::from_millis(10), Duration::from_millis(50)];

impl Source {
    /// Returns the descriptor to go on with, or [`Error::Stale`]. Blocks on the origin.
    pub(super) fn judge(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        mut file: Arc<OriginFile>,
        place: Option<Place>,
    ) -> Result<Arc<OriginFile>> {
        let (old, at) = (self.attributes(), Instant::now());
        let mut new = file.held().attributes_from_server()?;
        for pause in SECOND_LOOKS {
            if new.size == old.size && new.mtime > old.mtime && self.phase() != Phase::Written {
                std::thread::sleep(pause);
                new = file.held().attributes_from_server()?;
            }
        }
        // A move accounts for one change of the ctime, and not for those after it.
        let (seen, moved) = (Seen { value: new, at }, self.state.lock().place != place);
        if self.phase() != Phase::Written && Change::between(&old, &new, moved) == Change::Content {
            let is_same_file = !old.is_succeeded_by(&new) && old.rights() == new.rights();
            let may_go_on = is_same_file && new.size >= old.size && !self.is_lent.load();
            if may_go_on && file.is_remote(new.id) {
                // A share that knows files by their paths has described whatever has the name now.
                file = Arc::new(file.open_again()?);
            }
            if may_go_on && self.give_way(shared, &file, (seen, moved))? {
                return Err(Error::Stale);
            }
            let samples = self.samples.lock().clone();
            let has_grown = may_go_on && new.size > old.size && samples.are_in(&file)?;
            // Holes may have been filled.
            if has_grown && old.blocks > 0 && old.blocks.saturating_mul(512) < old.size / 8 * 7 {
                shared.purge(&self.edition);
            }
            self.enter(if has_grown { Phase::Grown } else { Phase::Gone });
        }
        // The node is gone if the last handle closed while read-ahead was in flight.
        let _ = shared.with_names(|names| self.tell_node(shared, names, (seen, moved)));
        self.file()?;
        self.accept(new, place);
        self.set_file(shared, Arc::clone(&file));
        Ok(file)
    }

    /// Moves the handles on to the version that was `seen`, if they have had no byte of this one. A
    /// recording grows before its first read, and a cloud mount sets the mtime late.
    fn give_way(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        file: &Arc<OriginFile>,
        (seen, moved): (Seen<Attributes>, bool),
    ) -> Result<bool> {
        if self.samples.lock().is_begun() {
            return Ok(false);
        }
        // This ties them to the new version, or they would chase a file that never rests.
        let (head, is_longer) = (Samples::of_head(file)?, seen.value.size > self.attributes().size);
        let mut is_alone = false;
        let has_given_way = shared.with_names(|names| {
            is_alone = names.files.in_use(self.inode).count() <= 1;
            let mut samples = self.samples.lock();
            if samples.is_begun() || self.is_lent.load() || !is_longer && !is_alone {
                return Ok(false);
            }
            self.enter(Phase::Superseded);
            if self.phase() != Phase::Superseded {
                return Ok(false);
            }
            *samples = head;
            drop(samples);
            self.state.lock().file = Some(Arc::clone(file));
            self.tell_node(shared, names, (seen, moved))?;
            let (inode, generation) = (self.inode, self.generation);
            let new = Entry { inode, generation, attributes: seen.value, ttl: Duration::ZERO };
            let handles = shared.cache.lock().handles_of(self);
            handles.into_iter().for_each(|handle| shared.move_handle(names, handle, self, &new));
            Ok::<_, Error>(true)
        })?;
        if has_given_way && is_longer && is_alone {
            (shared.hints)(Hint::Size(self.inode, seen.value.size));
        }
        Ok(has_given_way)
    }

    fn tell_node(
        &self,
        shared: &Shared,
        Names { catalog, files, .. }: &mut Names,
        (seen, moved): (Seen<Attributes>, bool),
    ) -> Result<()> {
        if catalog.nodes.get(self.inode)?.attributes.value.id == seen.value.id {
            catalog.nodes.update(self.inode, seen, moved)?;
        }
        let node = catalog.nodes.get_mut(self.inode)?;
        let is_read = files.in_use(self.inode).any(|(it, _)| std::ptr::eq(&**it, self));
        if is_read && self.phase() == Phase::Gone {
            if node.generation == self.generation {
                node.renew();
            }
            (shared.hints)(Hint::Name(node.parent, node.name.to_os_string()));
        }
        Ok(())
    }
}
