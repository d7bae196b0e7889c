//! Lists a folder that has changed again once it has come to rest, while its disk is still awake.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::lookups::Space;
use super::names::REST;
use super::query::Trust;
use super::walk::Walker;
use crate::catalog::{Inode, is_lasting};
use crate::error::Result;
use crate::threads::{Signal, Timer, Workers};

/// Under a short ttl a listing is only for outages, and a longer one is not worth the calls.
const MOST_RELISTED: usize = 10_000;

pub(crate) struct Settler {
    walker: Arc<Walker>,
    timer: Arc<Timer>,
    chores: Workers,
    /// These folders have changed and come to rest. No lock is held.
    pub settled: Signal<Vec<PathBuf>>,
}

impl Settler {
    pub(super) fn new(walker: Arc<Walker>, timer: Arc<Timer>, chores: Workers) -> Arc<Self> {
        let this = Arc::new(Self { walker, timer, chores, settled: Signal::default() });
        this.walker.names.unsettled.listen(&this, |this, ()| this.look_after(REST));
        this
    }

    fn look_after(self: &Arc<Self>, delay: Duration) {
        self.timer.later(self, delay, |this| this.chores.run_with(this, Self::look));
    }

    fn look(self: &Arc<Self>) {
        let mut tables = self.walker.names.lock();
        let at_rest = tables.unsettled.extract_if(|_, due| *due <= Instant::now());
        let mut folders: Vec<PathBuf> = at_rest.map(|(path, _)| path).collect();
        drop(tables);
        // A folder's own attributes come from the one above, which so goes first.
        folders.sort_unstable();
        for path in &folders {
            // One that has gone, or is away, is asked about when it is next wanted.
            let _ = self.list_again(path);
        }
        if !folders.is_empty() {
            self.walker.queries.consult((Inode::ROOT, Trust::Cache), Space, drop);
            self.settled.emit(&folders);
        }
        let mut tables = self.walker.names.lock();
        tables.is_settling = !tables.unsettled.is_empty();
        if tables.is_settling {
            self.look_after(REST / 4);
        }
    }

    fn list_again(&self, path: &Path) -> Result<()> {
        let Walker { names, calls, .. } = &*self.walker;
        if calls.origin.health.is_away() {
            return Ok(());
        }
        let folder = self.walker.find(path, Trust::Server)?;
        let known = self.walker.list(&folder, Trust::Memory);
        let is_worth_it =
            is_lasting(names.ttl) || known.is_ok_and(|it| it.value.entries.len() <= MOST_RELISTED);
        if is_worth_it && folder.attributes.is_folder() {
            self.walker.list(&folder, Trust::Server)?;
        }
        Ok(())
    }
}
