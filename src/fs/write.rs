//! Writing to files. Nothing is held back: a write returns when the origin has taken it.
//!
//! From a file's first write to the close of its last writer, nothing of it is cached, and every
//! handle on it reads from the origin. Then they all move on to the version that has been made.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::calls::{Call, Calls};
use super::entry::{Entry, entry};
use super::files::Writing;
use super::handles::Handles;
use super::names::Names;
use super::open::{Evidence, Opened, Opener};
use super::revalidate::Revalidator;
use super::tables::Tables;
use crate::catalog::{Hint, Inode, Seen, stamp_of};
use crate::error::{Error, Result};
use crate::origin::{Attributes, Caller, Editable, Writer};
use crate::policy::change::Phase;
use crate::policy::health::Patience;
use crate::read::{Handle, Readers};

const PAUSE: Duration = Duration::from_millis(2);
const MOST_PAUSES: u32 = 2500;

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

fn look_at(writer: &Writer) -> Result<Seen<Attributes>> {
    let at = Instant::now();
    Ok(Seen { value: writer.file.held().attributes_from_server()?, at })
}

pub(crate) struct Writes {
    pub(super) names: Arc<Names>,
    pub(super) calls: Arc<Calls>,
    pub(super) readers: Arc<Readers>,
    pub(super) handles: Arc<Handles>,
    pub(super) revalidator: Arc<Revalidator>,
    pub(super) opener: Arc<Opener>,
}

impl Writes {
    pub fn open(
        self: &Arc<Self>,
        inode: Inode,
        caller: Caller,
        flags: i32,
        done: impl FnOnce(Result<Opened>) + Send + 'static,
    ) {
        let known = match self.opener.openable(inode) {
            Ok(known) => known,
            Err(error) => return done(Err(error)),
        };
        let open = move |this: &Arc<Self>, call: &Call| {
            this.await_closes(inode);
            let (held, _) = this.calls.locate(inode)?;
            this.opener.confirm(call, held.attributes_from_server()?)?;
            held.open_to_write(&caller, flags)
        };
        self.calls.ask(self, (inode, Patience::Full), open, move |this, writer| {
            done(this.names.with(|tables| this.attach(tables, &known, writer?, flags)));
        });
    }

    pub fn write(
        self: &Arc<Self>,
        handle: Handle,
        write: Write,
        done: impl FnOnce(Result<u32>) + Send + 'static,
    ) {
        let is_idle =
            || self.names.lock().files.writers.get(&handle).is_none_or(|it| !it.has_written);
        if matches!(write, Write::Flush) && is_idle() {
            return done(Ok(0));
        }
        let (inode, writer) = match self.names.with(|tables| self.writer(tables, handle)) {
            Ok(found) => found,
            Err(error) => return done(Err(error)),
        };
        let patience = if matches!(write, Write::At(..) | Write::Append(..)) {
            Patience::Full
        } else {
            Patience::Lasting
        };
        let apply = move |this: &Arc<Self>, _: &Call| {
            let extend_to = |end| {
                this.names.lock().catalog.nodes.get_mut(inode).map(|node| node.extend_to(end))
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
                this.names.hint(Hint::Content(inode));
            }
            extend_to(written.end).map(|()| (written.end - written.start) as u32)
        };
        self.calls.ask(self, (inode, patience), apply, move |this, written| {
            if written == Err(Error::TimedOut) {
                this.break_writer(handle);
            }
            done(written);
        });
    }

    pub fn sync(
        self: &Arc<Self>,
        inode: Inode,
        handle: Option<Handle>,
        is_data_enough: bool,
        done: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        let tables = self.names.lock();
        let own = handle.and_then(|handle| tables.files.writers.get(&handle));
        let writer = own.map(|writing| (Arc::clone(&writing.writer), writing.is_broken));
        drop(tables);
        let sync = move |this: &Arc<Self>, _: &Call| match &writer {
            Some((_, true)) => Err(Error::TimedOut),
            Some((writer, _)) => writer.sync(is_data_enough),
            None => this.calls.locate(inode)?.0.sync(),
        };
        self.calls.ask(self, (inode, Patience::Lasting), sync, |_, synced| done(synced));
    }

    pub(super) fn attach(
        &self,
        tables: &mut Tables,
        known: &Entry,
        writer: Writer,
        flags: i32,
    ) -> Result<Opened> {
        let opened = self.opener.attach(tables, known, Evidence::Current(None))?;
        let (inode, writer, is_readable) =
            (known.inode, Arc::new(writer), flags & libc::O_ACCMODE == libc::O_RDWR);
        self.revalidator.keep_going();
        tables.files.writers.insert(
            opened.handle,
            Writing { inode, writer, is_readable, has_written: false, is_broken: false },
        );
        Ok(opened)
    }

    /// The handle's writer, about to change its file.
    pub(super) fn writer(
        &self,
        tables: &mut Tables,
        handle: Handle,
    ) -> Result<(Inode, Arc<Writer>)> {
        let writing = tables.files.writers.get_mut(&handle).ok_or(Error::Origin(libc::EBADF))?;
        let (inode, writer) = (writing.inode, Arc::clone(&writing.writer));
        if writing.is_broken {
            return Err(Error::TimedOut);
        } else if !std::mem::replace(&mut writing.has_written, true) {
            self.begin_writing(tables, inode)?;
        }
        Ok((inode, writer))
    }

