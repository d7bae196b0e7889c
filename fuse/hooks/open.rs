//! Answers opens: how the kernel is to cache each, or whether it reads the SSD's copy itself.

use std::sync::Arc;

use fuser::{Errno, FileHandle, FopenFlags, Generation, ReplyCreate, ReplyOpen};
use reelfs::{Allowed, Caching, Caller, Engine, Entry, Handle, Inode, Opened};

use super::interrupts::Pending;
use super::passthrough::Passthrough;
use super::read_sizes::ReadSizes;
use super::reply::{attr, errno, errno_of_change, name_ttl, ttl};
use crate::kernel::file_sizes::FileSizes;

/// `__FMODE_EXEC`, among the flags of an open: the file is to be run.
const TO_RUN: i32 = 0x20;
/// A smaller file is not worth a look at who opens it.
const LEAST_DIRECT_BYTES: u64 = 16 << 20;

#[derive(Clone)]
pub struct Opener {
    pub engine: Engine,
    pub sizes: FileSizes,
    pub read_sizes: ReadSizes,
    pub passthrough: Option<Arc<Passthrough>>,
    /// Whether the kernel can map a file that is open for direct I/O.
    pub maps_direct: bool,
}

fn writes(flags: i32) -> bool {
    matches!(flags & libc::O_ACCMODE, libc::O_WRONLY | libc::O_RDWR)
}

/// The `access(2)` mask to check before an open with these flags.
pub fn rights_needed(flags: i32) -> i32 {
    match flags {
        // The origin itself is opened as a caller who is to write.
        _ if writes(flags) => 0,
        _ if flags & TO_RUN != 0 => libc::X_OK,
        _ => libc::R_OK,
    }
}

pub fn folder(engine: Engine, inode: Inode, reply: Pending<ReplyOpen>) {
    engine.clone().open_folder(inode, move |handle| match (handle, reply.take()) {
        (Ok(handle), Some(reply)) => reply.opened(FileHandle(handle.0), FopenFlags::empty()),
        (Ok(handle), None) => engine.close_folder(handle),
        (Err(error), reply) => reply.into_iter().for_each(|reply| reply.error(errno(error))),
    });
}

fn mode(opened: &Opened) -> FopenFlags {
    match opened.caching {
        Caching::Keep => FopenFlags::FOPEN_KEEP_CACHE,
        Caching::Bypass => FopenFlags::FOPEN_DIRECT_IO,
        _ => FopenFlags::empty(),
    }
}

impl Opener {
    /// A buffered write lets go of its page before the origin has the bytes, so a reader could put
    /// the old ones back. After a direct write the mount drops the page itself.
    pub fn writes_directly(&self, flags: i32) -> bool {
        self.maps_direct || flags & libc::O_ACCMODE == libc::O_WRONLY
    }

    fn writing_mode(&self, opened: &Opened, flags: i32) -> FopenFlags {
        if self.writes_directly(flags) { FopenFlags::FOPEN_DIRECT_IO } else { mode(opened) }
    }

    pub fn open(
        self,
        (inode, thread): (Inode, u32),
        (caller, flags): (Caller, i32),
        reply: Pending<ReplyOpen>,
    ) {
        if writes(flags) {
            self.open_to_write(inode, (caller, flags), reply)
        } else {
            self.open_to_read((inode, thread), (caller, flags), reply)
        }
    }

