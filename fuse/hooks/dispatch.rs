//! The parts that answer requests, and what comes before an answer: the check of the caller's rights, and
//! the watch for a signal that kills the caller.

use std::ffi::OsStr;

use fuser::{INodeNo, ReplyEmpty, ReplyEntry, Request};
use reelfs::{Allowed, Caller, Engine, Handle, Inode, New};

use super::edit::Editor;
use super::entries::Entries;
use super::interrupts::{Interrupts, Pending, Reply};
use super::open::Opener;
use super::permissions::Checker;
use super::read::Reader;
use super::reply;
use super::write::Writer;

pub struct Reelfs {
    pub engine: Engine,
    pub checker: Checker,
    pub interrupts: Interrupts,
    pub entries: Entries,
    pub opener: Opener,
    pub reader: Reader,
    pub writer: Writer,
}

impl Reelfs {
    /// Runs `serve` if the caller has the rights in an `access(2)` mask.
    pub(super) fn if_allowed<R: Reply>(
        &self,
        (request, ino, mask): (&Request, INodeNo, i32),
        reply: R,
        serve: impl FnOnce(Allowed, Pending<R>) + Send + 'static,
    ) {
        self.interrupts.serve(request, reply, |reply| {
            self.checker.check(&self.engine, (request, Inode(ino.0), mask), move |allowed| {
                match allowed {
                    Ok(allowed) => serve(allowed, reply),
                    Err(errno) => reply.error(errno),
                }
            });
        });
    }

    pub(super) fn editor(&self) -> Editor<'_> {
        let Self { engine, entries, opener, writer, checker, .. } = self;
        let allowed = if *checker == Checker::Engine { Allowed::Caller } else { Allowed::Everyone };
        Editor { engine, entries, opener, writer, allowed }
    }

    /// Runs a change for its caller, who may be killed before it is begun.
    pub(super) fn change<R: Reply>(
        &self,
        request: &Request,
        reply: R,
        change: impl FnOnce(Caller, Pending<R>),
    ) {
        self.interrupts.serve(request, reply, |reply| {
            change(self.checker.caller(request).only_while(reply.waits()), reply)
        });
    }

    pub(super) fn make(
        &self,
        request: &Request,
        (parent, name): (INodeNo, &OsStr),
        new: New,
        reply: ReplyEntry,
    ) {
        self.change(request, reply, |caller, reply| {
            self.editor().make((Inode(parent.0), name), caller, new, reply)
        });
    }

    pub(super) fn sync(
        &self,
        request: &Request,
        (ino, handle): (INodeNo, Option<Handle>),
        datasync: bool,
        reply: ReplyEmpty,
    ) {
        self.interrupts.serve(request, reply, |reply| {
            self.engine.sync(Inode(ino.0), handle, datasync, reply::done(reply));
        });
    }
}
