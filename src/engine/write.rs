//! Writing to files. Nothing is held back: a write returns when the origin has taken it.
//!
//! From a file's first write to the close of its last writer, nothing of it is cached, and every
//! handle on it reads from the origin. Then they all move on to the version that has been made.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::ask::{Call, Patience};
use super::browse::{Entry, entry};
use super::open::{Evidence, Opened};
use super::source::{Phase, Standing};
use super::{Engine, Handle, Hint, Names, Shared};
use crate::catalog::{Inode, Seen, stamp_of};
use crate::error::{Error, Result};
use crate::origin::{Attributes, Caller, Editable, Held, Writer};

/// Something to do through a handle that may write.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Write {
    /// Writes these bytes at this offset.
    At(u64, Vec<u8>),
    /// Appends them. The offset is where the caller takes the end to be.
    Append(u64, Vec<u8>),
    /// `fallocate(2)` with this mode.
    Allocate(u32, Range<u64>),
    /// Collects the errors that an origin reports at a close.
    Flush,
}

pub(super) struct Writing {
    inode: Inode,
    writer: Arc<Writer>,
    is_readable: bool,
    has_written: bool,
    /// A write has timed out, and may yet land on top of any later one.
    is_broken: bool,
}

impl Writing {
    pub fn readable(&self) -> Option<Arc<Writer>> {
        self.is_readable.then(|| Arc::clone(&self.writer))
    }
}

impl Names {
    pub(super) fn is_written(&self, path: &Path, file: &Attributes) -> bool {
        self.catalog
            .nodes
            .find_at(path, file)
            .is_some_and(|inode| self.files.written.contains_key(&inode))
    }

    /// A copy of a descriptor that some handle has of the file.
    pub(super) fn descriptor_of(&self, inode: Inode) -> Option<Result<Held>> {
        let writer = self.writers.values().find(|writing| writing.inode == inode);
        let sources =
            self.files.sources(inode).filter(|it| it.standing.load() != Standing::Detached);
        let read = || sources.into_iter().find_map(|it| Some(it.file().ok()??.held().duplicate()));
        writer.map(|writing| writing.writer.file.held().duplicate()).or_else(read)
    }

    /// Whether a handle on the file has no descriptor of its own.
    pub(super) fn has_readers(&self, inode: Inode) -> bool {
        let writers = self.writers.values().filter(|writing| writing.inode == inode).count();
        self.catalog.nodes.get(inode).is_ok_and(|node| node.open_handles as usize > writers)
    }

    pub(super) fn may_write(&self, inode: Inode) -> bool {
        self.writers.values().any(|writing| writing.inode == inode)
    }
}

impl Shared {
    pub(super) fn attach_writer(
        self: &Arc<Self>,
        names: &mut Names,
        known: &Entry,
        writer: Writer,
        flags: i32,
    ) -> Result<Opened> {
        let opened = self.attach(names, known, Evidence::Current(None))?;
        let (inode, writer, is_readable) =
            (known.inode, Arc::new(writer), flags & libc::O_ACCMODE == libc::O_RDWR);
        names.files.revalidator.keep_going(self);
        names.writers.insert(
            opened.handle,
            Writing { inode, writer, is_readable, has_written: false, is_broken: false },
        );
        Ok(opened)
    }

    /// The handle's writer, about to change its file.
    pub(super) fn writer(
        self: &Arc<Self>,
        names: &mut Names,
        handle: Handle,
    ) -> Result<(Inode, Arc<Writer>)> {
        let writing = names.writers.get_mut(&handle).ok_or(Error::Origin(libc::EBADF))?;
        let (inode, writer) = (writing.inode, Arc::clone(&writing.writer));
        if writing.is_broken {
            return Err(Error::TimedOut);
        } else if !std::mem::replace(&mut writing.has_written, true) {
            self.begin_writing(names, inode)?;
        }
        Ok((inode, writer))
    }

