//! The public [`Engine`]. It has the parts built, and hands each call on to one of them.

mod parts;
mod start_error;

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parts::Parts;
pub use start_error::{StartError, StartErrorKind};

use crate::catalog::{Hint, Inode};
use crate::config::Config;
use crate::error::Result;
use crate::fs::{Allowed, Entry, Folder, Lookup, Opened, Write};
use crate::origin::{Caller, Capacity, New, Question, Settings};
use crate::preload::{Progress, UpkeepError};
use crate::read::Handle;
use crate::ssd::Backing;
use crate::status::{Coverage, Status};
use crate::units::Bytes;

/// A view of an origin, served through the cache.
///
/// Callbacks may run on the engine's own threads, so they must not block. A panic there, or
/// anywhere else on those threads, aborts the process, since other readers would wait forever.
#[derive(Clone)]
pub struct Engine(Arc<Parts>);

/// Starting and ending.
impl Engine {
    /// Starts an engine on `origin`. `hints` is called under the engine's locks, so it must
    /// neither block nor call the engine.
    pub fn new(
        origin: &Path,
        config: &Config,
        hints: impl Fn(Hint) + Send + Sync + 'static,
    ) -> Result<Self, StartError> {
        Ok(Self(Arc::new(Parts::build(origin, config, Arc::new(hints))?)))
    }

    /// Fails the reads that wait for the origin, and closes the SSD tier in order. Call it
    /// before the process ends.
    pub fn stop(&self) {
        self.0.pipeline.stop();
        self.hand_over();
    }

    /// Leaves the cluster, and closes the trace and the cache directories in order, so that another
    /// engine can have them. Reads and writes go on, with RAM and the origin.
    pub fn hand_over(&self) {
        self.0.close();
    }
}

/// Names and attributes.
impl Engine {
    /// Finds `name` in a folder.
    pub fn look_up(
        &self,
        folder: Inode,
        name: &OsStr,
        done: impl FnOnce(Result<Lookup>) + Send + 'static,
    ) {
        self.0.fs.browser.look_up(folder, name, done);
    }

    /// Lets go of an inode that was found so many times.
    pub fn forget(&self, inode: Inode, lookups: u64) {
        self.0.fs.names.forget(inode, lookups);
    }

    /// A file's attributes. With a `handle` they are those of the version that it reads.
    pub fn attributes(
        &self,
        inode: Inode,
        handle: Option<Handle>,
        done: impl FnOnce(Result<Entry>) + Send + 'static,
    ) {
        self.0.fs.browser.attributes(inode, handle, done);
    }

    /// Answers a [`Question`] about a file.
    pub fn answer(
        &self,
        inode: Inode,
        question: Question,
        done: impl FnOnce(Result<&[u8]>) + Send + 'static,
    ) {
        self.0.fs.browser.answer(inode, question, done);
    }

    /// The origin's size and free space.
    pub fn capacity(&self, done: impl FnOnce(Result<Capacity>) + Send + 'static) {
        self.capacity_at(Inode::ROOT, done);
    }

    /// Those of the filesystem that a file is on, which may be mounted inside the library.
    pub fn capacity_at(&self, inode: Inode, done: impl FnOnce(Result<Capacity>) + Send + 'static) {
        self.0.fs.browser.capacity(inode, done);
    }

    /// Whether the caller has the rights in an `access(2)` mask. Where the file's mode and ACL do not
    /// let it read or search, and for writing, the origin is asked as the caller.
    pub fn check_access(
        &self,
        inode: Inode,
        (caller, mask): (Caller, u32),
        done: impl FnOnce(Result<Allowed>) + Send + 'static,
    ) {
        self.0.fs.rights.check(inode, (caller, mask), done);
    }

    /// Finds the file that had this number, though it may have been forgotten since. That counts as a
    /// lookup. If its [`Entry::generation`] is not what it was, it is another file.
    ///
    /// One that was forgotten long ago, or before a restart, is sought through the whole library.
    pub fn recover(&self, inode: Inode, done: impl FnOnce(Result<Entry>) + Send + 'static) {
        self.0.fs.exports.recover(inode, done);
    }

    /// The folder that a file or folder is in. That counts as a lookup.
    pub fn parent(&self, inode: Inode) -> Result<Entry> {
        self.0.fs.exports.parent(inode)
    }

    /// Opens a folder for [`Engine::read_folder`].
    pub fn open_folder(&self, inode: Inode, done: impl FnOnce(Result<Handle>) + Send + 'static) {
        self.0.fs.folders.open(inode, done);
    }

