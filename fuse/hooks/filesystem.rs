//! The FUSE hooks. Each hands its request on and returns without waiting.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    AccessFlags, BsdFileFlags, Errno, FileHandle, Filesystem, INodeNo, KernelConfig, LockOwner,
    OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request,
    RequestId, StatxMask, TimeOrNow, WriteFlags,
};
use libc::{R_OK, X_OK};
use reelfs::{Allowed, Handle, Inode, New, Question, Settings, When, Write};

use super::dispatch::Reelfs;
use super::interrupts::Pending;
use super::permissions::Checker;
use super::read::Read;
use super::reply::{self, errno};
use super::write::Piece;
use super::{capabilities, open, xattrs};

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
        capabilities::agree(kernel, self.checker == Checker::Kernel, self.engine.largest_read())
    }

    fn interrupt(&self, _: &Request, id: RequestId) -> Result<(), Errno> {
        self.interrupts.signalled(id);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (entries, place) = (self.entries.clone(), (Inode(parent.0), name.to_owned()));
        // Only a privileged process can open a file handle, and it has no folder to search.
        let mask = if name == "." || name == ".." { 0 } else { X_OK };
        self.if_allowed((request, parent, mask), reply, |allowed, reply| {
            entries.look_up(place, allowed, reply)
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.engine.forget(Inode(ino.0), lookups);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, fh: Option<FileHandle>, reply: ReplyAttr) {
        let (entries, file) = (self.entries.clone(), (Inode(ino.0), fh.map(|fh| Handle(fh.0))));
        self.interrupts
            .serve(request, reply, |reply| entries.attributes(file, reply, reply::attributes));
    }

    fn statx(
        &self,
        request: &Request,
        ino: INodeNo,
        fh: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let (entries, file) = (self.entries.clone(), (Inode(ino.0), fh.map(|fh| Handle(fh.0))));
        self.interrupts
            .serve(request, reply, |reply| entries.attributes(file, reply, reply::with_birth_time));
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.interrupts.serve(request, reply, |reply| {
            self.engine.answer(Inode(ino.0), Question::Link, |target| match target {
                Ok(target) => reply.send(|reply| reply.data(target)),
                Err(error) => reply.error(errno(error)),
            });
        });
    }

    fn access(&self, request: &Request, ino: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        let (engine, checker) = (self.engine.clone(), self.checker);
        self.if_allowed((request, ino, mask.bits()), reply, move |_, reply| {
            checker.answer_access(&engine, (Inode(ino.0), mask.bits()), reply)
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let (opener, opening) = (self.opener.clone(), (self.checker.caller(request), flags.0));
        let file = (Inode(ino.0), request.pid());
        self.if_allowed((request, ino, open::rights_needed(flags.0)), reply, move |_, reply| {
            opener.open(file, opening, reply)
        });
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        lock_owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // Only a direct read is made on behalf of a descriptor's owner.
        let read = Read {
            inode: Inode(ino.0),
            handle: Handle(fh.0),
            offset,
            len,
            is_buffered: lock_owner.is_none(),
        };
        self.opener.read_sizes.read(read.handle, request.pid(), len);
        self.interrupts.serve(request, reply, |reply| self.reader.clone().read(read, reply));
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        // A mapping's pages are written back through any handle, and for no process in particular.
        let is_mapped = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let piece = Piece {
            inode: Inode(ino.0),
            handle: Handle(fh.0),
            offset,
            data: data.to_vec(),
            flags: if is_mapped { 0 } else { flags.0 },
            is_direct: self.opener.writes_directly(flags.0) && !is_mapped,
        };
        let write = |reply| self.writer.clone().write(piece, reply);
        if is_mapped {
            write(Pending::new(reply))
        } else {
            self.interrupts.serve(request, reply, write)
        }
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let (file, bytes) = ((Inode(ino.0), Handle(fh.0)), offset..offset.saturating_add(len));
        self.interrupts
            .serve(request, reply, |reply| self.writer.allocate(file, mode, bytes, reply));
    }

    fn flush(
        &self,
        request: &Request,
        _: INodeNo,
        fh: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.interrupts.serve(request, reply, |reply| {
            self.engine
                .write(Handle(fh.0), Write::Flush, |done| reply::done(reply)(done.map(drop)));
        });
    }

    fn fsync(
        &self,
        request: &Request,
        ino: INodeNo,
        fh: FileHandle,
        datasync: bool,
        reply: ReplyEmpty,
    ) {
        self.sync(request, (ino, Some(Handle(fh.0))), datasync, reply);
    }

    fn fsyncdir(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        datasync: bool,
        reply: ReplyEmpty,
    ) {
        self.sync(request, (ino, None), datasync, reply);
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

    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let engine = self.engine.clone();
        self.if_allowed((request, ino, R_OK), reply, move |_, reply| {
            open::folder(engine, Inode(ino.0), reply)
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let entries = self.entries.clone();
        self.interrupts.serve(request, reply, |reply| {
            // Listing a folder needs no right to search it.
            self.checker.check(&self.engine, (request, Inode(ino.0), X_OK), move |allowed| {
                entries.list((Handle(fh.0), offset), allowed.unwrap_or(Allowed::Caller), reply);
            });
        });
    }

    fn releasedir(&self, _: &Request, _: INodeNo, fh: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.engine.close_folder(Handle(fh.0));
        reply.ok();
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.interrupts.serve(request, reply, |reply| {
            self.engine.capacity_at(Inode(ino.0), |capacity| match capacity {
                Ok(capacity) => reply.send(|reply| reply::capacity(reply, &capacity)),
                Err(error) => reply.error(errno(error)),
            });
        });
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        size: u32,
        reply: ReplyXattr,
    ) {
        let mask = if name.as_bytes().starts_with(b"user.") { R_OK } else { 0 };
        let (engine, name) = (self.engine.clone(), name.to_owned());
        self.if_allowed((request, ino, mask), reply, move |_, reply| {
            xattrs::get(&engine, (Inode(ino.0), name), size, reply)
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let is_root = request.uid() == Some(0);
        self.interrupts.serve(request, reply, |reply| {
            xattrs::list(&self.engine, (Inode(ino.0), is_root), size, reply)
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
        self.change(request, reply, |caller, reply| {
            self.editor().set_xattr(Inode(ino.0), caller, xattr, reply)
        });
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let xattr = (name.to_owned(), None, 0);
        self.change(request, reply, |caller, reply| {
            self.editor().set_xattr(Inode(ino.0), caller, xattr, reply)
        });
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
        let file = (Inode(ino.0), fh.map(|fh| Handle(fh.0)));
        self.change(request, reply, |caller, reply| {
            self.editor().set_attributes(file, caller, settings, reply)
        });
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
        self.change(request, reply, |caller, reply| {
            self.editor().create((Inode(parent.0), name), caller, (mode, umask, flags), reply)
        });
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
        self.make(request, (parent, name), New::Node { mode, umask, rdev }, reply);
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
        self.make(request, (parent, name), folder, reply);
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
        self.make(request, (parent, name), New::Symlink(target.into()), reply);
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        self.change(request, reply, |caller, reply| {
            self.editor().link(Inode(ino.0), (Inode(parent.0), name), caller, reply)
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change(request, reply, |caller, reply| {
            self.editor().remove((Inode(parent.0), name), caller, false, reply)
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change(request, reply, |caller, reply| {
            self.editor().remove((Inode(parent.0), name), caller, true, reply)
        });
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
        self.change(request, reply, |caller, reply| {
            self.editor().rename(from, to, (caller, flags.bits()), reply)
        });
    }
}
