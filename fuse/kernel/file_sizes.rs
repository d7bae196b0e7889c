//! Keeps the kernel's pages of an open file true while its size changes.
//!
//! The kernel pads a file's last page with zeros. Told of a new size, it shows that first and drops
//! the page afterwards, and a reader in between would get the zeros. So the page goes first.
//!
//! The kernel ignores the size in a reply that such an invalidation has overtaken, and would end a read too
//! soon. So the new size is given by storing the file's last bytes in its cache.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use reelfs::{Engine, Entry, Handle, Inode, Opened};

use super::coherence::Coherence;
use super::invalidations;

/// Enough for the engine to know the file's end again.
const TAIL_BYTES: u64 = 512;

#[derive(Default)]
struct File {
    /// What the kernel was last given.
    size: u64,
    /// The most that it may take the size to be, since it ignores a reply that an invalidation has overtaken.
    largest: u64,
    /// A short reply has told the kernel of its end.
    was_cut: bool,
    /// Spans the pages whose reads were refused. It asks for those singly, and only once more.
    refused: Option<Range<u64>>,
    handles: u32,
    /// Those whose reads end at the kernel's size.
    readers: Vec<Handle>,
    /// Held while it is extended. A shorter end that came late would be padded with zeros.
    extending: Arc<Mutex<()>>,
}

impl File {
    fn resize(&mut self, size: u64) {
        (self.size, self.largest) = (size, self.largest.max(size));
    }
}

#[derive(Default)]
struct Table {
    files: HashMap<Inode, File>,
    handles: HashMap<Handle, Inode>,
}

#[derive(Clone, Default)]
pub struct FileSizes {
    table: Arc<Mutex<Table>>,
    pub coherence: Coherence,
}

impl FileSizes {
    pub fn opened(&self, inode: Inode, opened: &Opened, is_reader: bool) {
        let mut table = self.table.lock();
        table.handles.insert(opened.handle, inode);
        let (size, largest) =
            (opened.size, if opened.may_have_shrunk { u64::MAX } else { opened.size });
        let file =
            table.files.entry(inode).or_insert_with(|| File { size, largest, ..File::default() });
        file.handles += 1;
        file.readers.extend(is_reader.then_some(opened.handle));
        // Nobody can read the file until the lock is let go, so any byte will do. But a socket may
        // still be sending the old page.
        if opened.may_grow && file.handles == 1 && size > 0 {
            invalidations::drop_pages(inode, size - 1..size);
            invalidations::store(inode, size - 1, &[0]);
            invalidations::drop_pages(inode, size - 1..size);
        }
        drop(table);
        if opened.may_grow {
            invalidations::drop_attributes(inode);
        }
    }

    pub fn released(&self, handle: Handle) {
        let mut table = self.table.lock();
        let Some(inode) = table.handles.remove(&handle) else { return };
        let file = table.files.get_mut(&inode).expect("a handle holds its file");
        file.handles -= 1;
        file.readers.retain(|&it| it != handle);
        if file.handles == 0 {
            table.files.remove(&inode);
        }
    }

    fn with_file<T>(&self, handle: Handle, work: impl FnOnce(&mut File) -> T) -> Option<T> {
        let Table { files, handles } = &mut *self.table.lock();
        files.get_mut(handles.get(&handle)?).map(work)
    }

    /// That of the handle's file, as the kernel was last given it.
    pub fn size(&self, handle: Handle) -> u64 {
        self.with_file(handle, |file| file.size).unwrap_or(u64::MAX)
    }

    /// Whether the kernel may take the handle's file to be longer than this.
    pub fn may_reach_past(&self, handle: Handle, end: u64) -> bool {
        self.with_file(handle, |file| file.largest > end).unwrap_or(false)
    }

    /// The kernel is about to learn from a short reply that the file ends here.
    pub fn ended(&self, handle: Handle, end: u64) {
        self.with_file(handle, |it| {
            (it.size, it.largest, it.was_cut) = (it.size.min(end), it.largest.min(end), true)
        });
    }

    pub fn refused(&self, handle: Handle, pages: Range<u64>) {
        self.with_file(handle, |file| {
            let old = file.refused.take().unwrap_or(pages.clone());
            file.refused = Some(old.start.min(pages.start)..old.end.max(pages.end));
        });
    }

    pub fn has_refused(&self, handle: Handle, offset: u64) -> bool {
        let has = |file: &mut File| file.refused.as_ref().is_some_and(|it| it.contains(&offset));
        self.with_file(handle, has).unwrap_or(false)
    }

