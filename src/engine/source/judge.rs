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

/// Whether the descriptor has a byte at `offset`. A share that knows files by their paths reports
/// the size of whatever has taken the name.
fn reaches(file: &OriginFile, offset: u64) -> Result<bool> {
    for _ in SECOND_LOOKS {
        if !file.read(&(offset..offset + 1))?.is_empty() {
            return Ok(true);
        }
        // The kernel ends reads at the size that it has, which may be from an older answer.
        file.stamp_from_server()?;
    }
    Ok(false)
}

impl Source {
    /// Fails with [`Error::Stale`] unless this version stands. Blocks on the origin.
    pub(super) fn judge(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        file: &Arc<OriginFile>,
        place: Option<Place>,
    ) -> Result<()> {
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
            let is_same_file =
                !old.is_succeeded_by(&new) && old.rights() == new.rights() && !self.is_lent.load();
            let is_longer = is_same_file && new.size > old.size && reaches(file, old.size)?;
            // A cloud mount sets the mtime some time after a write. Until something has been read,
            // any version that is long enough is as good as the one that was opened.
            if (is_longer || is_same_file && new.size == old.size)
                && self.give_way(shared, (file, is_longer), (seen, moved))?
            {
                return Err(Error::Stale);
            }
            let samples = self.samples.lock().clone();
            let has_grown = is_longer && samples.are_in(file)?;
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
        Ok(())
    }

    /// Moves the handles on to the version that was `seen`, if they have had no byte of this one.
    fn give_way(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        (file, is_longer): (&Arc<OriginFile>, bool),
        (seen, moved): (Seen<Attributes>, bool),
    ) -> Result<bool> {
        if self.samples.lock().is_begun() {
            return Ok(false);
        }
        // A recording will have grown again by the time that its first page is read.
        let head = if is_longer { Samples::of_head(file)? } else { Samples::default() };
        shared.with_names(|names| {
            let mut samples = self.samples.lock();
            if samples.is_begun() || !is_longer && names.files.in_use(self.inode).count() > 1 {
                return Ok(false);
            }
            self.enter(Phase::Superseded);
            if self.phase() != Phase::Superseded {
                return Ok(false);
            }
            *samples = head;
            drop(samples);
            // See `reaches`.
            let is_of_the_new = is_longer || !file.is_remote(seen.value.id);
            self.state.lock().file = is_of_the_new.then(|| Arc::clone(file));
            self.tell_node(shared, names, (seen, moved))?;
            let (inode, generation) = (self.inode, self.generation);
            let new = Entry { inode, generation, attributes: seen.value, ttl: Duration::ZERO };
            let handles = shared.cache.lock().handles_of(self);
            handles.into_iter().for_each(|handle| shared.move_handle(names, handle, self, &new));
            Ok(true)
        })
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
