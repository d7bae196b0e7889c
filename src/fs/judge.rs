//! Looks at open files, and carries out the [`Verdict`] on each: the same bytes, more of them, or
//! others. Everything here blocks on the origin.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::calls::Calls;
use super::entry::Entry;
use super::handles::{Handles, next_standing};
use super::identify::{Finding, Identifier, change_between};
use super::names::Names;
use crate::catalog::{Hint, Inode, Naming, Seen, is_lasting};
use crate::error::{Error, Result};
use crate::origin::{Attributes, Filesystem, OriginFile};
use crate::policy::change::{Evidence, Phase, Stability, Verdict};
use crate::read::{Obstacle, Readers, Samples, Source, Standing};

pub(crate) struct Judge {
    pub(super) names: Arc<Names>,
    pub(super) calls: Arc<Calls>,
    pub(super) readers: Arc<Readers>,
    pub(super) handles: Arc<Handles>,
    pub(super) trusts_playing_titles: bool,
}

impl Judge {
    /// Clears the obstacle and returns the descriptor to go on with, or finds that this version is gone.
    pub fn repair(&self, source: &Arc<Source>, obstacle: Obstacle) -> Result<Arc<OriginFile>> {
        let origin = &self.calls.origin;
        let mut checked = source.repairing(origin);
        let at = Instant::now();
        let (identifier, is_detached) =
            (Identifier::new(&self.calls, source), source.is_detached());
        let finding = match (obstacle, source.live_file(origin)?) {
            (Obstacle::DirectIoRefused, Some(file)) if file.is_direct() && !is_detached => {
                let buffered = match source.phase() {
                    Phase::Written => OriginFile::open_buffered(file.held()),
                    _ => file.without_direct_io(),
                };
                let file = match buffered {
                    // SMB does not open a file again that is to be deleted at its close.
                    Err(Error::Origin(libc::ENOENT | libc::ESTALE)) => return Ok(file),
                    opened => Arc::new(opened?),
                };
                source.set_file(origin, Arc::clone(&file));
                return Ok(file);
            }
            (Obstacle::Outage(Error::Origin(libc::ESTALE)), _) | (_, None) if is_detached => {
                return Err(Error::Stale);
            }
            (Obstacle::NewStamp(seen), Some(_)) if is_detached && *checked < Some(seen) => {
                Finding::Detached
            }
            (_, Some(file)) if is_detached => return Ok(file),
            (_, None) => identifier.by_name()?,
            (Obstacle::Outage(error), Some(file)) => identifier.after_failure(file, error)?,
            (Obstacle::NewStamp(seen), Some(file)) if *checked < Some(seen) => {
                match identifier.by_descriptor(file) {
                    Err(error) if error.is_outage() => identifier.by_name()?,
                    found => found?,
                }
            }
            // Another fetch got here first.
            (_, Some(file)) => return Ok(file),
        };
        let file = self.act_on(source, finding, at)?;
        *checked = Some(at);
        source.checks.at.store(at);
        Ok(file)
    }

    /// Takes in what has become of the file.
    pub(super) fn catch_up(&self, source: &Arc<Source>) -> Result<()> {
        let file = self.repair(source, Obstacle::NewStamp(Instant::now()))?;
        if source.is_detached() { self.measure(source, &file) } else { Ok(()) }
    }

    /// The same, but a file that is served from the cache is not opened to see that it is as it was.
    pub(super) fn revalidate(&self, source: &Arc<Source>) -> Result<()> {
        let inode = source.inode;
        // A cloud mount has no file to read until a writer has closed it.
        let may_open = self.lacks_descriptor(source) && !self.names.lock().files.may_write(inode);
        if source.file()?.is_none() && !may_open {
            let at = Instant::now();
            let found =
                self.calls.locate(inode).and_then(|(held, _)| held.attributes_from_server());
            if let Some(value) = found.ok().filter(|it| source.vouches_for(it.stamp())) {
                source.checks.at.store(at);
                return self.names.with(|it| it.catalog.nodes.accept(inode, Seen { value, at }));
            } else if let Err(error) = found
                && error.is_outage()
            {
                return Err(error);
            }
        }
        self.catch_up(source)
    }

