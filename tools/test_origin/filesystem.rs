//! The test origin's FUSE hooks: each call crosses the link and is then made on the folder.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyEmpty,
    ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, Request, WriteFlags,
};
use parking_lot::Mutex;

use crate::conditions::Calls;
use crate::link::{Link, Read};

/// How attributes differ from the folder's own.
pub struct Disguise {
    pub inode_shift: u64,
    pub has_times: bool,
}

/// A folder's entries, in the order that they are read.
type Entries = Arc<Vec<(OsString, FileAttr)>>;

struct Folder {
    disguise: Disguise,
    /// The last listing that was begun of each folder.
    listings: Mutex<HashMap<INodeNo, Entries>>,
    /// The last path under which each inode was seen. Nothing is forgotten.
    paths: Mutex<HashMap<INodeNo, PathBuf>>,
    files: Mutex<HashMap<FileHandle, Arc<File>>>,
    next_handle: AtomicU64,
}

impl Folder {
    fn path(&self, ino: INodeNo) -> Result<PathBuf, Errno> {
        self.paths.lock().get(&ino).cloned().ok_or(Errno::ESTALE)
    }

    fn entries(&self, ino: INodeNo, offset: u64) -> Result<Entries, Errno> {
        if let Some(entries) = self.listings.lock().get(&ino).filter(|_| offset > 0) {
            return Ok(Arc::clone(entries));
        }
        let mut entries = Vec::new();
        for entry in fs::read_dir(self.path(ino)?)? {
            let entry = entry?;
            entries.push((entry.file_name(), self.stat(&entry.path())?));
        }
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        let entries = Arc::new(entries);
        self.listings.lock().insert(ino, Arc::clone(&entries));
        Ok(entries)
    }

    fn stat(&self, path: &Path) -> io::Result<FileAttr> {
        let mut attr = FileAttr::try_from(&fs::symlink_metadata(path)?)?;
        attr.ino.0 += self.disguise.inode_shift;
        if !self.disguise.has_times {
            (attr.mtime, attr.ctime) = (UNIX_EPOCH, UNIX_EPOCH);
        }
        Ok(attr)
    }
}

pub struct Mirror {
    folder: Arc<Folder>,
    ttl: Duration,
    link: Link,
}

impl Mirror {
    pub fn new(backing: PathBuf, (ttl, disguise): (Duration, Disguise), link: Link) -> Self {
        let paths = Mutex::new(HashMap::from([(INodeNo::ROOT, backing)]));
        let (listings, files) = Default::default();
        let folder = Folder { disguise, listings, paths, files, next_handle: AtomicU64::new(1) };
        Self { folder: Arc::new(folder), ttl, link }
    }

    fn call<T>(
        &self,
        (name, read): (&'static str, Option<Read>),
        work: impl FnOnce(&Folder) -> Result<T, Errno> + Send + 'static,
        reply: impl FnOnce(Result<T, Errno>) + Send + 'static,
    ) {
        let folder = Arc::clone(&self.folder);
        self.link.call(name, read, move |arrived| reply(arrived.and_then(|()| work(&folder))));
    }

    fn refuses(&self, call: &str, flags: OpenFlags) -> bool {
        flags.0 & libc::O_DIRECT != 0 && Calls::covers(self.link.conditions().refuse_direct, call)
    }
}

impl Filesystem for Mirror {
    fn init(&mut self, _: &Request, kernel: &mut KernelConfig) -> io::Result<()> {
        let _ = kernel.add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS);
        let _ = kernel.set_max_background(1024);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (name, ttl) = (name.to_owned(), self.ttl);
        let work = move |folder: &Folder| {
            let path = folder.path(parent)?.join(name);
            let attr = folder.stat(&path)?;
            folder.paths.lock().insert(attr.ino, path);
            Ok(attr)
        };
        self.call(("lookup", None), work, move |attr| match attr {
            Ok(attr) => reply.entry(&ttl, &attr, Generation(0)),
            Err(errno) => reply.error(errno),
        });
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let ttl = self.ttl;
        let work = move |folder: &Folder| Ok(FileAttr { ino, ..folder.stat(&folder.path(ino)?)? });
        self.call(("getattr", None), work, move |attr| match attr {
            Ok(attr) => reply.attr(&ttl, &attr),
            Err(errno) => reply.error(errno),
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let work = move |folder: &Folder| Ok(fs::read_link(folder.path(ino)?)?);
        self.call(("readlink", None), work, |target| match target {
            Ok(target) => reply.data(target.as_os_str().as_encoded_bytes()),
            Err(errno) => reply.error(errno),
        });
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.refuses("open", flags) {
            return reply.error(Errno::EINVAL);
        }
        let work = move |folder: &Folder| {
            let writes = flags.0 & libc::O_ACCMODE != libc::O_RDONLY;
            let file = Arc::new(File::options().read(true).write(writes).open(folder.path(ino)?)?);
            let handle = FileHandle(folder.next_handle.fetch_add(1, Ordering::Relaxed));
            folder.files.lock().insert(handle, file);
            Ok(handle)
        };
        // Direct I/O shows every read to the link, as the caller made it.
        self.call(("open", None), work, |handle| match handle {
            Ok(handle) => {
                reply.opened(handle, FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_NOFLUSH)
            }
            Err(errno) => reply.error(errno),
        });
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let file = self.folder.files.lock().get(&fh).cloned();
        let Some(file) = file.filter(|_| !self.refuses("read", flags)) else {
            return reply.error(Errno::EINVAL);
        };
        let (conditions, asked_at) = (self.link.conditions(), Instant::now());
        let end = file.metadata().map_or(0, |file| file.len());
        let end = conditions.end_at.map_or(end, |limit| limit.0.min(end));
        let most = conditions.short_reads.map_or(u64::MAX, |most| most.0);
        let len = u64::from(size).min(most).min(end.saturating_sub(offset));
        // The bytes are those of the moment of asking, however late they arrive.
        let mut data = vec![0; len as usize];
        let read = file.read_at(&mut data, offset).map(|read| data.truncate(read));
        self.call(
            (
                "read",
                Some(Read { file: ino.0, handle: fh.0, bytes: offset..offset + len, asked_at }),
            ),
            move |_| Ok(read.map(|()| data)?),
            |data| match data {
                Ok(data) => reply.data(&data),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (file, data) = (self.folder.files.lock().get(&fh).cloned(), data.to_vec());
        let work = move |_: &Folder| Ok(file.ok_or(Errno::EBADF)?.write_at(&data, offset)?);
        self.call(("write", None), work, |written| match written {
            Ok(count) => reply.written(count as u32),
            Err(errno) => reply.error(errno),
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.call(
            ("statfs", None),
            |_| Ok(()),
            |answered| match answered {
                Ok(()) => reply.statfs(1000, 600, 500, 100, 50, 4096, 255, 4096),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.folder.files.lock().remove(&fh);
        self.link.close(fh.0);
        reply.ok();
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        self.call(
            ("readdir", None),
            move |folder| folder.entries(ino, offset),
            move |entries| match entries {
                Ok(entries) => {
                    let mut rest = entries.iter().zip(1..).skip(offset as usize);
                    rest.any(|((name, attr), next)| reply.add(attr.ino, next, attr.kind, name));
                    reply.ok();
                }
                Err(errno) => reply.error(errno),
            },
        );
    }
}
