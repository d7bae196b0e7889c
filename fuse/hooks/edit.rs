//! Answers changes to names and attributes.

use std::ffi::{OsStr, OsString};

use fuser::{Errno, ReplyAttr, ReplyCreate, ReplyEmpty, ReplyEntry};
use reelfs::{Allowed, Caller, Engine, Entry, Error, Handle, Inode, New, Settings};

use super::entries::Entries;
use super::interrupts::Pending;
use super::open::Opener;
use super::reply::{self, errno_of_change};
use super::write::Writer;

/// A folder and a name in it.
type Place<'a> = (Inode, &'a OsStr);

pub struct Editor<'a> {
    pub engine: &'a Engine,
    pub entries: &'a Entries,
    pub opener: &'a Opener,
    pub writer: &'a Writer,
    /// Who may use a name that has just been made, as far as is known.
    pub allowed: Allowed,
}

impl Editor<'_> {
    fn named(
        &self,
        folder: Inode,
        reply: Pending<ReplyEntry>,
    ) -> impl FnOnce(Result<Entry, Error>) + use<> {
        let forget = |engine: &Engine, entry: Entry| engine.forget(entry.inode, 1);
        self.writer.after_names(&[folder], forget, self.entries.clone().made(self.allowed, reply))
    }

    pub fn make(&self, at: Place, caller: Caller, new: New, reply: Pending<ReplyEntry>) {
        self.engine.make(at, caller, new, self.named(at.0, reply));
    }

    pub fn link(&self, inode: Inode, at: Place, caller: Caller, reply: Pending<ReplyEntry>) {
        self.engine.link(inode, at, caller, self.named(at.0, reply));
    }

    pub fn create(
        &self,
        at: Place,
        caller: Caller,
        (mode, umask, flags): (u32, u32, i32),
        reply: Pending<ReplyCreate>,
    ) {
        let (opener, allowed) = (self.opener.clone(), self.allowed);
        let done =
            self.writer.after_names(&[at.0], Opener::uncreate, move |created| match created {
                Ok(created) => opener.created(created, (flags, allowed), reply),
                Err(error) => reply.error(errno_of_change(error)),
            });
        self.engine.create(at, caller, (mode, umask, flags), done);
    }

    pub fn remove(&self, at: Place, caller: Caller, is_folder: bool, reply: Pending<ReplyEmpty>) {
        let done = self.writer.after_names(&[at.0], |_, ()| {}, reply::done(reply));
        self.engine.remove(at, caller, is_folder, done);
    }

    pub fn rename(&self, from: Place, to: Place, how: (Caller, u32), reply: Pending<ReplyEmpty>) {
        let done = self.writer.after_names(&[from.0, to.0], |_, ()| {}, reply::done(reply));
        self.engine.rename(from, to, how, done);
    }

    pub fn set_xattr(
        &self,
        inode: Inode,
        caller: Caller,
        xattr: (OsString, Option<Vec<u8>>, u32),
        reply: Pending<ReplyEmpty>,
    ) {
        let done = self.writer.after_attributes(inode, reply::done(reply));
        self.engine.set_xattr(inode, caller, xattr, done);
    }

    pub fn set_attributes(
        &self,
        file: (Inode, Option<Handle>),
        caller: Caller,
        settings: Settings,
        reply: Pending<ReplyAttr>,
    ) {
        let (writer, resizes) = (self.writer.clone(), settings.size.is_some());
        let set = move |is_free: bool| {
            if !is_free {
                return reply.error(Errno::ETXTBSY);
            }
            let answer =
                |reply: Pending<_>, entry: &Entry| reply.send(|it| reply::attributes(it, entry));
            let Writer { engine, sizes, .. } = writer.clone();
            let done = writer.after_attributes(file.0, move |entry| match entry {
                // Until it has this reply the kernel writes no page back, so none can be dropped.
                Ok(entry) if resizes => {
                    sizes.truncated(&entry);
                    answer(reply, &entry);
                }
                Ok(entry) => sizes.show(&engine, entry, move |entry| answer(reply, entry)),
                Err(error) => reply.error(errno_of_change(error)),
            });
            writer.engine.set_attributes(file, caller, settings, done);
        };
        if resizes { self.opener.clone().unless_lent(file.0, set) } else { set(true) }
    }
}
