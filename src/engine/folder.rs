//! Reading folders. A handle reads one snapshot, so its offsets stay valid while the
//! origin changes.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Duration;

use super::browse::{Entry, entry};
use super::query::{Entries, Trust};
use super::{Engine, Handle, Names, Shared};
use crate::catalog::{Inode, Listing, Seen};
use crate::error::{Error, Result};

pub(super) struct OpenFolder {
    inode: Inode,
    listing: Seen<Arc<Listing>>,
    /// Whether a read at offset zero is a rewind.
    was_read: bool,
}

/// The entries of an open folder from some offset on.
pub struct Folder<'a> {
    shared: &'a Shared,
    inode: Inode,
    listing: Seen<Arc<Listing>>,
    offset: u64,
}

impl Folder<'_> {
    /// Offers `.`, `..` and then each name, with the offset of the entry after it, until
    /// `take` returns false. Each name that is taken counts as a lookup.
    /// `take` must not call the engine.
    pub fn list(self, mut take: impl FnMut(&OsStr, &Entry, u64) -> bool) {
        let Self { shared, inode: folder, listing, offset } = self;
        shared.with_names(|Names { catalog, .. }| {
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
                    listed.examined && !catalog.nodes.invalidates((folder, &listed.name), &seen);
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

impl Shared {
    fn listing(
        self: &Arc<Self>,
        inode: Inode,
        done: impl FnOnce(&Arc<Self>, Result<Seen<Arc<Listing>>>) + Send + 'static,
    ) {
        self.hear();
        self.consult((inode, Trust::Cache), Entries, done);
    }
}

impl Engine {
    /// Opens a folder for [`Engine::read_folder`].
    pub fn open_folder(&self, inode: Inode, done: impl FnOnce(Result<Handle>) + Send + 'static) {
        self.0.listing(inode, move |shared, listing| {
            done(listing.map(|listing| {
                let handle = shared.new_handle();
                let folder = OpenFolder { inode, listing, was_read: false };
                shared.names.lock().folders.insert(handle, folder);
                handle
            }));
        });
    }

    /// Reads an open folder from `offset`. Going back to zero takes a new snapshot.
    pub fn read_folder(
        &self,
        handle: Handle,
        offset: u64,
        done: impl FnOnce(Result<Folder<'_>>) + Send + 'static,
    ) {
        let open = self.0.names.lock().folders.get_mut(&handle).map(|open| {
            (open.inode, open.listing.clone(), std::mem::replace(&mut open.was_read, true))
        });
        match open {
            None => done(Err(Error::Invalid)),
            Some((inode, _, true)) if offset == 0 => {
                self.0.listing(inode, move |shared, listing| {
                    if let (Ok(new), Some(open)) =
                        (&listing, shared.names.lock().folders.get_mut(&handle))
                    {
                        open.listing = new.clone();
                    }
                    done(listing.map(|listing| Folder { shared, inode, listing, offset }));
                })
            }
            Some((inode, listing, _)) => {
                done(Ok(Folder { shared: &self.0, inode, listing, offset }))
            }
        }
    }

    /// Closes a handle from [`Engine::open_folder`].
    pub fn close_folder(&self, handle: Handle) {
        self.0.names.lock().folders.remove(&handle);
    }
}