    /// On some origins only a descriptor can tell whether a file was changed or replaced. A long ttl
    /// asks for the origin to be left alone. This alone does not block.
    pub(super) fn lacks_descriptor(&self, source: &Source) -> bool {
        source.attributes().filesystem.goes_by_path()
            && !is_lasting(self.names.ttl)
            && source.phase() == Phase::Steady
            && matches!(source.file(), Ok(None))
    }

    /// Whether the ttl is no reason to look at it: it is being played, and the SSD has the rest. It
    /// does not block.
    pub(super) fn leaves_alone(&self, source: &Source) -> bool {
        let (at, size) = (source.playing_at.load(), source.title.size.0);
        self.trusts_playing_titles
            && at > 0
            && source.is_shareable()
            && self.names.cache.ssd.missing(&source.cache_key, &((at - 1)..size)) == 0
    }

    /// If the node has been seen with another stamp, has its handles find out what that means.
    pub(super) fn await_verdict(&self, inode: Inode) -> Result<()> {
        let tables = self.names.lock();
        let node = tables.catalog.nodes.get(inode)?;
        let stamp = Some(node.attributes.value.stamp()).filter(|_| !node.awaits_verdict);
        let sources = tables.files.in_use(inode).map(|(source, _)| source);
        let behind = sources
            .filter(|it| it.phase() != Phase::Written && Some(it.attributes().stamp()) != stamp);
        let behind = Vec::from_iter(behind.cloned());
        drop(tables);
        let outcomes = Vec::from_iter(behind.iter().map(|source| self.catch_up(source)));
        // Any other failure is a verdict, or the handle's own affair.
        outcomes.into_iter().find(|it| it.is_err_and(|error| error.is_outage())).unwrap_or(Ok(()))
    }

    /// Moves the handles on to a version that starts with nothing cached, if they have settled.
    /// With `is_outdated` it does so in any case.
    pub(super) fn start_afresh(&self, source: &Arc<Source>, is_outdated: bool) -> Result<()> {
        let _alone = source.repairing(&self.calls.origin);
        let mut stability = source.checks.stability.lock();
        if !is_outdated && !stability.has_settled(self.names.cache.clock.now()) {
            return Ok(());
        }
        *stability = Stability::AtRest;
        drop(stability);
        let seen = Seen { value: source.attributes(), at: source.checks.at.load() };
        match source.file()? {
            Some(file) if !source.above.is_lent.load() => self.supersede(source, &file, seen),
            _ => {
                self.retire_node(source);
                Ok(())
            }
        }
    }

    /// Acts on what was found at `at`. Returns the descriptor to go on with, or [`Error::Stale`] if
    /// there is none or the handles have moved on.
    fn act_on(
        &self,
        source: &Arc<Source>,
        finding: Finding,
        at: Instant,
    ) -> Result<Arc<OriginFile>> {
        let Finding::Found(file, new, place) = finding else { return self.detach(source) };
        let (heard, seen) = (source.checks.writes_heard.load(), Seen { value: new, at });
        // A move accounts for one change of the ctime, and not for those after it.
        let change = change_between(&source.attributes(), &new, source.place() != place);
        let (samples, now) = (source.samples.lock().clone(), self.names.cache.clock.now());
        // Samba holds the times of an open file still, whatever is written to it on the server.
        let is_mute = new.filesystem == Filesystem::Smb
            && change.is_harmless()
            && source.phase() == Phase::Steady;
        let head = Some(samples.head()).filter(|head| is_mute && head.is_begun());
        let evidence = Evidence {
            change,
            phase: source.phase(),
            has_sign_of_write: heard > 0 || head.is_some_and(|it| it.are_in(&file) == Ok(false)),
            is_lent: source.above.is_lent.load(),
        };
        let has_samples = evidence.needs_samples() && samples.are_in(&file)?;
        let verdict = source.checks.stability.lock().judge(now, evidence, has_samples);
        match verdict {
            Verdict::Same | Verdict::Uncached => {}
            Verdict::Appended => _ = source.enter(Phase::Grown),
            Verdict::NewVersion => self.supersede(source, &file, seen)?,
            Verdict::LeftBehind => {
                source.enter(Phase::Gone);
                self.retire_node(source);
            }
        }
        let is_rewritten = matches!(verdict, Verdict::NewVersion | Verdict::Uncached);
        if is_rewritten && evidence.was_written() {
            // With the same stamp, the next open would find these pages again.
            self.names.cache.purge(&source.cache_key);
        }
        source.file()?;
        source.set_file(&self.calls.origin, Arc::clone(&file));
        self.names.with(|tables| {
            is_rewritten.then(|| self.stop_caching(source));
            source.accept(new, place);
            let _ = source.checks.writes_heard.fetch_update(|count| count.checked_sub(heard));
            // The node is gone if the last handle closed while read-ahead was in flight.
            let _ = tables.catalog.nodes.accept_from_descriptor(source.inode, seen);
            is_rewritten.then(|| self.names.hint(Hint::Content(source.inode)));
        });
        Ok(file)
    }

