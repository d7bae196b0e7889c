//! Metadata calls on the origin that cannot leave it.
//!
//! Every path is walked from the origin's own folder one name at a time, following no
//! symlink, and what it arrives at must be the very file that the kernel checked the
//! caller's rights on.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{self, AtFlags, Dir, FileType, Mode, OFlags, StatxAttributes, StatxFlags};
use twox_hash::XxHash3_64;

use super::attributes::stat;
use super::root::{Root, away_if_stale};
use super::{Attributes, FileId, Held, Identity, Location, Sameness, Watcher};
use crate::error::{Error, Result, origin_error};

/// A folder whose entries take longer than this to examine has the rest done in parallel. So has one whose
/// listing took as long as a round trip.
const SERIAL_STAT_TIME: Duration = Duration::from_millis(10);
const ROUND_TRIP: Duration = Duration::from_millis(3);
const STAT_THREADS: usize = 16;
/// Of an entry that has never been examined.
const NO_DEVICE: u64 = u64::MAX;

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
    fn at(
        &self,
        (at, folder): (&Held, &Location),
        name: &OsStr,
        watcher: Option<&Watcher>,
    ) -> Result<Option<Attributes>> {
        let Some(child) = at.child(name)? else { return Ok(None) };
        let found =
            if self.asks_server { child.attributes_from_server() } else { child.attributes() };
        let found = match found {
            Err(Error::Origin(libc::ENOENT)) => return Ok(None),
            // The name has passed to another file on the server, and the kernel knows that now.
            Err(Error::Origin(libc::ESTALE)) => match at.child(name)? {
                Some(child) => child.attributes()?,
                None => return Ok(None),
            },
            found => found?,
        };
        // A watch keeps the folder's token, which is all that follows it through a rename there.
        if let Some(watcher) =
            watcher.filter(|_| found.is_folder() && found.filesystem.reads_by_path())
        {
            watcher.watch(&child, &Location::new(folder.path.join(name), found));
        }
        // A disk within the library stays as it was while its mount point is bare.
        let device = folder.attributes.id.device;
        let was_mounted = |before: &Attributes| before.is_folder() && before.id.device != device;
        let is_bare = || !found.is_automount && child.is_empty_folder() == Ok(true);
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

    /// Lets reads be made as a file's owner where root is refused.
    pub fn serving_others(mut self, serves_others: bool) -> Self {
        self.root.may_act_as_owner = serves_others;
        self
    }

    /// Whatever has this path. Otherwise the last folder that was reached on the way.
    fn walk(&self, path: &Path, is_folder: bool) -> Result<Result<Held, Held>> {
        let (mut at, mut names) = (self.root.open()?, path.iter().peekable());
        while let Some(name) = names.next() {
            // Asking for a folder makes the kernel mount what is due there, such as an NFS submount.
            let kind = if is_folder || names.peek().is_some() {
                OFlags::DIRECTORY
            } else {
                OFlags::empty()
            };
            at = match at.child_with(name, kind) {
                Ok(Some(child)) => child,
                Ok(None) | Err(Error::Origin(libc::ENOTDIR | libc::ELOOP | libc::ESTALE)) => {
                    return Ok(Err(at));
                }
                Err(error) => return Err(error),
            };
        }
        Ok(Ok(at))
    }

    /// The file that has this path now, whichever it is, as its server describes it.
    pub fn occupant(&self, path: &Path) -> Result<Option<(Held, Attributes)>> {
        if let Ok(held) = self.walk(path, false)? {
            match held.attributes_from_server() {
                Err(Error::Origin(libc::ENOENT | libc::ESTALE)) => {}
                found => return Ok(Some((held, found?))),
            }
        }
        self.check_shared(path).map(|()| None)
    }

    /// An `O_PATH` descriptor, which opens nothing: a FIFO or a device that was swapped in
    /// is found out before it can block or act.
    pub fn locate(&self, location: &Location) -> Result<Held> {
        let Location { path, attributes: known, was_vacated } = location;
        let last = match self.walk(path, known.is_folder())? {
            Ok(root) if path.as_os_str().is_empty() => return Ok(root),
            Ok(at) => {
                let is_it = |found: Result<_>| found.map(|it| known.is_still(&it, *was_vacated));
                match is_it(at.cached_attributes()).and_then(|it| Ok(it || is_it(at.attributes())?))
                {
                    Ok(true) => return Ok(at),
                    Ok(false) | Err(Error::Origin(libc::ENOENT | libc::ESTALE)) => at,
                    Err(error) => return Err(error),
                }
            }
            Err(last) => last,
        };
        // A disk within the library that has been unmounted leaves a bare folder.
        let is_bare = known.id.device != 0
            && last.attributes().is_ok_and(|found| found.id.device == 0)
            && last.is_empty_folder() == Ok(true);
        Err(if is_bare { Error::Away } else { Error::Stale })
    }

    /// Fails with an outage if a share on the way to this path has been withdrawn. Each call in such
    /// a share fails as if its file alone had gone.
    pub fn check_shared(&self, path: &Path) -> Result<()> {
        let mut at = self.root.open()?;
        if at.filesystem().is_remote() {
            self.root.touch()?;
        }
        for name in path {
            at = match at.child(name) {
                Ok(Some(child)) => child,
                // The kernel has looked the name up afresh, so no file's deletion explains this.
                Err(Error::Origin(libc::ESTALE)) => return Err(Error::Away),
                _ => break,
            };
            let found = stat(&at, AtFlags::STATX_DONT_SYNC, StatxFlags::empty());
            if found.is_ok_and(|it| it.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)) {
                at.attributes_from_server().map_err(away_if_stale)?;
            }
        }
        Ok(())
    }

    /// The path within the origin at which the kernel last had this file.
    pub fn path_of(&self, file: &Held) -> Option<PathBuf> {
        let (root, path) = (self.root.open().ok()?.kernel_path()?, file.kernel_path()?);
        let path = path.as_os_str().as_bytes();
        let path = OsStr::from_bytes(path.strip_suffix(b" (deleted)").unwrap_or(path));
        Some(Path::new(path).strip_prefix(root).ok()?.to_owned())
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
        let held = Held { fd, mounting: Default::default(), may_act_as_owner: false };
        if !held.filesystem().is_remote() {
            self.watcher.iter().for_each(|watcher| watcher.watch(&held, folder));
        }
    }

    /// The attributes of `name` in a folder, or `None` if there is no such name.
    pub fn look_up(
        &self,
        folder: &Location,
        name: &OsStr,
        look: &Look,
    ) -> Result<Option<Attributes>> {
        let found = look.at((&self.enter(folder)?, folder), name, self.watcher.as_ref())?;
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
        let at = self.enter(folder)?;
        let fd = at.open(OFlags::DIRECTORY)?;
        let (mut names, started) = (Vec::new(), Instant::now());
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
            let found = look.at((&at, folder), name, self.watcher.as_ref()).transpose()?;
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

        let is_far = started.elapsed() >= ROUND_TRIP && folder.attributes.filesystem.is_remote();
        let (started, serial) =
            (Instant::now(), if is_far { Duration::ZERO } else { SERIAL_STAT_TIME });
        let mut entries = Vec::with_capacity(names.len());
        let mut rest = names.iter();
        while started.elapsed() < serial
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
}
