//! Goes through the library by path, for commands and chores. It blocks, and follows no symlink.

use std::ffi::OsStr;
use std::path::{Component, Path};
use std::sync::Arc;

use super::ask::{Call, Patience, wait};
use super::query::{Entries, Name, Trust};
use super::revalidate::await_verdict;
use super::upkeep::Cause;
use super::{Hint, Shared};
use crate::catalog::{Inode, Seen};
use crate::error::{Error, Result};
use crate::origin::Attributes;

/// A node that is kept for as long as this is.
pub(super) struct Kept<'a> {
    shared: &'a Shared,
    pub inode: Inode,
    pub attributes: Attributes,
}

impl Drop for Kept<'_> {
    fn drop(&mut self) {
        self.shared.names.lock().catalog.nodes.forget(self.inode, 1);
    }
}

/// Is given each regular file and its path.
pub(super) type Visitor<'a> = &'a mut dyn FnMut(&Path, &Attributes) -> Result<(), Cause>;

impl Shared {
    /// Takes in a sighting, and tells the cache above if that is news to it.
    pub(super) fn keep(
        self: &Arc<Self>,
        (folder, trust): (Inode, Trust),
        name: &OsStr,
        seen: Seen<Attributes>,
    ) -> Result<Kept<'_>> {
        let mut kept = self.with_names(|names| {
            let nodes = &mut names.catalog.nodes;
            let before =
                nodes.find_in(folder, name, &seen.value).and_then(|inode| nodes.get(inode).ok());
            let is_known = before.is_some_and(|node| {
                (node.parent, &*node.name, node.attributes.value.stamp())
                    == (folder, name, seen.value.stamp())
            });
            let inode = nodes.enter(folder, name, seen)?;
            nodes.hold(inode);
            if trust == Trust::Server && !is_known && nodes.get(folder)?.announced_at.is_some() {
                (self.hints)(Hint::Name(folder, name.to_owned()));
                nodes.get(inode)?.announced_at.inspect(|_| (self.hints)(Hint::Attributes(inode)));
            }
            Ok::<_, Error>(Kept {
                shared: self,
                inode,
                attributes: nodes.get(inode)?.attributes.value,
            })
        })?;
        if self.names.lock().catalog.nodes.get(kept.inode)?.awaits_verdict {
            let judge = |shared: &Arc<Self>, call: &Call| await_verdict(shared, call.inode);
            wait(|done| self.ask((kept.inode, Patience::Firm), judge, |_, it| done(it)))?;
            // Whichever file is open, this is the one that has the name.
            kept.attributes = seen.value;
        }
        Ok(kept)
    }

    pub(super) fn find(self: &Arc<Self>, path: &Path, trust: Trust) -> Result<Kept<'_>> {
        self.hear();
        if trust == Trust::Server {
            let examine = move |shared: &Arc<Self>, call: &Call| shared.examine(call, trust);
            wait(|done| self.ask((Inode::ROOT, Patience::Full), examine, |_, it| done(it)))?;
        }
        let attributes = self.location(Inode::ROOT)?.attributes;
        let mut at = Kept { shared: self, inode: Inode::ROOT, attributes };
        for component in
            path.components().filter(|it| !matches!(it, Component::RootDir | Component::CurDir))
        {
            let Component::Normal(name) = component else { return Err(Error::Invalid) };
            let seen =
                wait(|done| self.consult((at.inode, trust), Name(name.into()), |_, it| done(it)))?;
            let Some(found) = seen.value else {
                (trust == Trust::Server).then(|| (self.hints)(Hint::Name(at.inode, name.into())));
                return Err(Error::Origin(libc::ENOENT));
            };
            at = self.keep((at.inode, trust), name, seen.with(found))?;
        }
        Ok(at)
    }

    /// Visits the files at or under a path.
    pub(super) fn walk(
        self: &Arc<Self>,
        path: &Path,
        trust: Trust,
        visit: Visitor,
    ) -> Result<(), Cause> {
        let start = self.find(path, trust).map_err(|error| Cause::Origin(path.into(), error))?;
        self.descend(&start, trust, visit)
    }

    pub(super) fn descend(
        self: &Arc<Self>,
        at: &Kept,
        trust: Trust,
        visit: Visitor,
    ) -> Result<(), Cause> {
        let Ok(path) = self.location(at.inode).map(|it| it.path) else { return Ok(()) };
        if !at.attributes.is_folder() {
            return if at.attributes.is_file() { visit(&path, &at.attributes) } else { Ok(()) };
        }
        let listing = wait(|done| self.consult((at.inode, trust), Entries, |_, it| done(it)));
        let listing = listing.map_err(|error| Cause::Origin(path.clone(), error))?;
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
                Err(Cause::Origin(_, Error::Stale | Error::Origin(libc::EACCES))) => {}
                walked => walked?,
            }
        }
        match listing.value.entries.iter().find(|listed| !listed.examined && trust == Trust::Server)
        {
            Some(listed) => Err(Cause::Origin(path.join(&listed.name), Error::Origin(libc::EIO))),
            None => Ok(()),
        }
    }
}
