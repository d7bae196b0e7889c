//! Metadata calls on the origin that cannot leave it.
//!
//! Every path is walked from the origin's own folder one name at a time, following no
//! symlink, and what it arrives at must be the very file that the kernel checked the
//! caller's rights on.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{self, Access, AtFlags, Dir, FileType, Mode, OFlags, StatxFlags};
use rustix::io::Errno;
use twox_hash::XxHash3_64;

use super::root::Root;
use super::{Attributes, Capacity, FileId, Held, Identity, Watcher};
use crate::error::{Error, Result, origin_error};

/// The kernel's limit on an extended attribute, and on the list of their names.
const XATTR_BYTES: usize = 64 << 10;
/// A folder whose entries take longer than this to examine has the rest done in parallel.
const SERIAL_STAT_TIME: Duration = Duration::from_millis(10);
const STAT_THREADS: usize = 16;
/// Of an entry that has never been examined.
const NO_DEVICE: u64 = u64::MAX;

/// Where a file was last seen, and who it was.
#[derive(Clone, Debug)]
pub(crate) struct Location {
    /// Relative to the origin. Empty for the origin itself.
    pub path: PathBuf,
    pub attributes: Attributes,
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
#[derive(Clone)]
pub(crate) struct Listed {
    pub name: OsString,
    pub attributes: Attributes,
    /// If not, the attributes are old or made up: one dead submount must not hide the rest.
    pub examined: bool,
}

impl Listed {
    /// Its attributes, unless they are made up.
    pub fn known(&self) -> Option<Attributes> {
        Some(self.attributes).filter(|it| it.id.device != NO_DEVICE)
    }
}

/// How to examine the entries of a folder.
pub(crate) struct Look<'a> {
    /// Whether to go past the attributes that NFS, SMB and FUSE cache.
    pub asks_server: bool,
    /// What an entry was when it was last seen.
    pub before: &'a (dyn Fn(&OsStr) -> Option<Attributes> + Sync),
}

impl Look<'_> {
    fn at(&self, at: &Held, folder: &Location, name: &OsStr) -> Result<Option<Attributes>> {
        let flags = if self.asks_server { AtFlags::STATX_FORCE_SYNC } else { AtFlags::empty() };
        let found = match Attributes::at(at, name, flags, Attributes::MASK) {
            Err(Error::Origin(libc::ENOENT)) => return Ok(None),
            found => at.mounting.adopt(found?),
        };
        // A disk within the library stays as it was while its mount point is bare.
        let device = folder.attributes.id.device;
        let was_mounted = |before: &Attributes| before.is_folder() && before.id.device != device;
        let is_bare =
            || at.child(name).ok().flatten().is_some_and(|it| it.is_empty_folder() == Ok(true));
        let before = (found.is_folder() && found.id.device == device).then(|| (self.before)(name));
        Ok(before.flatten().filter(|it| was_mounted(it) && is_bare()).or(Some(found)))
    }
}

pub(crate) struct Tree {
    pub root: Root,
    pub watcher: Option<Watcher>,
}

impl Tree {
    pub fn new(origin: &Path, identity: Identity, watcher: Option<Watcher>) -> Self {
        Self { root: Root::new(origin, identity), watcher }
    }

    /// An `O_PATH` descriptor, which opens nothing: a FIFO or a device that was swapped in
    /// is found out before it can block or act.
    pub fn locate(&self, location: &Location) -> Result<Held> {
        let (mut at, known) = (self.root.open()?, location.attributes);
        if location.path.as_os_str().is_empty() {
            return Ok(Held { known_as: Some(known), ..at });
        }
        // A disk within the library that has been unmounted leaves a bare folder.
        let missing = |at: &Held| {
            let is_bare = known.id.device != 0
                && at.attributes().is_ok_and(|found| found.id.device == 0)
                && at.is_empty_folder() == Ok(true);
            if is_bare { Error::Away } else { Error::Stale }
        };
        for name in &location.path {
            at = match at.child(name) {
                Ok(Some(child)) => child,
                Ok(None) | Err(Error::Origin(libc::ENOTDIR | libc::ESTALE)) => {
                    return Err(missing(&at));
                }
                Err(error) => return Err(error),
            };
        }
        let cached = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let found = at.mounting.adopt(Attributes::at(&at, c"", cached, StatxFlags::INO)?);
        if found.id == known.id {
            return Ok(at);
        }
        match missing(&at) {
            Error::Stale if known.is_renumbered_as(&at.attributes()?) => {
                Ok(Held { known_as: Some(known), ..at })
            }
            error => Err(error),
        }
    }

