//! The open files: which source a handle gets, and how long a source outlives its handles.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::browse::Entry;
use super::revalidate::Revalidator;
use super::source::{Phase, Source, Standing};
use super::{Handle, Names, Shared};
use crate::catalog::Inode;
use crate::error::Result;
use crate::fs::may_be_arriving;
use crate::origin::{Filesystem, OriginFile};
use crate::policy::TitleKey;
use crate::threads::Alarm;

/// A closed file's descriptor is kept this long, for players that reopen for each range.
const LINGER: Duration = Duration::from_secs(2);
const MOST_LINGERING: usize = 64;

struct OpenFile {
    source: Arc<Source>,
    handles: u32,
    /// What goes at the last close.
    doom: Doom,
    lingering: Option<Alarm>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Doom {
    Nothing,
    /// The version has ended.
    Pages,
    /// The file was deleted through the mount.
    Everything,
}

#[derive(Default)]
pub(super) struct OpenFiles {
    /// Oldest first.
    by_inode: FxHashMap<Inode, SmallVec<[OpenFile; 1]>>,
    lingering: usize,
    /// How many handles have written to each file, and are still open.
    pub written: FxHashMap<Inode, u32>,
    pub revalidator: Revalidator,
}

impl OpenFiles {
    /// Each source that has handles, and how many.
    pub fn iter(&self) -> impl Iterator<Item = (&Arc<Source>, u32)> {
        let open = self.by_inode.values().flatten().filter(|file| file.handles > 0);
        open.map(|file| (&file.source, file.handles))
    }

    fn of(&self, inode: Inode) -> impl Iterator<Item = &OpenFile> {
        self.by_inode.get(&inode).into_iter().flatten()
    }

    fn of_mut(&mut self, inode: Inode) -> impl Iterator<Item = &mut OpenFile> {
        self.by_inode.get_mut(&inode).into_iter().flatten()
    }

    /// Those that linger too.
    pub fn sources(&self, inode: Inode) -> impl Iterator<Item = &Arc<Source>> {
        self.of(inode).map(|file| &file.source)
    }

    pub fn in_use(&self, inode: Inode) -> impl Iterator<Item = (&Arc<Source>, u32)> {
        self.of(inode).filter(|file| file.handles > 0).map(|file| (&file.source, file.handles))
    }

    /// The version has ended. Returns whether its pages can go now.
    pub fn release_version(&mut self, inode: Option<Inode>, key: TitleKey) -> bool {
        !inode.is_some_and(|inode| self.condemn(inode, key, Doom::Pages))
    }

    /// The file has been deleted. Returns whether what is cached of it can go now.
    pub fn release_file(&mut self, inode: Inode, key: TitleKey) -> bool {
        !self.condemn(inode, key, Doom::Everything)
    }

    /// Returns whether handles still read it.
    fn condemn(&mut self, inode: Inode, key: TitleKey, doom: Doom) -> bool {
        let files = self.of_mut(inode).filter(|file| file.source.title.key == key);
        files.fold(false, |is_read, file| {
            file.doom = file.doom.max(doom);
            is_read || file.handles > 0
        })
    }

    fn remove(&mut self, inode: Inode, goes: impl Fn(&OpenFile) -> bool) -> Vec<Arc<Source>> {
        let Some(files) = self.by_inode.get_mut(&inode) else { return Vec::new() };
        let (gone, rest): (SmallVec<_>, _) = std::mem::take(files).into_iter().partition(goes);
        *files = rest;
        if files.is_empty() {
            self.by_inode.remove(&inode);
        }
        self.lingering -= gone.iter().filter(|file| file.lingering.is_some()).count();
        gone.into_iter().map(|file| file.source).collect()
    }