    fn open_to_read(
        self,
        (inode, thread): (Inode, u32),
        (caller, flags): (Caller, i32),
        reply: Pending<ReplyOpen>,
    ) {
        // A process that is being replaced by this file keeps its entries in `/proc` locked.
        let may_choose = self.maps_direct
            && self.passthrough.is_none()
            && flags & (TO_RUN | libc::O_DIRECT) == 0;
        self.engine.clone().open(inode, move |opened| {
            let opened = match opened {
                Ok(opened) => opened,
                Err(error) => return reply.error(errno(error)),
            };
            let Some(reply) = reply.take() else { return self.engine.close(opened.handle) };
            self.engine.introduce(opened.handle, caller);
            let is_worth_it = may_choose && opened.size >= LEAST_DIRECT_BYTES;
            let command = is_worth_it.then(|| self.read_sizes.command_of(thread)).flatten();
            let mut mode = mode(&opened) | FopenFlags::FOPEN_NOFLUSH;
            if command.is_some_and(|it| self.read_sizes.opened(opened.handle, it)) {
                mode |= FopenFlags::FOPEN_DIRECT_IO;
            }
            self.sizes.opened(inode, &opened, opened.caching != Caching::Bypass);
            let Some(passthrough) = self.passthrough else {
                // O_DIRECT alone bypasses the kernel's cache, and sends a long read's requests at once.
                return reply.opened(FileHandle(opened.handle.0), mode);
            };
            self.engine.backing(opened.handle, move |backing| {
                // Other handles are reading another version.
                let backing = backing.filter(|_| opened.caching != Caching::Bypass);
                // With this flag reads still come to the daemon, so an O_DIRECT reader meets the
                // same rules of alignment in either mode.
                if flags & libc::O_DIRECT != 0 {
                    mode |= FopenFlags::FOPEN_DIRECT_IO;
                }
                passthrough.reply(inode, &opened, mode, backing, reply);
            });
        });
    }

    fn open_to_write(
        self,
        inode: Inode,
        (caller, flags): (Caller, i32),
        reply: Pending<ReplyOpen>,
    ) {
        self.clone().unless_lent(inode, move |is_free| {
            if !is_free {
                return reply.error(Errno::ETXTBSY);
            }
            self.engine.clone().open_to_write(inode, caller.clone(), flags, move |opened| {
                match opened {
                    Ok(opened) if self.admit_writer(inode, &opened, flags) => {
                        self.engine.introduce(opened.handle, caller);
                        match reply.take() {
                            Some(reply) => reply.opened(
                                FileHandle(opened.handle.0),
                                self.writing_mode(&opened, flags),
                            ),
                            None => self.release(opened.handle),
                        }
                    }
                    Ok(opened) => {
                        self.release(opened.handle);
                        reply.error(Errno::ETXTBSY);
                    }
                    Err(error) => reply.error(errno_of_change(error)),
                }
            });
        });
    }

    pub fn created(
        &self,
        (entry, opened): (Entry, Opened),
        (flags, allowed): (i32, Allowed),
        reply: Pending<ReplyCreate>,
    ) {
        let Some(reply) = reply.take() else {
            return Self::uncreate(&self.engine, (entry, opened));
        };
        // A file that has just been made has not been lent.
        self.admit_writer(entry.inode, &opened, flags);
        let (generation, handle) = (Generation(entry.generation), FileHandle(opened.handle.0));
        let (ttls, mode) =
            ([ttl(&entry), name_ttl(&entry, allowed)], self.writing_mode(&opened, flags));
        reply.created_with_ttls(&ttls[0], &ttls[1], &attr(&entry), generation, handle, mode);
    }

    /// Gives back the handle and the lookup of a file that the kernel will not hear of.
    pub fn uncreate(engine: &Engine, (entry, opened): (Entry, Opened)) {
        engine.close(opened.handle);
        engine.forget(entry.inode, 1);
    }

    fn admit_writer(&self, inode: Inode, opened: &Opened, flags: i32) -> bool {
        self.sizes.opened(inode, opened, !self.writes_directly(flags));
        self.passthrough.as_ref().is_none_or(|passthrough| passthrough.admit_writer(inode, opened))
    }

    /// Tells `then` whether the file's bytes may be changed. They may not while the kernel reads
    /// the SSD's copy.
    pub fn unless_lent(self, inode: Inode, then: impl FnOnce(bool) + Send + 'static) {
        match self.passthrough {
            Some(passthrough) => passthrough.when_free(inode, then),
            None => then(true),
        }
    }

    pub fn release(&self, handle: Handle) {
        self.passthrough.iter().for_each(|passthrough| passthrough.release(handle));
        self.sizes.released(handle);
        self.read_sizes.released(handle);
        self.engine.close(handle);
    }
}