    /// Locates a folder, and listens for its changes from now on.
    pub fn enter(&self, folder: &Location) -> Result<Held> {
        let at = self.locate(folder)?;
        self.watcher.iter().for_each(|watcher| watcher.watch(&at, folder));
        Ok(at)
    }

    /// Listens for a folder's changes, if that can be done without waking its disk.
    pub fn listen_quietly(&self, origin: &Path, folder: &Location) {
        let (flags, cached) = (OFlags::PATH | OFlags::CLOEXEC, fs::ResolveFlags::CACHED);
        let resolve = cached | fs::ResolveFlags::NO_SYMLINKS;
        let Ok(fd) = fs::openat2(fs::CWD, origin.join(&folder.path), flags, Mode::empty(), resolve)
        else {
            return;
        };
        let found = Attributes::at(
            &fd,
            c"",
            AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC,
            StatxFlags::INO,
        );
        if let (Some(watcher), Ok(found)) = (&self.watcher, found)
            && fs::major(found.id.device) != 0
        {
            watcher.watch(&Held { fd, mounting: Default::default(), known_as: None }, folder);
        }
    }

    /// The attributes of `name` in a folder, or `None` if there is no such name.
    pub fn look_up(
        &self,
        folder: &Location,
        name: &OsStr,
        look: &Look,
    ) -> Result<Option<Attributes>> {
        let found = look.at(&self.enter(folder)?, folder, name)?;
        if found.is_some() {
            self.root.set_has_entries(true);
        }
        Ok(found)
    }

    /// A folder's entries, sorted by name. `pulse` is called for each sign of life.
    pub fn list(
        &self,
        folder: &Location,
        look: &Look,
        pulse: impl Fn() + Sync,
    ) -> Result<Vec<Listed>> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let at = self.enter(folder)?;
        let fd = fs::open(through_proc(&at), flags, Mode::empty()).map_err(origin_error)?;
        let mut names = Vec::new();
        for entry in Dir::new(fd).map_err(origin_error)? {
            let entry = entry.map_err(origin_error)?;
            pulse();
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name != "." && name != ".." {
                names.push((name.to_owned(), entry.file_type()));
            }
        }
        if !names.is_empty() || folder.path.as_os_str().is_empty() {
            self.root.set_has_entries(!names.is_empty());
        }
        names.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let examine = |(name, kind): &(OsString, FileType)| {
            let found = look.at(&at, folder, name).transpose()?;
            pulse();
            let attributes = found.ok().or_else(|| (look.before)(name)).unwrap_or_else(|| {
                let inode = XxHash3_64::oneshot_with_seed(
                    folder.attributes.id.inode ^ folder.attributes.id.device,
                    name.as_bytes(),
                );
                Attributes::unknown(FileId { device: NO_DEVICE, inode }, *kind)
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

    pub fn capacity(&self) -> Result<Capacity> {
        let stat = fs::fstatvfs(self.root.open()?).map_err(origin_error)?;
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

impl Held {
    /// An entry of this folder, or `None` if there is no such name.
    pub fn child(&self, name: &OsStr) -> Result<Option<Held>> {
        match fs::openat(
            self,
            name,
            OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC,
            Mode::empty(),
        ) {
            Ok(fd) => Ok(Some(Held { fd, known_as: None, ..*self })),
            Err(Errno::NOENT) => Ok(None),
            Err(errno) => Err(origin_error(errno)),
        }
    }

    pub fn answer(&self, question: &Question) -> Result<Vec<u8>> {
        let path = through_proc(self);
        let sized = |read: &dyn Fn(&mut [u8]) -> rustix::io::Result<usize>| {
            let mut buffer = vec![0; XATTR_BYTES];
            read(&mut buffer).map(|len| buffer[..len].to_vec())
        };
        match question {
            Question::Link => fs::readlinkat(self, c"", Vec::new()).map(Into::into),
            Question::Xattr(name) => sized(&|buffer| fs::getxattr(&path, name, buffer)),
            Question::XattrNames => sized(&|buffer| fs::listxattr(&path, buffer)),
            Question::Access(mask) => {
                fs::access(&path, Access::from_bits_truncate(*mask as _)).map(|()| Vec::new())
            }
        }
        .map_err(origin_error)
    }
}

/// A path that leads to exactly the file behind `fd`, for calls that refuse `O_PATH`.
pub(super) fn through_proc(fd: &impl AsFd) -> String {
    format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd())
}
