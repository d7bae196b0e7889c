//! Finds a file by its inode number alone, for a file handle that has outlived the kernel's inode.
//! An NFS server gives such handles to its clients.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::entry::Entry;
use super::names::Names;
use super::query::Trust;
use super::walk::{Kept, Walker};
use crate::catalog::{Inode, Naming, Nodes, candidates};
use crate::error::{Error, Result};
use crate::threads::Workers;

/// More folders than a path can have. The numbers of forgotten ones may lead in a circle.
const MOST_DEPTH: usize = 2048;
/// A file that has not got its own number is almost always under the next.
const LIKELY_NUMBERS: usize = 2;

/// Where the file was last seen. It fails if the file is known to have gone.
fn last_path(nodes: &mut Nodes, inode: Inode) -> Result<Option<PathBuf>> {
    let (mut names, mut at) = (Vec::new(), inode);
    while names.len() < MOST_DEPTH {
        if let Ok(known) = nodes.location(at) {
            return Ok(Some(names.iter().rev().fold(known.path, |path, name| path.join(name))));
        }
        match nodes.forgotten(at) {
            Some(it) if it.is_gone && at == inode => return Err(Error::Stale),
            Some(it) => {
                names.push(it.name.to_os_string());
                at = it.parent;
            }
            None => break,
        }
    }
    Ok(None)
}

pub(crate) struct Exports {
    pub(super) names: Arc<Names>,
    pub(super) walker: Arc<Walker>,
    pub(super) chores: Workers,
}

impl Exports {
    pub fn recover(
        self: &Arc<Self>,
        inode: Inode,
        done: impl FnOnce(Result<Entry>) + Send + 'static,
    ) {
        let mut tables = self.names.lock();
        let known = match tables.catalog.nodes.get(inode) {
            Ok(node) if node.naming == Naming::Named || node.open_handles > 0 => {
                tables.announce(inode, Duration::MAX)
            }
            Ok(node) if node.is_deleted() => Err(Error::Stale),
            _ => return self.chores.run_with(self, move |this| done(this.find(inode))),
        };
        drop(tables);
        done(known);
    }

    pub fn parent(&self, inode: Inode) -> Result<Entry> {
        let mut tables = self.names.lock();
        let parent = tables.catalog.nodes.get(inode)?.parent;
        tables.announce(parent, Duration::MAX)
    }

    fn find(&self, inode: Inode) -> Result<Entry> {
        let path = last_path(&mut self.names.lock().catalog.nodes, inode)?;
        let found = match path.map(|path| self.walker.find(&path, Trust::Cache)) {
            Some(Ok(found)) if found.inode == inode => Some(found),
            Some(Err(error)) if error.is_outage() => return Err(error),
            _ if self.names.lock().catalog.nodes.was_sought(inode) => None,
            _ => self.search(&self.walker.find("".as_ref(), Trust::Cache)?, inode)?,
        };
        let mut tables = self.names.lock();
        let announced = match found {
            Some(_) => tables.announce(inode, Duration::MAX),
            None => {
                tables.catalog.nodes.mark_sought(inode);
                Err(Error::Stale)
            }
        };
        drop(tables);
        announced
    }

    /// Goes through the listings, which are the cache's while they are fresh.
    fn search(&self, folder: &Kept, inode: Inode) -> Result<Option<Kept<'_>>> {
        let listing = match self.walker.list(folder, Trust::Cache) {
            Err(error) if !error.is_outage() => return Ok(None),
            listing => listing?,
        };
        for listed in &listing.value.entries {
            let Some(file) = listed.known() else { continue };
            if file.is_folder() || candidates(file.id).take(LIKELY_NUMBERS).any(|it| it == inode) {
                let Ok(entry) = self.walker.keep(
                    (folder.inode, Trust::Cache),
                    &listed.name,
                    listing.with(file),
                ) else {
                    continue;
                };
                if entry.inode == inode {
                    return Ok(Some(entry));
                } else if file.is_folder()
                    && let Some(found) = self.search(&entry, inode)?
                {
                    return Ok(Some(found));
                }
            }
        }
        Ok(None)
    }
}
