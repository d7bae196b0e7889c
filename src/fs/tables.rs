//! What lies behind the lock of [`Names`](super::Names).

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::entry::{Entry, Lookup, entry};
use super::files::OpenFiles;
use crate::catalog::{Catalog, Inode, Node, Seen};
use crate::error::Result;
use crate::origin::{Attributes, Identity};

pub(super) struct Tables {
    pub catalog: Catalog,
    pub files: OpenFiles,
    /// Folders that have changed lately, and when each will count as at rest.
    pub unsettled: FxHashMap<PathBuf, Instant>,
    /// Whether somebody is due to look at those.
    pub is_settling: bool,
    pub identity: Identity,
}

impl Tables {
    /// Takes in the answer to a lookup.
    pub fn found(
        &mut self,
        folder: Inode,
        name: &OsStr,
        seen: Seen<Option<Attributes>>,
    ) -> Result<Lookup> {
        let catalog = &mut self.catalog;
        let ttl = catalog.time_left(&seen);
        let Some(attributes) = seen.value else {
            catalog.nodes.vacate(folder, name, seen.at);
            return Ok(Lookup::Absent(ttl));
        };
        let inode = catalog.nodes.enter(folder, name, seen.with(attributes))?;
        // The file of an old sighting has since been seen under another name.
        let is_link = |it: &Node| it.attributes.value.links > 1 && !attributes.is_folder();
        if !catalog.nodes.is_at(inode, folder, name) && !is_link(catalog.nodes.get(inode)?) {
            return Ok(Lookup::Absent(Duration::ZERO));
        }
        Ok(Lookup::Found(self.announce(inode, ttl)?))
    }

    /// The caller is being told of the node, and holds it from now on.
    pub fn announce(&mut self, inode: Inode, ttl: Duration) -> Result<Entry> {
        self.catalog.nodes.announce(inode);
        let entry = entry(&self.catalog, inode, self.catalog.nodes.get(inode)?);
        Ok(Entry { ttl: entry.ttl.min(ttl), ..entry })
    }

    /// A file that a call which began at `since` has made.
    pub fn made(
        &mut self,
        folder: Inode,
        name: &OsStr,
        (seen, since): (Seen<Attributes>, Instant),
    ) -> Result<Entry> {
        let inode = self.catalog.nodes.enter_new((folder, name), seen, since)?;
        self.catalog.store_name(folder, name, seen.with(Some(seen.value)));
        self.announce(inode, self.catalog.time_left(&seen))
    }

    /// Whether the file is being written through the mount.
    pub fn is_written(&self, path: &Path, file: &Attributes) -> bool {
        let inode = self.catalog.nodes.find_at(path, file);
        inode.is_some_and(|inode| self.files.written.contains_key(&inode))
    }

    /// Whether a handle on the file has no descriptor of its own.
    pub fn has_readers(&self, inode: Inode) -> bool {
        let writers = self.files.writers_of(inode).count();
        self.catalog.nodes.get(inode).is_ok_and(|node| node.open_handles as usize > writers)
    }
}