    /// Drops all that is cached or known of the file's content.
    fn forsake(self: &Arc<Self>, names: &mut Names, inode: Inode) -> Result<()> {
        let (location, folder) =
            (names.catalog.nodes.location(inode)?, names.catalog.nodes.get(inode)?.parent);
        self.purge(&self.cache_key(names, &location.path, &location.attributes));
        names.files.sources(inode).for_each(|source| self.purge(&source.cache_key));
        names.catalog.nodes.changes.add(location.attributes.id);
        self.changed(names, folder);
        // Its other names may be anywhere.
        if location.attributes.links > 1 {
            self.invalidate_all(names);
        }
        Ok(())
    }

    fn handles_on(&self, inode: Inode) -> Vec<(Handle, Arc<super::source::Source>)> {
        let cache = self.cache.lock();
        let handles = cache.handles.iter().filter(|(_, it)| it.source.inode == inode);
        handles.map(|(&handle, open)| (handle, Arc::clone(&open.source))).collect()
    }

    fn begin_writing(self: &Arc<Self>, names: &mut Names, inode: Inode) -> Result<()> {
        names.catalog.nodes.get_mut(inode)?.editors += 1;
        *names.files.written.entry(inode).or_default() += 1;
        for (handle, source) in self.handles_on(inode) {
            source.enter(Phase::Written);
            self.cache.lock().end_stream(self.now(), handle);
        }
        self.forsake(names, inode)?;
        names
            .files
            .stop_lingering(inode)
            .iter()
            .for_each(|source| _ = source.enter(Phase::Written));
        Ok(())
    }

    /// `made` is what the file is like now. If the origin would not say, the handles that are left
    /// catch up once it does.
    fn end_writing(self: &Arc<Self>, inode: Inode, made: Result<Seen<Attributes>>) -> Result<()> {
        // What inotify says of these writes must not be taken for later ones.
        self.hear();
        self.with_names(|names| {
            made.iter()
                .try_for_each(|&made| names.catalog.nodes.accept_from_descriptor(inode, made))?;
            let writers = names.files.written.entry(inode).or_insert(1);
            *writers -= 1;
            if *writers == 0 {
                names.files.written.remove(&inode);
                self.forsake(names, inode)?;
                let file = entry(&names.catalog, inode, names.catalog.nodes.get(inode)?);
                self.sharing.iter().for_each(|it| it.written(stamp_of(&file.attributes)));
                for (handle, source) in self.handles_on(inode) {
                    if source.phase() == Phase::Written {
                        self.move_handle(names, (handle, &source), &file, source.standing.load());
                    }
                }
            }
            names.catalog.nodes.get_mut(inode)?.editors -= 1;
            names.catalog.nodes.prune(inode);
            Ok(())
        })
    }

    /// See [`Writing::is_broken`].
    pub(super) fn break_writer(&self, handle: Handle) {
        self.names.lock().writers.entry(handle).and_modify(|it| it.is_broken = true);
    }

    pub(super) fn close_writer(
        self: &Arc<Self>,
        Writing { inode, writer, has_written, .. }: Writing,
    ) {
        if has_written {
            let look = move |_: &Arc<Self>, _: &Call| look_at(&writer);
            self.ask((inode, Patience::Full), look, move |shared, made| {
                _ = shared.end_writing(inode, made)
            });
        }
    }

    /// Through the handle if that may write. Blocks on the origin.
    pub(super) fn truncate(
        self: &Arc<Self>,
        call: &Call,
        (handle, caller): (Option<Handle>, &Caller),
        size: u64,
    ) -> Result<()> {
        match handle.map(|handle| self.with_names(|names| self.writer(names, handle))) {
            None | Some(Err(Error::Origin(libc::EBADF))) => {}
            Some(writer) => {
                writer?.1.truncate(size)?;
                return self
                    .names
                    .lock()
                    .catalog
                    .nodes
                    .get_mut(call.inode)
                    .map(|it| it.resize(size));
            }
        }
        let (held, _) = self.locate(call.inode)?;
        self.confirm(call, held.attributes_from_server()?)?;
        let writer = held.open_to_write(caller, libc::O_WRONLY)?;
        call.is_wanted()?;
        self.with_names(|names| self.begin_writing(names, call.inode))?;
        let truncated = writer.truncate(size).and_then(|()| writer.flush());
        self.end_writing(call.inode, look_at(&writer)).and(truncated)
    }
}

