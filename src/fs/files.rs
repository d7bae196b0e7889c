//! The table of open files: their sources, and the handles that may write to them.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::catalog::Inode;
use crate::error::Result;
use crate::origin::{Held, Writer};
use crate::policy::TitleKey;
use crate::read::{Handle, Source};
use crate::threads::Alarm;

pub(super) struct OpenFile {
    pub source: Arc<Source>,
    pub handles: u32,
    pub at_close: Discard,
    pub lingering: Option<Alarm>,
}

/// What goes from the cache at a file's last close.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Discard {
    Nothing,
    /// The version has ended.
    Pages,
    /// The file was deleted through the mount.
    Everything,
}

/// A handle that may write.
pub(super) struct Writing {
    pub inode: Inode,
    pub writer: Arc<Writer>,
    pub is_readable: bool,
    pub has_written: bool,
    /// A write has timed out, and may yet land on top of any later one.
    pub is_broken: bool,
}

#[derive(Default)]
pub(super) struct OpenFiles {
    /// Oldest first.
    pub by_inode: FxHashMap<Inode, SmallVec<[OpenFile; 1]>>,
    /// How many are kept with no handle.
    pub lingering: usize,
    /// How many handles have written to each file, and are still open.
    pub written: FxHashMap<Inode, u32>,
    pub writers: FxHashMap<Handle, Writing>,
    /// The file of each writer that has been closed, and whose descriptor of rclone's has not yet.
    pub closing: Vec<Inode>,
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

    pub fn of_mut(&mut self, inode: Inode) -> impl Iterator<Item = &mut OpenFile> {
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
        !inode.is_some_and(|inode| self.discard(inode, key, Discard::Pages))
    }

    /// The file has been deleted. Returns whether what is cached of it can go now.
    pub fn release_file(&mut self, inode: Inode, key: TitleKey) -> bool {
        !self.discard(inode, key, Discard::Everything)
    }

    /// Returns whether handles still read it.
    fn discard(&mut self, inode: Inode, key: TitleKey, what: Discard) -> bool {
        let files = self.of_mut(inode).filter(|file| file.source.title.key == key);
        files.fold(false, |is_read, file| {
            file.at_close = file.at_close.max(what);
            is_read || file.handles > 0
        })
    }

    pub fn remove(&mut self, inode: Inode, goes: impl Fn(&OpenFile) -> bool) -> Vec<Arc<Source>> {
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

    pub fn writers_of(&self, inode: Inode) -> impl Iterator<Item = &Writing> {
        self.writers.values().filter(move |writing| writing.inode == inode)
    }

    pub fn may_write(&self, inode: Inode) -> bool {
        self.writers_of(inode).next().is_some()
    }

    /// A copy of a descriptor that some handle has of the file.
    pub fn descriptor_of(&self, inode: Inode) -> Option<Result<Held>> {
        let mut sources = self.sources(inode).filter(|it| !it.is_detached());
        let read = || sources.find_map(|it| Some(it.file().ok()??.held().duplicate()));
        self.writers_of(inode).next().map(|it| it.writer.file.held().duplicate()).or_else(read)
    }
}
