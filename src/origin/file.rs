//! A file of the origin, open for reading pages.

use std::ffi::OsString;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::LazyLock;

use rustix::fs::{self, Advice, AtFlags, Mode, OFlags, StatxFlags};
use rustix::io::Errno;

use super::tree::through_proc;
use super::{Attributes, FileId, Stamp};
use crate::error::{Result, origin_error};
use crate::threads::Workers;

/// `close` waits for the origin too, and the last owner of a file may be any thread.
static CLOSERS: LazyLock<Workers> = LazyLock::new(|| Workers::new("origin-close", 8));

/// A file's folder and its name there. Renaming the folder does not change it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub folder: FileId,
    pub name: OsString,
}

pub(crate) struct OriginFile {
    fd: Option<OwnedFd>,
    direct: bool,
}

impl OriginFile {
    /// Opens the regular file behind `fd`. Direct I/O fills the arena without a copy in the
    /// kernel's cache, so it is used wherever the origin takes it.
    pub fn open(fd: &impl AsFd) -> Result<Self> {
        match Self::open_with(fd, OFlags::DIRECT) {
            Err(Errno::INVAL | Errno::OPNOTSUPP) => Self::open_buffered(fd),
            opened => opened.map_err(origin_error),
        }
    }

    /// For origins that refuse direct I/O, at the open or only at a read.
    pub fn open_buffered(fd: &impl AsFd) -> Result<Self> {
        let file = Self::open_with(fd, OFlags::empty()).map_err(origin_error)?;
        // Read-ahead is ours. The kernel's would fetch what no policy asked for.
        let _ = fs::fadvise(&file, 0, None, Advice::Random);
        Ok(file)
    }

    fn open_with(fd: &impl AsFd, flags: OFlags) -> rustix::io::Result<Self> {
        let fd =
            fs::open(through_proc(fd), OFlags::RDONLY | OFlags::CLOEXEC | flags, Mode::empty())?;
        Ok(Self { fd: Some(fd), direct: flags.contains(OFlags::DIRECT) })
    }

    /// Where the kernel has the file now. It follows renames that it has seen.
    pub fn place(&self) -> Option<Place> {
        let path = std::fs::read_link(through_proc(self)).ok()?;
        let folder =
            Attributes::at(fs::CWD, path.parent()?, AtFlags::empty(), StatxFlags::INO).ok()?;
        Some(Place { folder: folder.id, name: path.file_name()?.to_owned() })
    }

    pub fn stamp_from_server(&self) -> Result<Stamp> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
        Ok(Attributes::at(self, c"", flags, Stamp::MASK)?.stamp())
    }

    pub fn is_direct(&self) -> bool {
        self.direct
    }
}

impl AsFd for OriginFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_ref().expect("open until dropped").as_fd()
    }
}

impl Drop for OriginFile {
    fn drop(&mut self) {
        let fd = self.fd.take();
        CLOSERS.run(move || drop(fd));
    }
}
