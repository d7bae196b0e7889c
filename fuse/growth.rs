//! Keeps the kernel's pages of an open file true while it grows or is written.
//!
//! The kernel pads a file's last page with zeros. Told of a new size, it shows that first and drops
//! the page afterwards, and a reader in between would get the zeros. So the page goes first.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use reelfs::{Entry, Handle, Inode, Opened};

use crate::notices;

/// One inode of the kernel's: a number and a generation.
pub type KernelInode = (Inode, u64);

#[derive(Default)]
struct Table {
    /// The size that the kernel has, and the number of handles.
    files: HashMap<KernelInode, (u64, u32)>,
    handles: HashMap<Handle, KernelInode>,
}

#[derive(Clone, Default)]
pub struct Growth(Arc<Mutex<Table>>);

impl Growth {
    pub fn opened(&self, inode: Inode, opened: &Opened) {
        if opened.may_grow {
            notices::drop_attributes(inode);
        }
        let (key, mut table) = ((inode, opened.generation), self.0.lock());
        table.handles.insert(opened.handle, key);
        table.files.entry(key).or_insert((opened.size, 0)).1 += 1;
    }

    pub fn released(&self, handle: Handle) {
        let mut table = self.0.lock();
        let Some(key) = table.handles.remove(&handle) else { return };
        let (_, handles) = table.files.get_mut(&key).expect("a handle holds its file");
        *handles -= 1;
        if *handles == 0 {
            table.files.remove(&key);
        }
    }

    /// Drops the pages that a direct write has changed, and the padded one if it lies before them.
    pub fn overwritten(&self, inode: Inode, handle: Handle, bytes: Range<u64>) {
        let table = self.0.lock();
        let size = table.handles.get(&handle).map_or(bytes.start, |key| table.files[key].0);
        drop(table);
        notices::drop_pages(inode, bytes.start.min(size)..bytes.end);
    }

    /// The kernel knows by itself of a write that ends here.
    pub fn written(&self, handle: Handle, end: u64) {
        let mut table = self.0.lock();
        if let Some(&key) = table.handles.get(&handle) {
            table.files.entry(key).and_modify(|(size, _)| *size = end.max(*size));
        }
    }

    /// The kernel is about to be given the entry's size. Returns the size that it has, if its last
    /// page has to go first.
    fn obstacle(&self, entry: &Entry) -> Option<u64> {
        let mut table = self.0.lock();
        let (size, _) = table.files.get_mut(&(entry.inode, entry.generation))?;
        if entry.attributes.size > *size {
            return Some(*size);
        }
        *size = entry.attributes.size;
        None
    }

    /// Runs `reply` once the entry can be shown.
    pub fn show(&self, entry: Entry, reply: impl FnOnce(&Entry) + Send + 'static) {
        let Some(size) = self.obstacle(&entry) else { return reply(&entry) };
        let growth = self.clone();
        // If there is no thread to be had, the dropped reply is an error.
        let _ = thread::Builder::new().name("growth".into()).spawn(move || {
            notices::drop_pages(entry.inode, size..u64::MAX);
            growth.resized(&entry);
            reply(&entry);
        });
    }

    /// The kernel has this size now, and no page past it.
    pub fn resized(&self, entry: &Entry) {
        let mut table = self.0.lock();
        table
            .files
            .entry((entry.inode, entry.generation))
            .and_modify(|it| it.0 = entry.attributes.size);
    }

    /// The file has another size, and the kernel has no page of it to drop. Dropping one would make
    /// it ignore the reply that brings the size, and so end one read too soon.
    pub fn replaced(&self, inode: Inode, size: u64) {
        let mut table = self.0.lock();
        table.files.iter_mut().filter(|(key, _)| key.0 == inode).for_each(|(_, it)| it.0 = size);
        drop(table);
        notices::drop_attributes(inode);
    }

    /// For a reply that cannot wait: the entry as the kernel has it, to be asked for again.
    pub fn withheld(&self, mut entry: Entry) -> Entry {
        if let Some(size) = self.obstacle(&entry) {
            (entry.attributes.size, entry.ttl) = (size, Duration::ZERO);
        }
        entry
    }
}