    /// Takes the refused pages from the kernel, so that it asks for them as if for the first time.
    pub fn drop_refused(&self, inode: Inode) {
        let pages = self.table.lock().files.get_mut(&inode).and_then(|it| it.refused.take());
        pages.into_iter().for_each(|pages| invalidations::drop_pages(inode, pages));
    }

    pub fn was_cut(&self, handle: Handle) -> bool {
        self.with_file(handle, |file| file.was_cut).unwrap_or(false)
    }

    /// Drops the pages that a direct write has changed, and the padded one if it lies before them.
    pub fn overwritten(&self, inode: Inode, handle: Handle, bytes: Range<u64>) {
        invalidations::drop_pages(inode, bytes.start.min(self.size(handle))..bytes.end);
    }

    /// The kernel knows by itself of a write that ends here.
    pub fn written(&self, handle: Handle, end: u64) {
        self.with_file(handle, |file| file.resize(end.max(file.size)));
    }

    /// The kernel is about to be given the entry's size. Returns the size that it has, if its last
    /// page has to go first.
    fn obstacle(&self, entry: &Entry) -> Option<u64> {
        let mut table = self.table.lock();
        let file = table.files.get_mut(&entry.inode)?;
        let has_grown = entry.attributes.size > file.size;
        if has_grown && file.largest > entry.attributes.size {
            // A kernel that has yet to learn of a cut has no padded page, and must be left in peace.
            invalidations::hold_back(entry.inode, invalidations::QUIET);
        } else if has_grown {
            return Some(file.size);
        }
        file.resize(entry.attributes.size);
        None
    }

    /// Runs `reply` once the entry can be shown.
    pub fn show(&self, engine: &Engine, entry: Entry, reply: impl FnOnce(&Entry) + Send + 'static) {
        let (sizes, engine) = (self.clone(), engine.clone());
        self.coherence.when_clean(entry.inode, 0..0, move || {
            if sizes.obstacle(&entry).is_none() {
                return reply(&entry);
            }
            // If there is no thread to be had, the dropped reply is an error.
            let _ = thread::Builder::new().name("sizes".into()).spawn(move || {
                sizes.extend(&engine, entry.inode, entry.attributes.size);
                reply(&entry);
            });
        });
    }

    /// Blocks on the kernel and on the origin.
    fn extend(&self, engine: &Engine, inode: Inode, size: u64) {
        let turn = self.table.lock().files.get(&inode).map(|it| Arc::clone(&it.extending));
        let _alone = turn.as_ref().map(|it| it.lock());
        let known =
            self.table.lock().files.get(&inode).map(|it| (it.size, it.readers.last().copied()));
        let Some((old, reader)) = known.filter(|it| it.0 < size) else { return };
        let added = old..size;
        let (epoch, start) = (self.coherence.epoch(), added.end.saturating_sub(TAIL_BYTES));
        let tail = reader.and_then(|handle| read(engine, handle, start..added.end));
        invalidations::drop_pages(inode, added.start..u64::MAX);
        self.table.lock().files.entry(inode).and_modify(|it| it.resize(added.end));
        if let Some(tail) = tail {
            invalidations::store(inode, start, &tail);
            if self.coherence.has_changed(inode, epoch) {
                self.coherence.changed(inode);
            }
        }
    }

    /// The kernel has set this size itself, and has no page past it.
    pub fn truncated(&self, entry: &Entry) {
        let size = entry.attributes.size;
        self.table
            .lock()
            .files
            .entry(entry.inode)
            .and_modify(|it| (it.size, it.largest) = (size, size));
    }

    /// For a reply that cannot wait: the entry as the kernel has it, to be asked for again.
    pub fn withheld(&self, mut entry: Entry) -> Entry {
        if let Some(size) = self.obstacle(&entry) {
            (entry.attributes.size, entry.ttl) = (size, Duration::ZERO);
        }
        entry
    }
}

fn read(engine: &Engine, handle: Handle, bytes: Range<u64>) -> Option<Vec<u8>> {
    let (answer, answered) = crossbeam::channel::bounded(1);
    engine.read(handle, bytes.start, (bytes.end - bytes.start) as u32, move |parts| {
        let _ = answer.send(parts.map(<[_]>::concat));
    });
    answered.recv().ok()?.ok().filter(|data| !data.is_empty())
}
