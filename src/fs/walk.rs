//! Goes through the library by path, for commands and chores. It blocks, and follows no symlink.

use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use super::browse::Browser;
use super::calls::Calls;
use super::judge::Judge;
use super::lookups::{Entries, Name};
use super::names::Names;
use super::query::{Queries, Trust};
use super::questions::learn_acls;
use crate::catalog::{Hint, Inode, Listing, Seen};
use crate::error::{Error, Result};
use crate::origin::Attributes;
use crate::policy::health::Patience;
use crate::threads::wait;

/// A node that is kept for as long as this is.
pub(crate) struct Kept<'a> {
    names: &'a Names,
    pub inode: Inode,
    pub attributes: Attributes,
}

impl Drop for Kept<'_> {
    fn drop(&mut self) {
        self.names.forget(self.inode, 1);
    }
}

/// Why a walk has stopped: for the origin, or for a reason of the visitor's.
pub(crate) trait WalkError {
    fn at(path: PathBuf, cause: Error) -> Self;
    /// The origin's error, if it is one.
    fn cause(&self) -> Option<Error>;
}

/// Is given each regular file and its path.
type Visitor<'a, E> = &'a mut dyn FnMut(&Path, &Attributes) -> Result<(), E>;

pub(crate) struct Walker {
    pub(super) names: Arc<Names>,
    pub(super) calls: Arc<Calls>,
    pub(super) queries: Arc<Queries>,
    pub(super) judge: Arc<Judge>,
    pub(super) browser: Arc<Browser>,
}

impl Walker {
    /// Takes in a sighting, and tells the cache above if that is news to it.
    pub(super) fn keep(
        &self,
        (folder, trust): (Inode, Trust),
        name: &OsStr,
        seen: Seen<Attributes>,
    ) -> Result<Kept<'_>> {
        let mut kept = self.names.with(|tables| {
            let nodes = &mut tables.catalog.nodes;
            let before =
                nodes.find_in(folder, name, &seen.value).and_then(|inode| nodes.get(inode).ok());
            let is_known = before.is_some_and(|node| {
                (node.parent, &*node.name, node.attributes.value.stamp())
                    == (folder, name, seen.value.stamp())
            });
            let inode = nodes.enter(folder, name, seen)?;
            nodes.hold(inode);
            if trust == Trust::Server && !is_known && nodes.get(folder)?.announced_at.is_some() {
                self.names.hint(Hint::Name(folder, name.to_owned()));
                nodes
                    .get(inode)?
                    .announced_at
                    .inspect(|_| self.names.hint(Hint::Attributes(inode)));
            }
            Ok::<_, Error>(Kept {
                names: &self.names,
                inode,
                attributes: nodes.get(inode)?.attributes.value,
            })
        })?;
        if self.names.lock().catalog.nodes.get(kept.inode)?.awaits_verdict {
            let about = (kept.inode, Patience::Firm);
            self.calls.wait(&self.judge, about, |judge, call| judge.await_verdict(call.inode))?;
            // Whichever file is open, this is the one that has the name.
            kept.attributes = seen.value;
        }
        Ok(kept)
    }

    pub fn find(&self, path: &Path, trust: Trust) -> Result<Kept<'_>> {
        self.calls.hear();
        if trust == Trust::Server {
            let about = (Inode::ROOT, Patience::Full);
            self.calls
                .wait(&self.browser, about, move |browser, call| browser.examine(call, trust))?;
        }
        let attributes = self.names.location(Inode::ROOT)?.attributes;
        let mut at = Kept { names: &self.names, inode: Inode::ROOT, attributes };
        for component in
            path.components().filter(|it| !matches!(it, Component::RootDir | Component::CurDir))
        {
            let Component::Normal(name) = component else { return Err(Error::Invalid) };
            let seen = self.queries.wait((at.inode, trust), Name(name.into()))?;
            let Some(found) = seen.value else {
                (trust == Trust::Server)
                    .then(|| self.names.hint(Hint::Name(at.inode, name.into())));
                return Err(Error::Origin(libc::ENOENT));
            };
            at = self.keep((at.inode, trust), name, seen.with(found))?;
        }
        Ok(at)
    }

    pub fn list(&self, folder: &Kept, trust: Trust) -> Result<Seen<Arc<Listing>>> {
        self.queries.wait((folder.inode, trust), Entries)
    }

    /// The one that is in memory, however old.
    pub fn last_listing(&self, folder: &Kept) -> Option<Arc<Listing>> {
        Some(self.names.lock().catalog.listing(folder.inode)?.seen.value)
    }

    /// Returns once other users' rights to a file are known, so that they can play it in an outage.
    pub fn learn_rights(&self, path: &Path) {
        if self.queries.serves_other_users
            && let Ok(file) = self.find(path, Trust::Cache)
        {
            wait(|done| learn_acls(&self.queries, file.inode, move || done(())));
        }
    }

    /// Visits the files at or under a path.
    pub fn walk<E: WalkError>(
        &self,
        path: &Path,
        trust: Trust,
        visit: Visitor<E>,
    ) -> Result<(), E> {
        let start = self.find(path, trust).map_err(|error| E::at(path.into(), error))?;
        self.descend(&start, trust, visit)
    }

    pub(super) fn descend<E: WalkError>(
        &self,
        at: &Kept,
        trust: Trust,
        visit: Visitor<E>,
    ) -> Result<(), E> {
        let Ok(path) = self.names.location(at.inode).map(|it| it.path) else { return Ok(()) };
        if !at.attributes.is_folder() {
            return if at.attributes.is_file() { visit(&path, &at.attributes) } else { Ok(()) };
        }
        let listing = self.list(at, trust);
        let listing = listing.map_err(|error| E::at(path.clone(), error))?;
        for listed in listing.value.entries.iter().filter(|listed| listed.known().is_some()) {
            let seen = if listed.examined { listing.clone() } else { listing.clone().expired() };
            // The error is a folder that is mounted inside itself.
            let Ok(entry) =
                self.keep((at.inode, trust), &listed.name, seen.with(listed.attributes))
            else {
                continue;
            };
            match self.descend(&entry, trust, visit) {
                // It has gone meanwhile, or is like lost+found.
                Err(error)
                    if matches!(
                        error.cause(),
                        Some(Error::Stale | Error::Origin(libc::EACCES))
                    ) => {}
                walked => walked?,
            }
        }
        match listing.value.entries.iter().find(|listed| !listed.examined && trust == Trust::Server)
        {
            Some(listed) => Err(E::at(path.join(&listed.name), Error::Origin(libc::EIO))),
            None => Ok(()),
        }
    }
}
