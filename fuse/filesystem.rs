//! The FUSE hooks. Each hands its request to the engine and returns without waiting.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    AccessFlags, BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
    Request, TimeOrNow, WriteFlags,
};
use reelfs::{Caller, Engine, Error, Handle, Inode, Lookup, New, Question, Settings, When, Write};

use crate::capabilities;
use crate::opening::Opener;
use crate::reply::{self, ABSENT, LONGEST_TTL, attr, errno, errno_of_change, ttl};

pub struct Reelfs {
    pub engine: Engine,
    pub allow_other: bool,
    pub opener: Opener,
}

fn caller(request: &Request) -> Caller {
    Caller::new(request.uid().unwrap_or(u32::MAX), request.gid().unwrap_or(u32::MAX), request.pid())
}

fn when(time: Option<TimeOrNow>) -> When {
    time.map_or(When::Unchanged, |time| match time {
        TimeOrNow::SpecificTime(time) => When::At(time),
        TimeOrNow::Now => When::Now,
    })
}

impl Filesystem for Reelfs {
    fn init(&mut self, _: &Request, kernel: &mut KernelConfig) -> io::Result<()> {
        self.opener.passthrough.take_if(|_| !capabilities::agree_on_passthrough(kernel));
        self.opener.maps_direct = capabilities::agree_on_direct_maps(kernel);
        capabilities::agree(kernel, self.allow_other, self.engine.largest_read())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let growth = self.opener.growth.clone();
        self.engine.look_up(Inode(parent.0), name, move |found| match found {
            Ok(Lookup::Found(entry)) => growth.show(entry, |entry| reply::entry(reply, entry)),
            Ok(Lookup::Absent(ttl)) => reply.entry(&ttl.min(LONGEST_TTL), &ABSENT, Generation(0)),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.engine.forget(Inode(ino.0), lookups);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, fh: Option<FileHandle>, reply: ReplyAttr) {
        let growth = self.opener.growth.clone();
        self.engine.attributes(Inode(ino.0), fh.map(|fh| Handle(fh.0)), move |entry| match entry {
            Ok(entry) => growth.show(entry, |entry| reply.attr(&ttl(entry), &attr(entry))),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.engine.answer(Inode(ino.0), Question::Link, |target| match target {
            Ok(target) => reply.data(target),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn access(&self, _: &Request, ino: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        let question = Question::Access(mask.bits() as u32);
        self.engine.answer(Inode(ino.0), question, |allowed| match allowed {
            Ok(_) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        match flags.0 & libc::O_ACCMODE {
            libc::O_WRONLY | libc::O_RDWR => {
                self.opener.clone().open_to_write(Inode(ino.0), (caller(request), flags.0), reply)
            }
            _ => self.opener.clone().open(Inode(ino.0), (caller(request), flags.0), reply),
        }
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.engine.read(Handle(fh.0), offset, size, move |parts| match parts {
            Ok(parts) => reply::data(reply, parts),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        // A mapping's pages are written back through any handle.
        let is_mapped = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        // The parts of an O_DIRECT write may come in any order.
        let appends = flags.0 & (libc::O_APPEND | libc::O_DIRECT) == libc::O_APPEND && !is_mapped;
        let is_direct = self.opener.writes_directly(flags.0) && !is_mapped;
        let write = if appends { Write::Append } else { Write::At }(offset, data.to_vec());
        let growth = self.opener.growth.clone();
        self.engine.write(Handle(fh.0), write, move |written| match written {
            Ok(count) => {
                let end = offset + u64::from(count);
                is_direct.then(|| growth.overwritten(Inode(ino.0), Handle(fh.0), offset..end));
                growth.written(Handle(fh.0), end);
                reply.written(count);
            }
            Err(error) => reply.error(errno_of_change(error)),
        });
    }

    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let (growth, end) = (self.opener.growth.clone(), offset.saturating_add(len));
        self.engine.write(Handle(fh.0), Write::Allocate(mode as u32, offset..end), move |done| {
            if done.is_ok() && mode & libc::FALLOC_FL_KEEP_SIZE == 0 {
                growth.written(Handle(fh.0), end);
            }
            reply::done(reply)(done.map(drop));
        });
    }

    fn flush(&self, _: &Request, _: INodeNo, fh: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.engine.write(Handle(fh.0), Write::Flush, |done| reply::done(reply)(done.map(drop)));
    }

    fn fsync(&self, _: &Request, ino: INodeNo, fh: FileHandle, datasync: bool, reply: ReplyEmpty) {
        self.engine.sync(Inode(ino.0), Some(Handle(fh.0)), datasync, reply::done(reply));
    }

    fn fsyncdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        datasync: bool,
        reply: ReplyEmpty,
    ) {
        self.engine.sync(Inode(ino.0), None, datasync, reply::done(reply));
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
        self.opener.release(Handle(fh.0));
        reply.ok();
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.engine.open_folder(Inode(ino.0), |handle| match handle {
            Ok(handle) => reply.opened(FileHandle(handle.0), FopenFlags::empty()),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let growth = self.opener.growth.clone();
        self.engine.read_folder(Handle(fh.0), offset, move |folder| match folder {
            Ok(folder) => {
                folder.list(|name, entry, next| {
                    let entry = &growth.withheld(*entry);
                    let (attr, generation) = (attr(entry), Generation(entry.generation));
                    !reply.add(attr.ino, next, name, &ttl(entry), &attr, generation)
                });
                reply.ok();
            }
            Err(error) => reply.error(errno(error)),
        });
    }

    fn releasedir(&self, _: &Request, _: INodeNo, fh: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.engine.close_folder(Handle(fh.0));
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.engine.capacity(|capacity| match capacity {
            Ok(origin) => reply.statfs(
                origin.blocks,
                origin.free_blocks,
                origin.available_blocks,
                origin.files,
                origin.free_files,
                origin.block_size,
                origin.longest_name,
                origin.block_size,
            ),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let is_acl = name.as_bytes().starts_with(b"system.posix_acl_");
        self.engine.answer(
            Inode(ino.0),
            Question::Xattr(name.to_owned()),
            move |value| match value {
                // The kernel would fail every access check on an origin that has no ACLs.
                Err(Error::Origin(libc::EOPNOTSUPP)) if is_acl => reply.error(Errno::ENODATA),
                value => reply::xattr(reply, size, value),
            },
        );
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        // The kernel guards the values of trusted attributes, but leaves their names to us.
        let is_root = request.uid() == Some(0);
        self.engine.answer(Inode(ino.0), Question::XattrNames, move |names| {
            let visible = names.map(|names| {
                let names = names.split_inclusive(|&byte| byte == 0);
                names
                    .filter(|name| is_root || !name.starts_with(b"trusted."))
                    .collect::<Vec<_>>()
                    .concat()
            });
            reply::xattr(reply, size, visible.as_deref().map_err(|error| *error));
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let xattr = (name.to_owned(), Some(value.to_vec()), flags as u32);
        self.engine.set_xattr(Inode(ino.0), caller(request), xattr, reply::done(reply));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.engine.set_xattr(
            Inode(ino.0),
            caller(request),
            (name.to_owned(), None, 0),
            reply::done(reply),
        );
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        fh: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let mut settings = Settings::default();
        (settings.mode, settings.uid, settings.gid, settings.size) = (mode, uid, gid, size);
        (settings.atime, settings.mtime) = (when(atime), when(mtime));
        let (Opener { engine, growth, .. }, caller) = (self.opener.clone(), caller(request));
        let set = move |is_free: bool| {
            if !is_free {
                return reply.error(Errno::ETXTBSY);
            }
            let file = (Inode(ino.0), fh.map(|fh| Handle(fh.0)));
            engine.set_attributes(file, caller, settings, move |entry| match entry {
                // Until it has this reply the kernel writes no page back, so none can be dropped.
                Ok(entry) if size.is_some() => {
                    growth.resized(&entry);
                    reply.attr(&ttl(&entry), &attr(&entry));
                }
                Ok(entry) => growth.show(entry, |entry| reply.attr(&ttl(entry), &attr(entry))),
                Err(error) => reply.error(errno_of_change(error)),
            });
        };
        if size.is_some() { self.opener.clone().unless_lent(Inode(ino.0), set) } else { set(true) }
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let opener = self.opener.clone();
        self.engine.create(
            (Inode(parent.0), name),
            caller(request),
            (mode, umask, flags),
            move |created| match created {
                Ok((entry, opened)) => opener.created(&entry, &opened, flags, reply),
                Err(error) => reply.error(errno_of_change(error)),
            },
        );
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.engine.make(
            (Inode(parent.0), name),
            caller(request),
            New::Node { mode, umask, rdev },
            reply::made(reply),
        );
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let folder = New::Node { mode: mode | libc::S_IFDIR, umask, rdev: 0 };
        self.engine.make((Inode(parent.0), name), caller(request), folder, reply::made(reply));
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.engine.make(
            (Inode(parent.0), name),
            caller(request),
            New::Symlink(target.into()),
            reply::made(reply),
        );
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let growth = self.opener.growth.clone();
        self.engine.link(Inode(ino.0), (Inode(parent.0), name), caller(request), move |entry| {
            reply::made(reply)(entry.map(|entry| growth.withheld(entry)));
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.engine.remove((Inode(parent.0), name), caller(request), false, reply::done(reply));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.engine.remove((Inode(parent.0), name), caller(request), true, reply::done(reply));
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (from, to) = ((Inode(parent.0), name), (Inode(new_parent.0), new_name));
        self.engine.rename(from, to, (caller(request), flags.bits()), reply::done(reply));
    }
}