    /// Reads an open folder from `offset`. Going back to zero takes a new snapshot.
    pub fn read_folder(
        &self,
        handle: Handle,
        offset: u64,
        done: impl FnOnce(Result<Folder<'_>>) + Send + 'static,
    ) {
        self.0.fs.folders.read(handle, offset, done);
    }

    /// Closes a handle from [`Engine::open_folder`].
    pub fn close_folder(&self, handle: Handle) {
        self.0.fs.folders.close(handle);
    }
}

/// Reading.
impl Engine {
    /// Opens a regular file. The handle stays with that file whatever becomes of its name, and sees
    /// what is written to it within the ttl. Each change comes with a [`Hint::Content`](crate::Hint).
    pub fn open(&self, inode: Inode, done: impl FnOnce(Result<Opened>) + Send + 'static) {
        self.0.fs.opener.open(inode, done);
    }

    /// Says whose a handle is, for [`Status::viewers`].
    pub fn introduce(&self, handle: Handle, opener: Caller) {
        self.0.pipeline.readers.introduce(handle, opener);
    }

    /// The most that one [`Engine::read`] may ask for: 1 MiB, or a quarter of a tiny arena.
    pub fn largest_read(&self) -> Bytes {
        Bytes(self.0.pipeline.largest_read.into())
    }

    /// Reads `len` bytes at `offset`, or up to the end of the file and never fewer.
    /// `reply` gets them in order, in slices of the arena.
    pub fn read(
        &self,
        handle: Handle,
        offset: u64,
        len: u32,
        reply: impl FnOnce(Result<&[&[u8]]>) + Send + 'static,
    ) {
        self.0.pipeline.read(handle, offset, len, reply);
    }

    /// Gives `done` the SSD's copy of an open file, if all of it is stored.
    pub fn backing(&self, handle: Handle, done: impl FnOnce(Option<Backing>) + Send + 'static) {
        self.0.fs.opener.backing(handle, done);
    }

    /// Whether a hint is still worth acting on. [`Hint::DropBehind`] is while its file is open, and
    /// no read of its bytes is waiting for the origin.
    pub fn is_timely(&self, hint: &Hint) -> bool {
        self.0.fs.opener.is_timely(hint)
    }

    /// Closes a handle on a file.
    pub fn close(&self, handle: Handle) {
        self.0.fs.writes.close(handle);
    }
}

/// Changes.
impl Engine {
    /// Opens a regular file with the flags of `open(2)`, of which the access mode, `O_APPEND`,
    /// `O_SYNC` and `O_DSYNC` count.
    pub fn open_to_write(
        &self,
        inode: Inode,
        caller: Caller,
        flags: i32,
        done: impl FnOnce(Result<Opened>) + Send + 'static,
    ) {
        self.0.fs.writes.open(inode, caller, flags, done);
    }

    /// Gives `done` the number of bytes that the origin took.
    pub fn write(
        &self,
        handle: Handle,
        write: Write,
        done: impl FnOnce(Result<u32>) + Send + 'static,
    ) {
        self.0.fs.writes.write(handle, write, done);
    }

    /// Makes a file or a folder durable in the origin: all of it, or only its data.
    pub fn sync(
        &self,
        inode: Inode,
        handle: Option<Handle>,
        is_data_enough: bool,
        done: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        self.0.fs.writes.sync(inode, handle, is_data_enough, done);
    }

    /// Makes something in a folder. The engine keeps the inode until a matching [`Engine::forget`].
    pub fn make(
        &self,
        (folder, name): (Inode, &OsStr),
        caller: Caller,
        new: New,
        done: impl FnOnce(Result<Entry>) + Send + 'static,
    ) {
        self.0.fs.editor.make((folder, name), caller, new, done);
    }

    /// Makes a regular file with this mode and umask, and opens it as [`Engine::open_to_write`]
    /// does. If it exists and `flags` lack `O_EXCL`, the error is [`Error::Stale`](crate::Error::Stale).
    pub fn create(
        &self,
        (folder, name): (Inode, &OsStr),
        caller: Caller,
        (mode, umask, flags): (u32, u32, i32),
        done: impl FnOnce(Result<(Entry, Opened)>) + Send + 'static,
    ) {
        self.0.fs.editor.create((folder, name), caller, (mode, umask, flags), done);
    }

    /// Gives a file another name, which counts as a lookup.
    pub fn link(
        &self,
        inode: Inode,
        (folder, name): (Inode, &OsStr),
        caller: Caller,
        done: impl FnOnce(Result<Entry>) + Send + 'static,
    ) {
        self.0.fs.editor.link(inode, (folder, name), caller, done);
    }

    /// Removes a name: `rmdir(2)` if `is_folder`, and otherwise `unlink(2)`.
    pub fn remove(
        &self,
        (folder, name): (Inode, &OsStr),
        caller: Caller,
        is_folder: bool,
        done: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        self.0.fs.editor.remove((folder, name), caller, is_folder, done);
    }

