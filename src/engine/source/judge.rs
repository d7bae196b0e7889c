//! What a new stamp means for those who have the file open: the same bytes, more of them, or others.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::identify::Finding;
use super::{Phase, Source, Standing};
use crate::catalog::{Naming, Seen};
use crate::engine::browse::Entry;
use crate::engine::samples::Samples;
use crate::engine::{Hint, Shared};
use crate::error::{Error, Result};
use crate::fs::{Change, Course, Stability};
use crate::origin::{Attributes, OriginFile};

impl Source {
    /// Acts on what was found at `at`. Returns the descriptor to go on with, or [`Error::Stale`] if
    /// there is none or the handles have moved on. Blocks on the origin.
    pub(super) fn judge(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        finding: Finding,
        at: Instant,
    ) -> Result<Arc<OriginFile>> {
        let Finding::Found(file, new, place) = finding else { return self.detach(shared) };
        // A recording's writes are heard of after its growth has been seen.
        let heard = self.writes_heard.load();
        let was_written = heard > 0 && self.phase() != Phase::Grown;
        // A move accounts for one change of the ctime, and not for those after it.
        let (seen, moved) = (Seen { value: new, at }, self.place() != place);
        let (samples, now) = (self.samples.lock().clone(), shared.now().0);
        let mut is_rewritten = false;
        let change = match Change::between(&self.attributes(), &new, moved) {
            Change::None | Change::Metadata if was_written => Change::Content,
            change => change,
        };
        match change {
            _ if self.phase() == Phase::Written => {}
            Change::None | Change::Metadata => {}
            _ if self.is_lent.load() => {
                self.enter(Phase::Gone);
                self.retire_node(shared);
            }
            Change::Longer if self.phase().is_cached() && samples.are_in(&file)? => {
                self.stability.lock().appended(now);
                self.enter(Phase::Grown);
            }
            _ => {
                let course = self.stability.lock().rewritten(now);
                if course == Course::NewVersion && self.phase().is_cached() {
                    self.supersede(shared, &file, seen)?;
                }
                // With the same stamp, the next open would find these pages again.
                was_written.then(|| shared.purge(&self.cache_key));
                is_rewritten = true;
            }
        }
        self.file()?;
        self.set_file(shared, Arc::clone(&file));
        shared.with_names(|names| {
            is_rewritten.then(|| self.stop_caching(shared));
            self.accept(new, place);
            let _ = self.writes_heard.fetch_update(|count| count.checked_sub(heard));
            // The node is gone if the last handle closed while read-ahead was in flight.
            let _ = names.catalog.nodes.accept_from_descriptor(self.inode, seen);
            is_rewritten.then(|| (shared.hints)(Hint::Content(self.inode)));
        });
        Ok(file)
    }

    /// It has no stamp from now on, so its first bytes stand in for one. It may only have been renamed,
    /// and still be written to.
    fn detach(self: &Arc<Self>, shared: &Shared) -> Result<Arc<OriginFile>> {
        self.standing.store(Standing::Detached);
        self.retire_node(shared);
        let (file, head) = (self.file()?.ok_or(Error::Stale)?, self.samples.lock().head());
        if !file.filesystem.reads_by_path() && head.is_begun() && head.are_in(&file) == Ok(false) {
            *self.samples.lock() = Samples::default();
            shared.with_names(|_| self.stop_caching(shared));
        }
        Ok(file)
    }

    fn stop_caching(self: &Arc<Self>, shared: &Shared) {
        // No reader may get a new byte before the cache above knows, nor put an old one back after.
        (shared.hints)(Hint::Content(self.inode));
        if self.phase().is_cached() {
            self.enter(Phase::Changing);
            let mut cache = shared.cache.lock();
            cache.handles_of(self).into_iter().for_each(|it| cache.end_stream(shared.now(), it));
            cache.tiers.ram.retire(self.title.key);
        }
    }

    /// Its name gets a node of its own, with other pages and another size in the cache above.
    fn retire_node(&self, shared: &Shared) {
        shared.with_names(|names| {
            if names.files.in_use(self.inode).any(|(it, _)| std::ptr::eq(&**it, self)) {
                names.catalog.nodes.unname(self.inode, Naming::Retired);
                names
                    .catalog
                    .nodes
                    .get_mut(self.inode)
                    .into_iter()
                    .for_each(|it| it.awaits_verdict = false);
            }
        });
    }

    /// Moves the handles on to a version that starts with nothing cached, if they have settled.
    /// With `is_outdated` it does so in any case. Blocks on the origin.
    pub fn start_afresh(self: &Arc<Self>, shared: &Arc<Shared>, is_outdated: bool) -> Result<()> {
        let _alone = self.repairing(shared);
        let mut stability = self.stability.lock();
        if !is_outdated && !stability.has_settled(shared.now().0) {
            return Ok(());
        }
        *stability = Stability::AtRest;
        drop(stability);
        let seen = Seen { value: self.attributes(), at: self.checked_at.load() };
        match self.file()? {
            Some(file) if !self.is_lent.load() => self.supersede(shared, &file, seen),
            _ => {
                self.retire_node(shared);
                Ok(())
            }
        }
    }

    /// Moves the handles on to the version that was `seen`.
    fn supersede(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        file: &Arc<OriginFile>,
        seen: Seen<Attributes>,
    ) -> Result<()> {
        // With this the new version can tell an append from another overwrite.
        let head = Samples::of_head(file)?;
        let (inode, is_longer) = (self.inode, seen.value.size > self.attributes().size);
        let is_settled = *self.stability.lock() == Stability::AtRest;
        shared.with_names(|names| {
            let mut samples = self.samples.lock();
            if self.is_lent.load() || !self.enter(Phase::Superseded) {
                return;
            }
            let is_unread = !std::mem::replace(&mut *samples, head).is_begun();
            drop(samples);
            (shared.hints)(Hint::Content(inode));
            self.state.lock().file = Some(Arc::clone(file));
            let _ = names.catalog.nodes.accept_from_descriptor(inode, seen);
            let new = Entry {
                inode,
                generation: self.generation,
                attributes: seen.value,
                ttl: Duration::ZERO,
            };
            let standing = if is_settled { self.standing_of_heir() } else { Standing::Private };
            let handles = shared.cache.lock().handles_of(self);
            handles
                .into_iter()
                .for_each(|it| shared.move_handle(names, (it, self), &new, standing));
            (shared.hints)(Hint::Content(inode));
            (is_unread && is_longer).then(|| (shared.hints)(Hint::Size(inode, seen.value.size)));
        });
        Ok(())
    }

    /// Where only samples tell that its descriptor reads the file that has the name, those bytes are
    /// not to be stored under the name.
    pub fn standing_of_heir(&self) -> Standing {
        let filesystem = self.attributes().filesystem;
        match self.standing.load() {
            Standing::Detached => Standing::Detached,
            _ if filesystem.goes_by_path() && !filesystem.reads_by_path() => Standing::Private,
            _ => Standing::Confirmed,
        }
    }

    /// Takes in what has been appended to a detached file.
    pub(super) fn measure(&self, shared: &Shared, file: &OriginFile) -> Result<()> {
        let (old, at) = (self.attributes(), Instant::now());
        if let Some(size) = file.longer_size(old.size)? {
            let value = Attributes { size, ..old };
            self.phase().is_cached().then(|| self.enter(Phase::Grown));
            self.accept(value, self.place());
            let _ = shared.with_names(|names| {
                names.catalog.nodes.accept_from_descriptor(self.inode, Seen { value, at })
            });
        }
        Ok(())
    }
}