    /// It has no stamp from now on, so its first bytes stand in for one. It may only have been renamed,
    /// and still be written to.
    fn detach(&self, source: &Arc<Source>) -> Result<Arc<OriginFile>> {
        source.standing.store(Standing::Detached);
        self.retire_node(source);
        let (file, head) = (source.file()?.ok_or(Error::Stale)?, source.samples.lock().head());
        if !file.filesystem.reads_by_path() && head.is_begun() && head.are_in(&file) == Ok(false) {
            *source.samples.lock() = Samples::default();
            self.names.with(|_| self.stop_caching(source));
        }
        Ok(file)
    }

    fn stop_caching(&self, source: &Arc<Source>) {
        // No reader may get a new byte before the cache above knows, nor put an old one back after.
        self.names.hint(Hint::Content(source.inode));
        if source.phase().is_cached() {
            source.enter(Phase::Changing);
            self.readers.of(source).for_each(|handle| self.readers.restart(handle));
            self.names.cache.retire(source.title.key);
        }
    }

    /// Its name gets a node of its own, with other pages and another size in the cache above.
    fn retire_node(&self, source: &Arc<Source>) {
        self.names.with(|tables| {
            if tables.files.in_use(source.inode).any(|(it, _)| Arc::ptr_eq(it, source)) {
                let nodes = &mut tables.catalog.nodes;
                nodes.unname(source.inode, Naming::Retired);
                nodes.get_mut(source.inode).into_iter().for_each(|it| it.awaits_verdict = false);
            }
        });
    }

    /// Moves the handles on to the version that was `seen`.
    fn supersede(
        &self,
        source: &Arc<Source>,
        file: &Arc<OriginFile>,
        seen: Seen<Attributes>,
    ) -> Result<()> {
        // With this the new version can tell an append from another overwrite.
        let head = Samples::of_head(file)?;
        let (inode, is_longer) = (source.inode, seen.value.size > source.attributes().size);
        let is_settled = *source.checks.stability.lock() == Stability::AtRest;
        self.names.with(|tables| {
            let (_moving, mut samples) = (source.checks.moving.lock(), source.samples.lock());
            if source.above.is_lent.load() || !source.enter(Phase::Superseded) {
                return;
            }
            let is_unread = !std::mem::replace(&mut *samples, head).is_begun();
            drop(samples);
            self.names.hint(Hint::Content(inode));
            source.replace_file(Arc::clone(file));
            let _ = tables.catalog.nodes.accept_from_descriptor(inode, seen);
            let (generation, attributes) = (source.generation, seen.value);
            let new = Entry { inode, generation, attributes, ttl: Duration::ZERO };
            let standing = if is_settled { next_standing(source) } else { Standing::Private };
            for handle in self.readers.of(source) {
                self.handles.move_on(tables, (handle, source), &new, standing);
            }
            self.names.hint(Hint::Content(inode));
            (is_unread && is_longer).then(|| self.names.hint(Hint::Size(inode, seen.value.size)));
        });
        Ok(())
    }

    /// Takes in what has been appended to a detached file.
    fn measure(&self, source: &Source, file: &OriginFile) -> Result<()> {
        let (old, at) = (source.attributes(), Instant::now());
        if let Some(size) = file.longer_size(old.size)? {
            let seen = Seen { value: Attributes { size, ..old }, at };
            source.phase().is_cached().then(|| source.enter(Phase::Grown));
            source.accept(seen.value, source.place());
            let _ =
                self.names.with(|it| it.catalog.nodes.accept_from_descriptor(source.inode, seen));
        }
        Ok(())
    }
}
