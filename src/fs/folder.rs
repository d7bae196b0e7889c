//! Reading folders. A handle reads one snapshot, so its offsets stay valid while the
//! origin changes.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::entry::{Entry, entry};
use super::lookups::Entries;
use super::names::Names;
use super::query::{Queries, Trust};
use super::tables::Tables;
use crate::catalog::{Inode, Listing, Seen};
use crate::error::{Error, Result};
use crate::read::{Handle, Readers};
use crate::threads::Signal;

/// An origin that has given a listing within this time is being walked.
const AWAKE: Duration = Duration::from_secs(5);

struct OpenFolder {
    inode: Inode,
    listing: Seen<Arc<Listing>>,
    /// Whether a read at offset zero is a rewind.
    was_read: bool,
}

/// The entries of an open folder from some offset on.
pub struct Folder<'a> {
    names: &'a Names,
    inode: Inode,
    listing: Seen<Arc<Listing>>,
    offset: u64,
}

impl Folder<'_> {
    /// Offers `.`, `..` and then each name, with the offset of the entry after it, until
    /// `take` returns false. Each name that is taken counts as a lookup.
    /// `take` must not call the engine.
    pub fn list(self, mut take: impl FnMut(&OsStr, &Entry, u64) -> bool) {
        let Self { names, inode: folder, listing, offset } = self;
        names.with(|Tables { catalog, .. }| {
            let Ok(parent) = catalog.nodes.get(folder).map(|node| node.parent) else { return };
            for (next, name, inode) in [(1, ".", folder), (2, "..", parent)] {
                if let Ok(node) = catalog.nodes.get(inode)
                    && next > offset
                    && !take(name.as_ref(), &entry(catalog, inode, node), next)
                {
                    return;
                }
            }
            let first = offset.max(2);
            for (listed, next) in
                listing.value.entries.iter().skip(first as usize - 2).zip(first + 1..)
            {
                let seen = listing.with(listed.attributes);
                let Ok(inode) = catalog.nodes.enter(folder, &listed.name, seen) else { continue };
                let Ok(node) = catalog.nodes.get(inode) else { continue };
                let trusted =
                    listed.examined && !catalog.nodes.is_outdated((folder, &listed.name), &seen);
                let ttl = if trusted { catalog.time_left(&seen) } else { Duration::ZERO };
                let entry = entry(catalog, inode, node);
                if !take(&listed.name, &Entry { ttl: ttl.min(entry.ttl), ..entry }, next) {
                    return catalog.nodes.prune(inode);
                }
                catalog.nodes.announce(inode);
            }
        });
    }
}

pub(crate) struct Folders {
    /// This folder is being opened, in a walk that needs the origin or may. No lock is held.
    pub listed: Signal<PathBuf>,
    queries: Arc<Queries>,
    readers: Arc<Readers>,
    open: Mutex<FxHashMap<Handle, OpenFolder>>,
    /// When the origin was asked for the newest listing that has been opened.
    asked_at: Mutex<Option<Instant>>,
}

impl Folders {
    pub(super) fn new(queries: Arc<Queries>, readers: Arc<Readers>) -> Self {
        let (listed, open, asked_at) = Default::default();
        Self { listed, queries, readers, open, asked_at }
    }

    fn listing(
        self: &Arc<Self>,
        inode: Inode,
        done: impl FnOnce(&Self, Result<Seen<Arc<Listing>>>) + Send + 'static,
    ) {
        let this = Arc::clone(self);
        self.queries.calls.hear();
        self.queries.consult((inode, Trust::Cache), Entries, move |listing| done(&this, listing));
    }

    pub fn open(
        self: &Arc<Self>,
        inode: Inode,
        done: impl FnOnce(Result<Handle>) + Send + 'static,
    ) {
        self.listing(inode, move |this, listing| {
            listing.iter().for_each(|listing| this.announce(inode, listing.at));
            done(listing.map(|listing| {
                let handle = this.readers.new_handle();
                this.open.lock().insert(handle, OpenFolder { inode, listing, was_read: false });
                handle
            }));
        });
    }

    /// A walk through what was known before must wake no disk.
    fn announce(&self, folder: Inode, asked_at: Instant) {
        let mut newest = self.asked_at.lock();
        *newest = newest.max(Some(asked_at));
        let is_awake = newest.is_some_and(|at| at.elapsed() < AWAKE);
        drop(newest);
        if is_awake {
            self.queries.names.location(folder).iter().for_each(|it| self.listed.emit(&it.path));
        }
    }

    pub fn read(
        self: &Arc<Self>,
        handle: Handle,
        offset: u64,
        done: impl FnOnce(Result<Folder<'_>>) + Send + 'static,
    ) {
        let open = self.open.lock().get_mut(&handle).map(|open| {
            (open.inode, open.listing.clone(), std::mem::replace(&mut open.was_read, true))
        });
        match open {
            None => done(Err(Error::Invalid)),
            Some((inode, _, true)) if offset == 0 => self.listing(inode, move |this, listing| {
                if let (Ok(new), Some(open)) = (&listing, this.open.lock().get_mut(&handle)) {
                    open.listing = new.clone();
                }
                done(listing.map(|listing| Folder {
                    names: &this.queries.names,
                    inode,
                    listing,
                    offset,
                }));
            }),
            Some((inode, listing, _)) => {
                done(Ok(Folder { names: &self.queries.names, inode, listing, offset }))
            }
        }
    }

    pub fn close(&self, handle: Handle) {
        self.open.lock().remove(&handle);
    }
}
