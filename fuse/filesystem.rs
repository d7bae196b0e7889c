//! The FUSE hooks. Each hands its request to the engine and returns without waiting.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{
    AccessFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry, ReplyOpen, ReplyStatfs, ReplyXattr, Request,
};
use reelfs::{Caching, Engine, Error, Handle, Inode, Lookup, Question};

use crate::passthrough::Passthrough;
use crate::reply::{self, ABSENT, attr, errno};

/// The kernel's read-ahead requests in flight. With its default of 16, a few stuck misses
/// would hold up every hit.
const MAX_BACKGROUND: u16 = 4096;
/// Half of the kernel's read-ahead, so that two threads work on it while the reader copies
/// the last one out. An SSD hit of this size also stays in the processor's cache.
const REQUEST_BYTES: u64 = 256 << 10;

pub struct Reelfs {
    pub engine: Engine,
    pub allow_other: bool,
    pub passthrough: Option<Arc<Passthrough>>,
}

impl Filesystem for Reelfs {
    fn init(&mut self, _: &Request, kernel: &mut KernelConfig) -> io::Result<()> {
        let mut needed = InitFlags::FUSE_DO_READDIRPLUS;
        needed.set(InitFlags::FUSE_POSIX_ACL, self.allow_other);
        kernel.add_capabilities(needed).map_err(|missing| {
            io::Error::other(format!(
                "the kernel's FUSE lacks {missing:?}; use Linux 5.15 or later"
            ))
        })?;
        for optional in [
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_ASYNC_DIO,
            InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP,
        ] {
            let _ = kernel.add_capabilities(optional);
        }
        if self.passthrough.is_some() {
            // The deepest stack, so that the cache may lie on overlayfs.
            let agreed = kernel.add_capabilities(InitFlags::FUSE_PASSTHROUGH).is_ok()
                && kernel.set_max_stack_depth(2).is_ok();
            if !agreed {
                crate::say(
                    "this kernel has no FUSE passthrough, so files open normally; it came with Linux 6.9",
                );
                self.passthrough = None;
            }
        }
        // The limit on writes is also the limit on reads.
        let _ = kernel.set_max_write(self.engine.largest_read().0.min(REQUEST_BYTES) as u32);
        let _ = kernel.set_max_background(MAX_BACKGROUND);
        let _ = kernel.set_congestion_threshold(MAX_BACKGROUND);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.engine.look_up(Inode(parent.0), name, |found| match found {
            Ok(Lookup::Found(entry)) => {
                reply.entry(&entry.ttl, &attr(&entry), Generation(entry.generation))
            }
            Ok(Lookup::Absent(ttl)) => reply.entry(&ttl, &ABSENT, Generation(0)),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.engine.forget(Inode(ino.0), lookups);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, fh: Option<FileHandle>, reply: ReplyAttr) {
        self.engine.attributes(Inode(ino.0), fh.map(|fh| Handle(fh.0)), |entry| match entry {
            Ok(entry) => reply.attr(&entry.ttl, &attr(&entry)),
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

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let (engine, passthrough) = (self.engine.clone(), self.passthrough.clone());
        self.engine.open(Inode(ino.0), move |opened| match opened {
            Ok(opened) => {
                let mut mode = FopenFlags::FOPEN_NOFLUSH;
                mode.set(FopenFlags::FOPEN_KEEP_CACHE, opened.caching == Caching::Keep);
                // O_DIRECT alone bypasses the kernel's cache, and sends a long read's requests at once.
                let is_bypassed = opened.caching == Caching::Bypass;
                mode.set(FopenFlags::FOPEN_DIRECT_IO, is_bypassed);
                match passthrough {
                    Some(passthrough) => engine.backing(opened.handle, move |backing| {
                        // The kernel may be opening the inode of the version before.
                        let backing = backing.filter(|_| !is_bypassed);
                        // With this flag reads still come to the daemon, so an O_DIRECT reader
                        // meets the same rules of alignment in either mode.
                        mode.set(
                            FopenFlags::FOPEN_DIRECT_IO,
                            is_bypassed || flags.0 & libc::O_DIRECT != 0,
                        );
                        passthrough.reply(Inode(ino.0), &opened, mode, backing, reply);
                    }),
                    None => reply.opened(FileHandle(opened.handle.0), mode),
                }
            }
            Err(error) => reply.error(errno(error)),
        });
    }

    fn read(
        &self,
        request: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let request = request.unique();
        self.engine.read(Handle(fh.0), offset, size, move |parts| match parts {
            Ok(parts) => reply::data(request, reply, parts),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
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
        self.passthrough.iter().for_each(|passthrough| passthrough.release(Handle(fh.0)));
        self.engine.close(Handle(fh.0));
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
        self.engine.read_folder(Handle(fh.0), offset, |folder| match folder {
            Ok(folder) => {
                folder.list(|name, entry, next| {
                    let (attr, generation) = (attr(entry), Generation(entry.generation));
                    !reply.add(attr.ino, next, name, &entry.ttl, &attr, generation)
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
                value => reply_xattr(reply, size, value),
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
            reply_xattr(reply, size, visible.as_deref().map_err(|error| *error));
        });
    }
}

fn reply_xattr(reply: ReplyXattr, room: u32, value: Result<&[u8], Error>) {
    match value {
        Ok(value) if room == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() <= room as usize => reply.data(value),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(error) => reply.error(errno(error)),
    }
}
