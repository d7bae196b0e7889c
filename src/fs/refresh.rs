//! Checks a tree with the origin's server, whatever the ttl. It blocks.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::compare::Comparer;
use super::lookups::Space;
use super::query::Trust;
use super::walk::{WalkError, Walker};
use crate::catalog::{Hint, Inode};
use crate::error::Error;
use crate::origin::Location;

pub(crate) struct Refresher {
    pub(super) walker: Arc<Walker>,
    pub(super) comparer: Arc<Comparer>,
}

impl Refresher {
    /// `step` is told how many more files are done, and may stop it.
    pub fn refresh<E: WalkError>(
        &self,
        path: &Path,
        mut step: impl FnMut(u64) -> Result<(), E>,
    ) -> Result<(), E> {
        let Walker { names, calls, queries, .. } = &*self.walker;
        if path == Path::new("") {
            calls.call(|tree| tree.root.accept()).map_err(|error| E::at(path.into(), error))?;
            queries.consult((Inode::ROOT, Trust::Server), Space, drop);
        }
        let started = Instant::now();
        let start = match self.walker.find(path, Trust::Server) {
            Err(Error::Origin(libc::ENOENT)) => return Ok(()),
            found => found.map_err(|error| E::at(path.into(), error))?,
        };
        let walked = self.walker.descend(&start, Trust::Server, &mut |path, file| {
            if file.has_weak_stamp() {
                let compared = self.comparer.all(Location::new(path, *file), || step(0).is_ok());
                compared.map_err(|error| E::at(path.into(), error))?;
            }
            step(1)
        });
        names.hint(Hint::Attributes(start.inode));
        if start.attributes.is_folder() && walked.is_ok() {
            // What the walk has not met has gone.
            let nodes = &mut names.lock().catalog.nodes;
            let unmet = nodes.beneath(start.inode).filter(|(_, node)| node.attributes.at < started);
            let unmet = unmet.map(|(inode, it)| (inode, it.parent, it.name.to_os_string()));
            for (inode, folder, name) in Vec::from_iter(unmet) {
                nodes.invalidate_alone(inode);
                names.hint(Hint::Name(folder, name));
                names.hint(Hint::Attributes(inode));
            }
        }
        walked
    }
}
