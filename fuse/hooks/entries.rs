//! Answers that give the kernel a name or attributes.

use std::ffi::OsString;

use fuser::{Errno, Generation, ReplyDirectoryPlus, ReplyEntry};
use reelfs::{Allowed, Engine, Entry, Error, Handle, Inode, Lookup};

use super::interrupts::{Pending, Reply};
use super::reply::{attr, errno, errno_of_change, name_ttl, ttl};
use crate::kernel::file_sizes::FileSizes;

#[derive(Clone)]
pub struct Entries {
    pub engine: Engine,
    pub sizes: FileSizes,
}

impl Entries {
    /// `allowed` says who may search the folder.
    pub fn look_up(
        self,
        (folder, name): (Inode, OsString),
        allowed: Allowed,
        reply: Pending<ReplyEntry>,
    ) {
        let engine = self.engine.clone();
        let found = move |found: Result<Option<Entry>, Error>| match found {
            Ok(Some(entry)) => {
                let entries = self.clone();
                self.sizes.show(&self.engine, entry, move |it| entries.give(it, allowed, reply))
            }
            // The kernel is not to remember that. Where the origin ignores case, the name may come in
            // another spelling.
            Ok(None) => reply.error(Errno::ENOENT),
            Err(error) => reply.error(errno(error)),
        };
        // The kernel asks for the first two to open an exported file handle.
        match name.as_encoded_bytes() {
            b"." => engine.recover(folder, |entry| found(entry.map(Some))),
            b".." => found(engine.parent(folder).map(Some)),
            _ => engine.look_up(folder, &name, |lookup| found(lookup.map(Lookup::entry))),
        }
    }

    fn give(&self, entry: &Entry, allowed: Allowed, reply: Pending<ReplyEntry>) {
        match reply.take() {
            Some(reply) => reply.entry_with_ttls(
                &ttl(entry),
                &name_ttl(entry, allowed),
                &attr(entry),
                Generation(entry.generation),
            ),
            None => self.engine.forget(entry.inode, 1),
        }
    }

    /// Answers a change that makes a name.
    pub fn made(
        self,
        allowed: Allowed,
        reply: Pending<ReplyEntry>,
    ) -> impl FnOnce(Result<Entry, Error>) {
        move |made| match made {
            Ok(entry) => self.give(&self.sizes.withheld(entry), allowed, reply),
            Err(error) => reply.error(errno_of_change(error)),
        }
    }

    pub fn attributes<R: Reply>(
        self,
        (inode, handle): (Inode, Option<Handle>),
        reply: Pending<R>,
        answer: fn(R, &Entry),
    ) {
        self.engine.clone().attributes(inode, handle, move |entry| match entry {
            Ok(entry) => self
                .sizes
                .show(&self.engine, entry, move |entry| reply.send(|reply| answer(reply, entry))),
            Err(error) => reply.error(errno(error)),
        });
    }

    pub fn list(
        self,
        (handle, offset): (Handle, u64),
        allowed: Allowed,
        reply: Pending<ReplyDirectoryPlus>,
    ) {
        self.engine.read_folder(handle, offset, move |folder| match folder {
            Ok(folder) => reply.send(|mut reply| {
                folder.list(|name, entry, next| {
                    let entry = &self.sizes.withheld(*entry);
                    let (attr, generation) = (attr(entry), Generation(entry.generation));
                    !reply.add_with_ttls(
                        attr.ino,
                        next,
                        name,
                        &ttl(entry),
                        &name_ttl(entry, allowed),
                        &attr,
                        generation,
                    )
                });
                reply.ok();
            }),
            Err(error) => reply.error(errno(error)),
        });
    }
}