    /// Renames, with the flags of `renameat2(2)`.
    pub fn rename(
        &self,
        (folder, name): (Inode, &OsStr),
        (new_folder, new_name): (Inode, &OsStr),
        (caller, flags): (Caller, u32),
        done: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        // The pins have to be there to follow it, though the engine is dropped meanwhile.
        let parts = Arc::clone(&self.0);
        let done = move |renamed| drop((done(renamed), parts));
        self.0.fs.editor.rename((folder, name), (new_folder, new_name), (caller, flags), done);
    }

    /// Changes a file's attributes. A new size goes through `handle`, if that may write.
    pub fn set_attributes(
        &self,
        (inode, handle): (Inode, Option<Handle>),
        caller: Caller,
        settings: Settings,
        done: impl FnOnce(Result<Entry>) + Send + 'static,
    ) {
        self.0.fs.editor.set_attributes((inode, handle), caller, settings, done);
    }

    /// Sets an extended attribute with the flags of `setxattr(2)`, or with no value removes it.
    pub fn set_xattr(
        &self,
        inode: Inode,
        caller: Caller,
        (name, value, flags): (OsString, Option<Vec<u8>>, u32),
        done: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        self.0.fs.editor.set_xattr(inode, caller, (name, value, flags), done);
    }
}

/// Commands. They block.
impl Engine {
    /// Stores the files at or under these paths of the library on the SSD, and returns once
    /// they are durable. What cannot fit is refused before anything is changed.
    /// `report` is told of each step, and returns false to cancel.
    pub fn warm(
        &self,
        paths: &[PathBuf],
        mut report: impl FnMut(&Progress) -> bool,
    ) -> Result<Progress, UpkeepError> {
        Ok(self.0.preload.upkeep.warm(paths, &mut report)?)
    }

    /// Drops the files at or under these paths of the library from RAM and from the SSD, but for
    /// what is pinned. The empty path also drops what is stored of files that no longer exist.
    pub fn evict(
        &self,
        paths: &[PathBuf],
        mut report: impl FnMut(&Progress) -> bool,
    ) -> Result<Progress, UpkeepError> {
        Ok(self.0.preload.upkeep.evict(paths, &mut report)?)
    }

    /// Checks all that is at or under these paths of the library with the origin's server,
    /// whatever the ttl. Where its attributes could hide a change, as on SMB, all that is cached is
    /// compared with the origin's bytes. The cache above is given a [`Hint`] of each difference.
    pub fn refresh(
        &self,
        paths: &[PathBuf],
        mut report: impl FnMut(&Progress) -> bool,
    ) -> Result<Progress, UpkeepError> {
        Ok(self.0.preload.upkeep.refresh(paths, &mut report)?)
    }

    /// Stores the files at or under these paths as [`Engine::warm`] does, and keeps them and what
    /// comes there later. With `heads` it keeps only so much of the start of each video, and a
    /// quarter as much of its end. A path's new pin replaces its old one.
    pub fn pin(
        &self,
        paths: &[PathBuf],
        heads: Option<Bytes>,
        mut report: impl FnMut(&Progress) -> bool,
    ) -> Result<Progress, UpkeepError> {
        Ok(self.0.preload.pins.pin(paths, heads, &mut report)?)
    }

    /// Removes the pins at or under these paths, and returns how many there were as
    /// [`Progress::files`]. Their bytes stay until they are displaced.
    pub fn unpin(&self, paths: &[PathBuf]) -> Result<Progress, UpkeepError> {
        Ok(self.0.preload.pins.unpin(paths)?)
    }

    /// Takes titles that a media server expects to be played, likeliest first: each with its path in the
    /// library, and the share of it, from 0 to 1, that has been played. It does not block. They are
    /// stored as room and budget allow, and one that stays in the list is asked of the origin at most once a day.
    pub fn suggest(&self, titles: &[(PathBuf, f64)]) {
        self.0.preload.ahead.iter().for_each(|ahead| ahead.suggested(titles));
    }

    /// The folders of the library whose listings have been found changed since the last call. It does
    /// not block, and never asks the origin.
    pub fn take_changed_folders(&self) -> Vec<PathBuf> {
        self.0.fs.changed_folders.take()
    }

    /// What the engine has done and is doing. It never asks the origin.
    pub fn status(&self) -> Status {
        self.0.reporter.status()
    }

    /// What is cached at or under a path of the library. It may list folders in the origin, and
    /// blocks for four seconds at the most.
    pub fn coverage(&self, path: &Path) -> Coverage {
        self.0.surveyor.coverage(path)
    }

    /// What is cached of the files that are being read, and then of the last that were played.
    /// It never asks the origin.
    pub fn titles(&self) -> Vec<Coverage> {
        self.0.surveyor.titles()
    }
}
