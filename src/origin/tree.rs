//! Metadata calls on the origin that cannot leave it.
//!
//! Every path is walked from the origin's own descriptor one name at a time, following no
//! symlink, and what it arrives at must be the very file that the kernel checked the
//! caller's rights on.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{self, Access, AtFlags, Dir, FileType, Mode, OFlags, StatxFlags};
use rustix::io::Errno;
use twox_hash::XxHash3_64;

use super::{Attributes, Capacity, FileId};
use crate::error::{Error, Result, origin_error};

/// The kernel's limit on an extended attribute, and on the list of their names.
const XATTR_BYTES: usize = 64 << 10;
/// A folder whose entries take longer than this to examine has the rest done in parallel.
const SERIAL_STAT_TIME: Duration = Duration::from_millis(10);
const STAT_THREADS: usize = 16;

/// Where a file was last seen, and who it was.
#[derive(Clone, Debug)]
pub(crate) struct Location {
    /// Relative to the origin. Empty for the origin itself.
    pub path: PathBuf,
    pub id: FileId,
}

/// Something to ask about a file, whose answer is a few bytes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Question {
    /// A symlink's target.
    Link,
    /// The value of one extended attribute.
    Xattr(OsString),
    /// The names of the extended attributes, each followed by a zero byte.
    XattrNames,
    /// Whether this process has the rights in an `access(2)` mask. The answer is empty.
    Access(u32),
}

/// One entry of a folder.
pub(crate) struct Listed {
    pub name: OsString,
    pub attributes: Attributes,
    /// If not, the attributes are stand-ins: one dead submount must not hide the rest.
    pub examined: bool,
}

pub(crate) struct Tree {
    root: OwnedFd,
}

impl Tree {
    pub fn open(origin: &Path) -> std::io::Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Self { root: fs::open(origin, flags, Mode::empty())? })
    }

    pub fn root_attributes(&self) -> Result<Attributes> {
        Attributes::of(&self.root)
    }

    /// An `O_PATH` descriptor, which opens nothing: a FIFO or a device that was swapped in
    /// is found out before it can block or act.
    pub fn locate(&self, location: &Location) -> Result<OwnedFd> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let mut at = rustix::io::fcntl_dupfd_cloexec(&self.root, 0).map_err(origin_error)?;
        for name in &location.path {
            at = fs::openat(&at, name, flags, Mode::empty()).map_err(|errno| match errno {
                Errno::NOENT | Errno::NOTDIR | Errno::STALE => Error::Stale,
                errno => origin_error(errno),
            })?;
        }
        let cached = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let found = Attributes::at(&at, c"", cached, StatxFlags::INO)?;
        if found.id == location.id { Ok(at) } else { Err(Error::Stale) }
    }

    /// The attributes of `name` in a folder, or `None` if there is no such name.
    pub fn look_up(&self, folder: &Location, name: &OsStr) -> Result<Option<Attributes>> {
        child(&self.locate(folder)?, name)
    }

    /// A folder's entries, sorted by name.
    pub fn list(&self, folder: &Location) -> Result<Vec<Listed>> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let at = self.locate(folder)?;
        let fd = fs::open(through_proc(&at), flags, Mode::empty()).map_err(origin_error)?;
        let mut names = Vec::new();
        for entry in Dir::new(fd).map_err(origin_error)? {
            let entry = entry.map_err(origin_error)?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name != "." && name != ".." {
                names.push((name.to_owned(), entry.file_type()));
            }
        }
        names.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let examine = |(name, kind): &(OsString, FileType)| {
            let found = child(&at, name).transpose()?;
            let attributes = found.unwrap_or_else(|_| {
                let inode = XxHash3_64::oneshot_with_seed(
                    folder.id.inode ^ folder.id.device,
                    name.as_bytes(),
                );
                Attributes::unknown(FileId { device: u64::MAX, inode }, *kind)
            });
            Some(Listed { name: name.clone(), attributes, examined: found.is_ok() })
        };

        let started = Instant::now();
        let mut entries = Vec::with_capacity(names.len());
        let mut rest = names.iter();
        while started.elapsed() < SERIAL_STAT_TIME
            && let Some(name) = rest.next()
        {
            entries.extend(examine(name));
        }
        let rest = rest.as_slice();
        thread::scope(|scope| {
            let chunks = rest.chunks(rest.len().div_ceil(STAT_THREADS).max(1));
            let work = |chunk: &[_]| chunk.iter().filter_map(examine).collect::<Vec<_>>();
            let started: Vec<_> = chunks
                .map(|chunk| {
                    (chunk, thread::Builder::new().spawn_scoped(scope, move || work(chunk)))
                })
                .collect();
            for (chunk, thread) in started {
                let done = thread.ok().and_then(|thread| thread.join().ok());
                entries.extend(done.unwrap_or_else(|| work(chunk)));
            }
        });
        Ok(entries)
    }

    pub fn answer(&self, location: &Location, question: &Question) -> Result<Vec<u8>> {
        let fd = self.locate(location)?;
        let path = through_proc(&fd);
        let sized = |read: &dyn Fn(&mut [u8]) -> rustix::io::Result<usize>| {
            let mut buffer = vec![0; XATTR_BYTES];
            read(&mut buffer).map(|len| buffer[..len].to_vec())
        };
        match question {
            Question::Link => fs::readlinkat(&fd, c"", Vec::new()).map(Into::into),
            Question::Xattr(name) => sized(&|buffer| fs::getxattr(&path, name, buffer)),
            Question::XattrNames => sized(&|buffer| fs::listxattr(&path, buffer)),
            Question::Access(mask) => {
                fs::access(&path, Access::from_bits_truncate(*mask as _)).map(|()| Vec::new())
            }
        }
        .map_err(origin_error)
    }

    pub fn capacity(&self) -> Result<Capacity> {
        let stat = fs::fstatvfs(&self.root).map_err(origin_error)?;
        Ok(Capacity {
            block_size: stat.f_frsize as u32,
            blocks: stat.f_blocks,
            free_blocks: stat.f_bfree,
            available_blocks: stat.f_bavail,
            files: stat.f_files,
            free_files: stat.f_ffree,
            longest_name: stat.f_namemax as u32,
        })
    }
}

fn child(folder: &OwnedFd, name: &OsStr) -> Result<Option<Attributes>> {
    match Attributes::at(folder, name, AtFlags::empty(), Attributes::MASK) {
        Err(Error::Origin(libc::ENOENT)) => Ok(None),
        found => found.map(Some),
    }
}

/// A path that leads to exactly the file behind `fd`, for calls that refuse `O_PATH`.
pub(super) fn through_proc(fd: &impl AsFd) -> String {
    format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd())
}
