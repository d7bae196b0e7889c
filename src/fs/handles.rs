//! Which source a handle gets, and how long a source outlives its handles.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::entry::Entry;
use super::files::{Discard, OpenFile};
use super::names::Names;
use super::tables::Tables;
use crate::error::Result;
use crate::origin::{Filesystem, Origin};
use crate::policy::TitleKey;
use crate::policy::change::Phase;
use crate::read::{Handle, Readers, Source, Standing, may_be_arriving};
use crate::threads::Timer;

/// A closed file's descriptor is kept this long, for players that reopen for each range.
const LINGER: Duration = Duration::from_secs(2);
/// As many again are kept for a scan that has yet to come to them.
const MOST_LINGERING: usize = 64;

pub(super) struct Handles {
    pub names: Arc<Names>,
    pub origin: Arc<Origin>,
    pub readers: Arc<Readers>,
    pub timer: Arc<Timer>,
}

impl Handles {
    /// The source for one more handle on this version. Follow with [`Handles::let_go`]. One that is not
    /// to be confirmed has a title of its own, which it shares with the others that come from that title.
    pub fn source_for(
        &self,
        tables: &mut Tables,
        file: &Entry,
        unconfirmed: Option<(Standing, TitleKey)>,
    ) -> Result<Arc<Source>> {
        let Entry { inode, generation, attributes, .. } = *file;
        let (location, place) =
            (tables.catalog.nodes.location(inode)?, tables.catalog.nodes.place(inode)?);
        let mut cache_key = self.names.cache_key(tables, &location.path, &attributes);
        cache_key.version.inode ^= unconfirmed.map_or(0, |(_, TitleKey(key))| key as u64);
        let standing = unconfirmed.map_or(Standing::Confirmed, |(standing, _)| standing);
        let Tables { catalog, files, .. } = tables;
        let node = catalog.nodes.get_mut(inode)?;
        node.open_handles += 1;
        let (checked_at, parent, is_first) =
            (node.attributes.at, node.parent, node.open_handles == 1);
        let folder = &catalog.nodes.get(parent)?.attributes.value;
        let phase = if files.written.contains_key(&inode) { Phase::Written } else { Phase::Steady };
        let fits = |OpenFile { source, at_close, .. }: &OpenFile| {
            source.phase() == phase
                && (phase == Phase::Written
                    || (source.cache_key, source.standing.load()) == (cache_key, standing)
                        && *at_close != Discard::Pages)
        };
        let list = files.by_inode.entry(inode).or_default();
        let slot = list.iter().position(fits).unwrap_or_else(|| {
            let key = (cache_key, may_be_arriving(&attributes, folder, SystemTime::now()));
            let source = Source::new(
                (inode, generation),
                (location, Some(place)),
                (attributes, checked_at),
                key,
            );
            source.standing.store(standing);
            source.enter(phase);
            if attributes.filesystem.is_remote() && is_first && !self.names.cache.holds(&cache_key)
            {
                source.first_byte.expect();
            }
            let source = Arc::new(source);
            list.push(OpenFile { source, handles: 0, at_close: Discard::Nothing, lingering: None });
            list.len() - 1
        });
        let open = &mut list[slot];
        open.handles += 1;
        if let Some(alarm) = open.lingering.take() {
            self.timer.cancel(alarm);
            files.lingering -= 1;
        }
        Ok(Arc::clone(&open.source))
    }

    /// A handle has left its source.
    pub fn let_go(&self, Tables { catalog, files, .. }: &mut Tables, source: &Arc<Source>) {
        let (inode, cache) = (source.inode, &self.names.cache);
        let mut is_deleted = false;
        if let Ok(node) = catalog.nodes.get_mut(inode) {
            node.open_handles -= 1;
            is_deleted = node.is_deleted();
            catalog.nodes.prune(inode);
        }
        // SMB lets nobody rename or delete a folder in which a file is open.
        let is_awaited = source.checks.opened_ahead_at.load().is_some();
        let may_linger = files.lingering < MOST_LINGERING * (1 + usize::from(is_awaited))
            && matches!(source.file(), Ok(Some(file)) if file.filesystem != Filesystem::Smb);
        let open = files.of_mut(inode).find(|file| Arc::ptr_eq(&file.source, source));
        let open = open.expect("a handle holds its file");
        open.handles -= 1;
        if open.handles > 0 {
            return;
        }
        source.above.is_owned.store(false);
        match (open.at_close, source.phase()) {
            (Discard::Everything, _) => cache.purge(&source.cache_key),
            _ if is_deleted || source.was_written() => cache.purge(&source.cache_key),
            (_, Phase::Written) => {}
            (what, _) if what == Discard::Pages || !source.is_shareable() => {
                cache.retire(source.title.key)
            }
            _ if may_linger => {
                let (names, source) = (Arc::clone(&self.names), Arc::downgrade(source));
                let is_it = move |file: &OpenFile| {
                    file.handles == 0 && Arc::as_ptr(&file.source) == source.as_ptr()
                };
                let expire = move || drop(names.lock().files.remove(inode, is_it));
                open.lingering = Some(self.timer.after(LINGER, expire));
                files.lingering += 1;
                return;
            }
            _ => {}
        }
        files.remove(inode, |file| Arc::ptr_eq(&file.source, source));
    }

    /// Moves a handle on to a later state of its file.
    pub fn move_on(
        &self,
        tables: &mut Tables,
        (handle, old): (Handle, &Arc<Source>),
        to: &Entry,
        standing: Standing,
    ) {
        let unconfirmed = (standing != Standing::Confirmed).then_some((standing, old.title.key));
        let Ok(new) = self.source_for(tables, to, unconfirmed) else { return };
        old.pass_on(&self.origin, &new);
        let is_moved = self.readers.swap(handle, old, &new);
        self.let_go(tables, if is_moved { old } else { &new });
    }
}

/// That of the source which follows this one. Where only samples tell that its descriptor reads the
/// file that has the name, those bytes are not to be stored under the name.
pub(super) fn next_standing(source: &Source) -> Standing {
    let filesystem = source.attributes().filesystem;
    match source.standing.load() {
        Standing::Detached => Standing::Detached,
        _ if filesystem.goes_by_path() && !filesystem.reads_by_path() => Standing::Private,
        _ => Standing::Confirmed,
    }
}