    /// Drops all that is cached or known of the file's content.
    fn drop_content(&self, tables: &mut Tables, inode: Inode) -> Result<()> {
        let (location, folder) =
            (tables.catalog.nodes.location(inode)?, tables.catalog.nodes.get(inode)?.parent);
        self.names.cache.purge(&self.names.cache_key(tables, &location.path, &location.attributes));
        tables.files.sources(inode).for_each(|source| self.names.cache.purge(&source.cache_key));
        tables.catalog.nodes.changes.add(location.attributes.id);
        self.names.changed(tables, folder);
        // Its other names may be anywhere.
        if location.attributes.links > 1 {
            self.names.invalidate_all(tables);
        }
        Ok(())
    }

    fn begin_writing(&self, tables: &mut Tables, inode: Inode) -> Result<()> {
        tables.catalog.nodes.get_mut(inode)?.editors += 1;
        *tables.files.written.entry(inode).or_default() += 1;
        for (handle, source) in self.readers.on(inode) {
            source.enter(Phase::Written);
            self.readers.restart(handle);
        }
        self.drop_content(tables, inode)?;
        tables
            .files
            .stop_lingering(inode)
            .iter()
            .for_each(|source| _ = source.enter(Phase::Written));
        Ok(())
    }

    /// `made` is what the file is like now. If the origin would not say, the handles that are left
    /// catch up once it does.
    fn end_writing(&self, inode: Inode, made: Result<Seen<Attributes>>) -> Result<()> {
        // What inotify says of these writes must not be taken for later ones.
        self.calls.hear();
        self.names.with(|tables| {
            made.iter()
                .try_for_each(|&made| tables.catalog.nodes.accept_from_descriptor(inode, made))?;
            let writers = tables.files.written.entry(inode).or_insert(1);
            *writers -= 1;
            if *writers == 0 {
                tables.files.written.remove(&inode);
                self.drop_content(tables, inode)?;
                let file = entry(&tables.catalog, inode, tables.catalog.nodes.get(inode)?);
                self.names.cache.peers.iter().for_each(|it| it.written(stamp_of(&file.attributes)));
                for (handle, source) in self.readers.on(inode) {
                    if source.phase() == Phase::Written {
                        self.handles.move_on(
                            tables,
                            (handle, &source),
                            &file,
                            source.standing.load(),
                        );
                    }
                }
            }
            tables.catalog.nodes.get_mut(inode)?.editors -= 1;
            tables.catalog.nodes.prune(inode);
            Ok(())
        })
    }

    /// The handle takes no more writes.
    pub(super) fn break_writer(&self, handle: Handle) {
        self.names.lock().files.writers.entry(handle).and_modify(|it| it.is_broken = true);
    }

    /// Closes a handle on a file, whether or not it may write.
    pub fn close(self: &Arc<Self>, handle: Handle) {
        let writing = self.names.with(|tables| {
            self.handles.let_go(tables, &self.readers.close(handle)?);
            tables.files.writers.remove(&handle)
        });
        let Some(Writing { inode, writer, has_written, .. }) = writing else { return };
        let is_awaited = writer.file.filesystem.reads_by_path();
        if !has_written && !is_awaited {
            return;
        }
        self.names.lock().files.closing.extend(is_awaited.then_some(inode));
        let mut writer = Some(writer);
        let close = move |_: &Arc<Self>, _: &Call| {
            let writer = writer.take().ok_or(Error::Stale)?;
            let made = look_at(&writer);
            Arc::into_inner(writer)
                .filter(|_| is_awaited)
                .into_iter()
                .for_each(|it| it.file.close());
            made
        };
        self.calls.ask(self, (inode, Patience::Full), close, move |this, made| {
            has_written.then(|| this.end_writing(inode, made));
            let closing = &mut this.names.lock().files.closing;
            closing
                .iter()
                .position(|&it| it == inode)
                .filter(|_| is_awaited)
                .map(|it| closing.swap_remove(it));
        });
    }

    /// rclone truncates every descriptor that is open to write a file, and uploads what each holds at its
    /// close. One that its caller has closed must be gone first, or it would empty the file later.
    fn await_closes(&self, inode: Inode) {
        let is_closing = || self.names.lock().files.closing.contains(&inode);
        (0..MOST_PAUSES).take_while(|_| is_closing()).for_each(|_| std::thread::sleep(PAUSE));
    }

    /// Through the handle if that may write. Blocks on the origin.
    pub(super) fn truncate(
        &self,
        call: &Call,
        (handle, caller): (Option<Handle>, &Caller),
        size: u64,
    ) -> Result<()> {
        self.await_closes(call.inode);
        match handle.map(|handle| self.names.with(|tables| self.writer(tables, handle))) {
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
        let (held, _) = self.calls.locate(call.inode)?;
        self.opener.confirm(call, held.attributes_from_server()?)?;
        let writer = held.open_to_write(caller, libc::O_WRONLY)?;
        call.is_wanted()?;
        self.names.with(|tables| self.begin_writing(tables, call.inode))?;
        let truncated = writer.truncate(size).and_then(|()| writer.flush());
        let made = look_at(&writer);
        // After an open with O_TRUNC, the caller writes through another descriptor at once.
        writer.file.close();
        self.end_writing(call.inode, made).and(truncated)
    }
}