    pub fn stop_lingering(&mut self, inode: Inode) -> Vec<Arc<Source>> {
        self.remove(inode, |file| file.lingering.is_some())
    }
}

/// Closes the descriptors of sources that have no handles, on this thread. Blocks on the origin.
pub(super) fn close_now(idle: &[Arc<Source>]) {
    idle.iter()
        .filter_map(|source| Arc::into_inner(source.take_file()?))
        .for_each(OriginFile::close);
}

impl Shared {
    /// The source for one more handle on this version. Follow with [`Shared::let_go`]. One that is not
    /// to be confirmed has a title of its own, which it shares with the other heirs of that title.
    pub(super) fn source_for(
        &self,
        names: &mut Names,
        file: &Entry,
        unconfirmed: Option<(Standing, TitleKey)>,
    ) -> Result<Arc<Source>> {
        let inode = file.inode;
        let (location, place) =
            (names.catalog.nodes.location(inode)?, names.catalog.nodes.place(inode)?);
        let mut cache_key = self.cache_key(names, &location.path, &file.attributes);
        cache_key.version.inode ^= unconfirmed.map_or(0, |(_, TitleKey(key))| key as u64);
        let standing = unconfirmed.map_or(Standing::Confirmed, |(standing, _)| standing);
        let Names { catalog, files, .. } = names;
        let node = catalog.nodes.get_mut(inode)?;
        node.open_handles += 1;
        let (checked_at, parent) = (node.attributes.at, node.parent);
        let folder = &catalog.nodes.get(parent)?.attributes.value;
        let phase = if files.written.contains_key(&inode) { Phase::Written } else { Phase::Steady };
        let fits = |OpenFile { source, doom, .. }: &OpenFile| {
            source.phase() == phase
                && (phase == Phase::Written
                    || (source.cache_key, source.standing.load()) == (cache_key, standing)
                        && *doom != Doom::Pages)
        };
        let list = files.by_inode.entry(inode).or_default();
        let slot = list.iter().position(fits).unwrap_or_else(|| {
            let is_arriving = may_be_arriving(&file.attributes, folder, SystemTime::now());
            let source = Arc::new(Source::new(
                (file, checked_at),
                (cache_key, standing),
                (location, place),
                is_arriving,
            ));
            let is_cached = || {
                self.ssd.holds(&cache_key)
                    || self.cache.lock().tiers.ram.report(source.title.key).cached_bytes > 0
            };
            if file.attributes.filesystem.is_remote()
                && !is_cached()
                && catalog.nodes.get(inode).is_ok_and(|it| it.open_handles == 1)
            {
                source.first_byte.expect();
            }
            source.enter(phase);
            list.push(OpenFile { source, handles: 0, doom: Doom::Nothing, lingering: None });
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
    pub(super) fn let_go(
        self: &Arc<Self>,
        Names { catalog, files, .. }: &mut Names,
        source: &Arc<Source>,
    ) {
        let inode = source.inode;
        let mut is_deleted = false;
        if let Ok(node) = catalog.nodes.get_mut(inode) {
            node.open_handles -= 1;
            is_deleted = node.is_deleted();
            catalog.nodes.prune(inode);
        }
        // SMB lets nobody rename or delete a folder in which a file is open.
        let may_linger = files.lingering < MOST_LINGERING
            && matches!(source.file(), Ok(Some(file)) if file.filesystem != Filesystem::Smb);
        let open = files.of_mut(inode).find(|file| Arc::ptr_eq(&file.source, source));
        let open = open.expect("a handle holds its file");
        open.handles -= 1;
        if open.handles > 0 {
            return;
        }
        source.owns_cache_above.store(false);
        match (open.doom, source.phase()) {
            (Doom::Everything, _) => self.purge(&source.cache_key),
            _ if is_deleted || source.was_written() => self.purge(&source.cache_key),
            (_, Phase::Written) => {}
            (doom, _) if doom == Doom::Pages || !source.is_shareable() => {
                self.cache.lock().tiers.ram.retire(source.title.key)
            }
            _ if may_linger => {
                let (shared, source) = (Arc::clone(self), Arc::downgrade(source));
                let is_it = move |file: &OpenFile| {
                    file.handles == 0 && Arc::as_ptr(&file.source) == source.as_ptr()
                };
                let expire = move || drop(shared.names.lock().files.remove(inode, is_it));
                open.lingering = Some(self.timer.after(LINGER, expire));
                files.lingering += 1;
                return;
            }
            _ => {}
        }
        files.remove(inode, |file| Arc::ptr_eq(&file.source, source));
    }

    /// Moves a handle on to a later state of its file.
    pub(super) fn move_handle(
        self: &Arc<Self>,
        names: &mut Names,
        (handle, old): (Handle, &Arc<Source>),
        to: &Entry,
        standing: Standing,
    ) {
        let unconfirmed = (standing != Standing::Confirmed).then_some((standing, old.title.key));
        let Ok(new) = self.source_for(names, to, unconfirmed) else { return };
        old.bequeath(self, &new);
        let is_moved = self.cache.lock().swap(self.now(), handle, old, &new);
        self.let_go(names, if is_moved { old } else { &new });
    }
}
