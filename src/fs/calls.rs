//! Calls on the origin about a node: finding its file, and learning from a failure to.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{RwLock, RwLockReadGuard};

use super::changes::Changes;
use super::moved::follow_folder;
use super::names::Names;
use crate::catalog::{Inode, Naming, Node, Seen};
use crate::error::{Error, Result};
use crate::origin::{self, Held, Location, Origin, Tree};
use crate::policy::health::{Patience, Scope};
use crate::threads::wait;

/// How long a call that finds its file gone waits to learn of a rename.
const RENAME_WAIT: Duration = Duration::from_secs(2);

/// A call that is under way.
pub(super) struct Call<'a> {
    pub inode: Inode,
    call: &'a origin::Call,
}

impl Deref for Call<'_> {
    type Target = origin::Call;

    fn deref(&self) -> &origin::Call {
        self.call
    }
}

impl Call<'_> {
    /// Something that it found.
    pub fn saw<T>(&self, value: T) -> Seen<T> {
        Seen { value, at: self.started }
    }
}

pub(crate) struct Calls {
    pub(super) names: Arc<Names>,
    pub(super) origin: Arc<Origin>,
    changes: Arc<Changes>,
    /// Shared by the renames that the origin may have made and the catalog has not.
    renaming: RwLock<()>,
}

impl Calls {
    pub(super) fn new(names: Arc<Names>, origin: Arc<Origin>, changes: Arc<Changes>) -> Self {
        Self { names, origin, changes, renaming: RwLock::default() }
    }

    /// Acts on what inotify has to tell. Call it with no lock held.
    pub(super) fn hear(&self) {
        self.changes.hear();
    }

    /// Hold it from before a rename in the origin until the catalog has that.
    pub(super) fn renaming(&self) -> RwLockReadGuard<'_, ()> {
        self.renaming.read()
    }

    /// Makes a call about `inode`, as [`Origin::ask`] does. Both callbacks are given `part`.
    pub(super) fn ask<P: Send + Sync + 'static, T: 'static>(
        self: &Arc<Self>,
        part: &Arc<P>,
        (inode, patience): (Inode, Patience),
        mut work: impl FnMut(&Arc<P>, &Call) -> Result<T> + Send + 'static,
        done: impl FnOnce(&Arc<P>, Result<T>) + Send + 'static,
    ) {
        let scope_of = |node: &Node| {
            let file = &node.attributes.value;
            Scope {
                folder: if file.is_folder() { inode } else { node.parent }.0,
                device: file.id.device,
            }
        };
        let scope = self.names.lock().catalog.nodes.get(inode).map(scope_of);
        let scope = scope.unwrap_or(Scope { folder: inode.0, device: 0 });
        let (this, worker, part) = (Arc::clone(self), Arc::clone(part), Arc::clone(part));
        let work = move |call: &origin::Call| {
            this.hear();
            let result = work(&worker, &Call { inode, call }).map_err(|it| this.explain(inode, it));
            if let Err(Error::Stale) = result {
                this.origin.health.check_identity();
                this.missed(inode);
            }
            result
        };
        self.origin.ask((scope, patience), work, move |result| done(&part, result));
    }

    /// Makes such a call, and waits for it.
    pub(super) fn wait<P: Send + Sync + 'static, T: Send + 'static>(
        self: &Arc<Self>,
        part: &Arc<P>,
        about: (Inode, Patience),
        work: impl FnMut(&Arc<P>, &Call) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        wait(|done| self.ask(part, about, work, |_, result| done(result)))
    }

    /// The same for one that concerns no node.
    pub fn call<T: Send + 'static>(
        self: &Arc<Self>,
        mut work: impl FnMut(&Tree) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.wait(&self.origin.tree, (Inode::ROOT, Patience::Full), move |tree, _| work(tree))
    }

    /// Finds a node's file in the origin. One that has lost its name is reached through a handle.
    pub(super) fn locate(&self, inode: Inode) -> Result<(Held, Location)> {
        let by_name = || {
            let nodes = &self.names.lock().catalog.nodes;
            Ok((nodes.location(inode)?, nodes.get(inode)?.naming))
        };
        let ((location, naming), tree) = (by_name()?, &self.origin.tree);
        if matches!(naming, Naming::Named | Naming::Lost) {
            match tree.locate(&location) {
                Err(Error::Stale) => {}
                found => return found.map(|held| (held, location)),
            }
        }
        if naming == Naming::Named {
            drop(self.renaming.try_write_for(RENAME_WAIT));
        }
        match by_name()? {
            (now, Naming::Named) if now.path != location.path => Ok((tree.locate(&now)?, now)),
            (now, Naming::Lost | Naming::Removed) => {
                let open = self.names.lock().files.descriptor_of(inode);
                Ok((open.ok_or(Error::Stale)??, now))
            }
            _ => Err(Error::Stale),
        }
    }

    /// The outage, if one lies behind an error that seems to be a single file's.
    pub(super) fn explain(&self, inode: Inode, error: Error) -> Error {
        let Ok(Location { path, attributes, .. }) = self.names.location(inode) else {
            return error;
        };
        let is_telling = matches!(error, Error::Stale | Error::Origin(libc::ESTALE));
        let is_shared = is_telling && attributes.filesystem.is_remote();
        match is_shared.then(|| self.origin.tree.check_shared(&path)) {
            Some(Err(outage)) if outage.is_outage() => outage,
            _ if is_telling => Error::Stale,
            _ => error,
        }
    }

    /// A call has not found its node's file where it was.
    fn missed(&self, inode: Inode) {
        let tables = self.names.lock();
        let nodes = &tables.catalog.nodes;
        let is_folder =
            |node: &Node| node.attributes.value.is_folder() && node.naming != Naming::Removed;
        let is_worth_a_search = nodes.get(inode).is_ok_and(is_folder) && !nodes.is_missed(inode);
        drop(tables);
        if is_worth_a_search {
            let _ = follow_folder(&self.names, &self.origin.tree, inode);
        }
        self.names.with(|tables| tables.catalog.nodes.invalidate(inode));
    }
}
