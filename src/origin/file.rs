//! A file of the origin, open for reading pages.

use std::ffi::OsString;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::LazyLock;

use parking_lot::Mutex;
use rustix::fs::{self, Advice, AtFlags, Mode, OFlags, StatxFlags};
use rustix::io::Errno;

use super::fetch::BLOCK_BYTES;
use super::inquiry::Inquiries;
use super::tree::through_proc;
use super::{Attributes, FileId, Held, Stamp};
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
    held: Option<Held>,
    direct: bool,
    pub(super) inquiries: Mutex<Inquiries>,
}

impl OriginFile {
    pub(super) fn new(held: Held, direct: bool) -> Self {
        Self { held: Some(held), direct, inquiries: Mutex::default() }
    }

    /// Opens the regular file behind `fd`. Direct I/O fills the arena without a copy in the
    /// kernel's cache, so it is used wherever the origin takes it.
    pub fn open(fd: &Held) -> Result<Self> {
        match Self::open_with(fd, OFlags::DIRECT) {
            Err(Errno::INVAL | Errno::OPNOTSUPP) => Self::open_buffered(fd),
            opened => opened.map_err(origin_error),
        }
    }

    /// For origins that refuse direct I/O, at the open or only at a read.
    pub fn open_buffered(fd: &Held) -> Result<Self> {
        let file = Self::open_with(fd, OFlags::empty()).map_err(origin_error)?;
        // Read-ahead is ours. The kernel's would fetch what no policy asked for.
        let _ = fs::fadvise(&file, 0, None, Advice::Random);
        Ok(file)
    }

    /// Another descriptor of the same kind.
    pub fn open_again(&self) -> Result<Self> {
        if self.direct { Self::open(self.held()) } else { Self::open_buffered(self.held()) }
    }

    fn open_with(fd: &Held, flags: OFlags) -> rustix::io::Result<Self> {
        let opened =
            fs::open(through_proc(fd), OFlags::RDONLY | OFlags::CLOEXEC | flags, Mode::empty())?;
        Ok(Self::new(fd.with_fd(opened), flags.contains(OFlags::DIRECT)))
    }

    pub fn held(&self) -> &Held {
        self.held.as_ref().expect("open until dropped")
    }

    pub fn mounting(&self) -> u32 {
        self.held().mounting.number
    }

    /// Whether the attributes of the file with this id may be cached from a server.
    pub fn is_remote(&self, id: FileId) -> bool {
        self.held().mounting.is_remote(id)
    }

    /// The bytes of a range, or up to the end of the file.
    pub fn read(&self, bytes: &Range<u64>) -> Result<Vec<u8>> {
        // Direct reads are whole blocks, into memory that is aligned to them.
        let block = if self.direct { BLOCK_BYTES } else { 1 };
        let skip = (bytes.start % block as u64) as usize;
        let wanted = skip + (bytes.end - bytes.start) as usize;
        let mut buffer = vec![0; wanted.next_multiple_of(block) + block];
        let base = buffer.as_ptr().addr().wrapping_neg() % block;
        let mut filled = 0;
        while filled < wanted {
            let room = &mut buffer[base + filled..base + wanted.next_multiple_of(block)];
            match rustix::io::pread(self, room, bytes.start - skip as u64 + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(Errno::INTR) => {}
                Err(Errno::INVAL) if self.direct => {
                    return Self::open_buffered(self.held())?.read(bytes);
                }
                Err(errno) => return Err(origin_error(errno)),
            }
        }
        buffer.truncate(base + filled.min(wanted));
        buffer.drain(..buffer.len().min(base + skip));
        Ok(buffer)
    }

    /// Closes it on this thread.
    pub fn close(mut self) {
        self.held = None;
    }

    /// Where the kernel has the file now. It follows renames that it has seen.
    pub fn place(&self) -> Option<Place> {
        let path = std::fs::read_link(through_proc(self)).ok()?;
        let folder =
            Attributes::at(fs::CWD, path.parent()?, AtFlags::empty(), StatxFlags::INO).ok()?;
        Some(Place {
            folder: self.held().mounting.adopt(folder).id,
            name: path.file_name()?.to_owned(),
        })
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
        self.held().as_fd()
    }
}

impl Drop for OriginFile {
    fn drop(&mut self) {
        if let Some(held) = self.held.take() {
            CLOSERS.run(move || drop(held));
        }
    }
}