fn look_at(writer: &Writer) -> Result<Seen<Attributes>> {
    let at = Instant::now();
    Ok(Seen { value: writer.file.held().attributes_from_server()?, at })
}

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
        let known = match self.0.openable(inode) {
            Ok(known) => known,
            Err(error) => return done(Err(error)),
        };
        let open = move |shared: &Arc<Shared>, call: &Call| {
            let (held, _) = shared.locate(inode)?;
            shared.confirm(call, held.attributes_from_server()?)?;
            held.open_to_write(&caller, flags)
        };
        self.0.ask((inode, Patience::Full), open, move |shared, writer| {
            done(shared.with_names(|names| shared.attach_writer(names, &known, writer?, flags)));
        });
    }

    /// Gives `done` the number of bytes that the origin took.
    pub fn write(
        &self,
        handle: Handle,
        write: Write,
        done: impl FnOnce(Result<u32>) + Send + 'static,
    ) {
        let shared = &self.0;
        let is_idle = || shared.names.lock().writers.get(&handle).is_none_or(|it| !it.has_written);
        if matches!(write, Write::Flush) && is_idle() {
            return done(Ok(0));
        }
        let (inode, writer) = match shared.with_names(|names| shared.writer(names, handle)) {
            Ok(found) => found,
            Err(error) => return done(Err(error)),
        };
        let patience = if matches!(write, Write::At(..) | Write::Append(..)) {
            Patience::Full
        } else {
            Patience::Lasting
        };
        let apply = move |shared: &Arc<Shared>, _: &Call| {
            let extend_to = |end| {
                shared.names.lock().catalog.nodes.get_mut(inode).map(|node| node.extend_to(end))
            };
            let (written, offset) = match &write {
                Write::At(offset, data) => (writer.write(Some(*offset), data)?, offset),
                Write::Append(offset, data) => (writer.write(None, data)?, offset),
                Write::Allocate(mode, bytes) => {
                    writer.allocate(*mode, bytes.start, bytes.end - bytes.start)?;
                    let keeps_size = mode & libc::FALLOC_FL_KEEP_SIZE as u32 != 0;
                    return extend_to(if keeps_size { 0 } else { bytes.end }).map(|()| 0);
                }
                Write::Flush => return writer.flush().map(|()| 0),
            };
            if written.start != *offset {
                (shared.hints)(Hint::Content(inode));
            }
            extend_to(written.end).map(|()| (written.end - written.start) as u32)
        };
        shared.ask((inode, patience), apply, move |shared, written| {
            if written == Err(Error::TimedOut) {
                shared.break_writer(handle);
            }
            done(written);
        });
    }

    /// Makes a file or a folder durable in the origin: all of it, or only its data.
    pub fn sync(
        &self,
        inode: Inode,
        handle: Option<Handle>,
        is_data_enough: bool,
        done: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        let names = self.0.names.lock();
        let own = handle.and_then(|handle| names.writers.get(&handle));
        let writer = own.map(|writing| (Arc::clone(&writing.writer), writing.is_broken));
        drop(names);
        let sync = move |shared: &Arc<Shared>, _: &Call| match &writer {
            Some((_, true)) => Err(Error::TimedOut),
            Some((writer, _)) => writer.sync(is_data_enough),
            None => shared.locate(inode)?.0.sync(),
        };
        self.0.ask((inode, Patience::Lasting), sync, |_, synced| done(synced));
    }
}
