//! Answers writes, and makes changes durable where the mount's options or the caller ask for that.

use std::ops::Range;

use fuser::{Errno, ReplyEmpty, ReplyWrite};
use reelfs::{Engine, Error, Handle, Inode, Write};
use smallvec::SmallVec;

use super::appends::{Appends, Turn};
use super::interrupts::Pending;
use super::reply::{self, errno_of_change};
use crate::kernel::file_sizes::FileSizes;

/// The mount options `sync` and `dirsync`. The kernel marks each write under the first, and leaves the
/// rest to the filesystem.
#[derive(Clone, Copy, Default)]
pub struct Durability {
    pub of_attributes: bool,
    pub of_names: bool,
}

#[derive(Clone)]
pub struct Writer {
    pub engine: Engine,
    pub sizes: FileSizes,
    pub appends: Appends,
    pub durability: Durability,
}

pub struct Piece {
    pub inode: Inode,
    pub handle: Handle,
    pub offset: u64,
    pub data: Vec<u8>,
    /// Those of `open(2)` that hold for this write.
    pub flags: i32,
    /// Whether it has gone past the kernel's pages.
    pub is_direct: bool,
}

impl Writer {
    pub fn write(self, piece: Piece, reply: Pending<ReplyWrite>) {
        if piece.flags & libc::O_APPEND == 0 {
            return self.send(piece, None, reply);
        }
        let place = (piece.offset, self.sizes.size(piece.handle));
        self.appends.clone().submit(piece.inode, place, move |turn| match turn {
            Ok(turn) => self.send(piece, Some(turn), reply),
            Err(errno) => reply.error(errno),
        });
    }

    fn send(self, piece: Piece, turn: Option<Turn>, reply: Pending<ReplyWrite>) {
        let Piece { inode, handle, offset, data, flags, is_direct } = piece;
        let (len, write) =
            (data.len(), if turn.is_some() { Write::Append } else { Write::At }(offset, data));
        self.engine.clone().write(handle, write, move |written| {
            let written = written.map_err(errno_of_change);
            let end = written.map(|count| offset + u64::from(count));
            if let Ok(end) = end {
                is_direct.then(|| self.sizes.overwritten(inode, handle, offset..end));
                self.sizes.written(handle, end);
            }
            let is_short = written.is_ok_and(|count| count as usize != len);
            turn.into_iter()
                .for_each(|turn| turn.end(if is_short { Err(Errno::ENOSPC) } else { end }));
            let answer =
                move |synced: Result<(), Error>| match synced.map_err(errno_of_change).and(written)
                {
                    Ok(count) => reply.send(|reply| reply.written(count)),
                    Err(errno) => reply.error(errno),
                };
            // After a direct write the kernel sends no fsync of its own.
            if written.is_ok() && is_direct && flags & libc::O_DSYNC != 0 {
                self.engine.sync(inode, Some(handle), flags & libc::O_SYNC != libc::O_SYNC, answer);
            } else {
                answer(Ok(()));
            }
        });
    }

    /// `mode` is that of `fallocate(2)`.
    pub fn allocate(
        &self,
        (inode, handle): (Inode, Handle),
        mode: i32,
        bytes: Range<u64>,
        reply: Pending<ReplyEmpty>,
    ) {
        let (sizes, end) = (self.sizes.clone(), bytes.end);
        let done = self.after_attributes(inode, reply::done(reply));
        self.engine.write(handle, Write::Allocate(mode as u32, bytes), move |allocated| {
            if allocated.is_ok() && mode & libc::FALLOC_FL_KEEP_SIZE == 0 {
                sizes.written(handle, end);
            }
            done(allocated.map(drop));
        });
    }

    /// A callback for a change of names in these folders. It runs `done` once that is as durable as
    /// was asked for. If it cannot be made so, `undo` gets what the change has given.
    pub fn after_names<T: Send + 'static, F: FnOnce(Result<T, Error>) + Send + 'static>(
        &self,
        folders: &[Inode],
        undo: fn(&Engine, T),
        done: F,
    ) -> impl FnOnce(Result<T, Error>) + Send + use<T, F> {
        let mut inodes = SmallVec::from_slice(if self.durability.of_names { folders } else { &[] });
        inodes.dedup();
        let engine = self.engine.clone();
        move |changed| sync_each(engine, inodes, changed, (undo, Box::new(done)))
    }

    /// The same for a change of a file's attributes.
    pub fn after_attributes<T: Send + 'static>(
        &self,
        inode: Inode,
        done: impl FnOnce(Result<T, Error>) + Send + 'static,
    ) -> impl FnOnce(Result<T, Error>) + Send + 'static {
        let (engine, inodes) = (
            self.engine.clone(),
            SmallVec::from_iter(self.durability.of_attributes.then_some(inode)),
        );
        move |changed| sync_each(engine, inodes, changed, (|_, _| {}, Box::new(done)))
    }
}

type Ending<T> = (fn(&Engine, T), Box<dyn FnOnce(Result<T, Error>) + Send>);

fn sync_each<T: Send + 'static>(
    engine: Engine,
    mut inodes: SmallVec<[Inode; 2]>,
    changed: Result<T, Error>,
    (undo, done): Ending<T>,
) {
    match (inodes.pop(), changed) {
        (Some(inode), Ok(made)) => {
            engine.clone().sync(inode, None, false, move |synced| match synced {
                Ok(()) => sync_each(engine, inodes, Ok(made), (undo, done)),
                Err(error) => {
                    undo(&engine, made);
                    done(Err(error));
                }
            })
        }
        (_, changed) => done(changed),
    }
}
