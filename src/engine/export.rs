//! Finds a file by its inode number alone, for a file handle that has outlived the kernel's inode.
//! An NFS server gives such handles to its clients.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::ask::wait;
use super::browse::Entry;
use super::query::{Entries, Trust};
use super::walk::Kept;
use super::{Engine, Shared};
use crate::catalog::{Inode, Naming, Nodes, candidates};
use crate::error::{Error, Result};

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

/// Goes through the listings, which are the cache's while they are fresh.
fn search<'a>(shared: &'a Arc<Shared>, folder: &Kept, inode: Inode) -> Result<Option<Kept<'a>>> {
    let listing = match wait(|done| {
        shared.consult((folder.inode, Trust::Cache), Entries, |_, it| done(it))
    }) {
        Err(error) if !error.is_outage() => return Ok(None),
        listing => listing?,
    };
    for listed in &listing.value.entries {
        let Some(file) = listed.known() else { continue };
        if file.is_folder() || candidates(file.id).take(LIKELY_NUMBERS).any(|it| it == inode) {
            let Ok(entry) =
                shared.keep((folder.inode, Trust::Cache), &listed.name, listing.with(file))
            else {
                continue;
            };
            if entry.inode == inode {
                return Ok(Some(entry));
            } else if file.is_folder()
                && let Some(found) = search(shared, &entry, inode)?
            {
                return Ok(Some(found));
            }
        }
    }
    Ok(None)
}

fn recover(shared: &Arc<Shared>, inode: Inode) -> Result<Entry> {
    let path = last_path(&mut shared.names.lock().catalog.nodes, inode)?;
    let found = match path.map(|path| shared.find(&path, Trust::Cache)) {
        Some(Ok(found)) if found.inode == inode => Some(found),
        Some(Err(error)) if error.is_outage() => return Err(error),
        _ if shared.names.lock().catalog.nodes.was_sought(inode) => None,
        _ => search(shared, &shared.find("".as_ref(), Trust::Cache)?, inode)?,
    };
    let mut names = shared.names.lock();
    let announced = match found {
        Some(_) => names.announce(inode, Duration::MAX),
        None => {
            names.catalog.nodes.note_sought(inode);
            Err(Error::Stale)
        }
    };
    drop(names);
    announced
}

impl Engine {
    /// Finds the file that had this number, though it may have been forgotten since. That counts as a
    /// lookup. If its [`Entry::generation`] is not what it was, it is another file.
    ///
    /// One that was forgotten long ago, or before a restart, is sought through the whole library.
    pub fn recover(&self, inode: Inode, done: impl FnOnce(Result<Entry>) + Send + 'static) {
        let mut names = self.0.names.lock();
        let known = match names.catalog.nodes.get(inode) {
            Ok(node) if node.naming == Naming::Named || node.open_handles > 0 => {
                names.announce(inode, Duration::MAX)
            }
            Ok(node) if node.is_deleted() => Err(Error::Stale),
            _ => return self.0.chore(move |shared| done(recover(shared, inode))),
        };
        drop(names);
        done(known);
    }

    /// The folder that a file or folder is in. That counts as a lookup.
    pub fn parent(&self, inode: Inode) -> Result<Entry> {
        let mut names = self.0.names.lock();
        let parent = names.catalog.nodes.get(inode)?.parent;
        names.announce(parent, Duration::MAX)
    }
}
