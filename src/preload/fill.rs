//! Stores parts of files on the SSD on purpose. It blocks.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use parking_lot::{Mutex, MutexGuard};

use super::held_heads::HeldHeads;
use super::progress::{Cause, Progress, Report};
use super::targets::{Target, Targets};
use crate::error::Error;
use crate::fs::{Calls, Comparer, Fs, Names, Trust, Walker};
use crate::origin::{OriginFile, Tree};
use crate::policy::ssd::{Holder, Refusal, Sponsor, Term};
use crate::policy::targets::Purpose;
use crate::read::{Pipeline, Prefetch, Source, may_be_arriving, read_cached};
use crate::ssd::{Array, Tier};
use crate::units::{Bytes, MIB};

/// A guess takes so many zeros in a row for where a download has got to.
const MOST_BLANK_BYTES: u64 = 32 * MIB;

/// Is told of each page, and may stop the fill.
type Reporter<'a> = &'a mut dyn FnMut(Result<u64, Refusal>) -> Result<(), Cause>;

pub(super) struct Filler {
    pub names: Arc<Names>,
    pub walker: Arc<Walker>,
    pub pipeline: Arc<Pipeline>,
    pub heads: HeldHeads,
    calls: Arc<Calls>,
    comparer: Arc<Comparer>,
    turn: Mutex<()>,
}

impl Filler {
    pub fn new(fs: &Fs, pipeline: &Arc<Pipeline>) -> Self {
        Self {
            names: Arc::clone(&fs.names),
            walker: Arc::clone(&fs.walker),
            pipeline: Arc::clone(pipeline),
            heads: HeldHeads::default(),
            calls: Arc::clone(&fs.calls),
            comparer: Arc::clone(&fs.comparer),
            turn: Mutex::default(),
        }
    }

    pub fn ssd(&self) -> &Array {
        &self.pipeline.cache.ssd
    }

    pub fn needed_ssd(&self) -> Result<&Array, Cause> {
        Some(self.ssd()).filter(|ssd| !ssd.is_empty()).ok_or(Cause::NoSsd)
    }

    /// Held by a command from its counting the room until it has used that.
    pub fn turn(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    /// Stores them, and returns once they are durable.
    pub fn store(
        &self,
        (targets, purpose): (&Targets, Purpose),
        report: Report,
    ) -> Result<Progress, Cause> {
        let ssd = self.ssd();
        let (files, bytes) = (targets.0.len() as u64, targets.missing(ssd));
        let mut progress = Progress { files, bytes, ..Progress::default() };
        self.heads.release(|_| true);
        let _holds = Vec::from_iter(
            targets.0.values().map(|it| ssd[it.disk].hold(it.cache_key, Holder::Warm)),
        );
        let mut left_out = 0;
        for target in targets.0.values() {
            if purpose == Purpose::Warm {
                ssd.tell(|policy, now| {
                    policy.opened(&target.cache_key);
                    policy.warmed(now, &target.cache_key);
                });
            }
            left_out += self.fill(&ssd[target.disk], target, &mut |stored| {
                progress.bytes_done += stored.map_err(|why| Cause::stopped(&progress, why))?;
                report(&progress).then_some(()).ok_or(Cause::Cancelled)
            })?;
            self.walker.learn_rights(&target.location.path);
            progress.files_done += 1;
        }
        self.pipeline.cache.peers.iter().for_each(|it| it.node.hurry());
        let mut used = (0..ssd.len()).filter(|&disk| targets.0.values().any(|it| it.disk == disk));
        let (is_durable, missing) = (used.all(|disk| ssd[disk].flush()), targets.missing(ssd));
        if left_out > 0 {
            let zeros = Bytes(left_out);
            tracing::info!(
                "{zeros} of zeros were not stored, as their files may still be arriving"
            );
        }
        if !is_durable || missing > left_out {
            progress.bytes_done = progress.bytes.saturating_sub(missing);
            return Err(Cause::stopped(&progress, Refusal::DiskError));
        }
        Ok(progress)
    }

    /// Fetches and stores the pages that this disk lacks. Returns how many bytes it has left out, because
    /// they are blank and the file may still be arriving.
    pub fn fill(&self, tier: &Tier, target: &Target, stored: Reporter) -> Result<u64, Cause> {
        if target.needs(tier).missing == 0 {
            return Ok(0);
        }
        self.noting_changes(target, self.try_to_fill(tier, target, stored))
    }

    /// Offers the disks these parts on a guess, until one is refused or `goes_on` says no. A page that
    /// RAM has is taken from there.
    pub fn guess(
        &self,
        (target, parts): (&Target, &[Range<u64>]),
        term: Term,
        goes_on: &dyn Fn() -> bool,
    ) -> Result<(), Cause> {
        let (Target { location, cache_key, .. }, started) = (target, Instant::now());
        let (cache, whole) = (&self.pipeline.cache, 0..location.attributes.size);
        let failed = |error| Cause::Origin(location.path.clone(), error);
        let source = self.noting_changes(target, self.open(target).map_err(failed))?;
        let opened = Instant::now();
        let store = |page: Range<u64>, data: &[u8]| {
            goes_on().then_some(()).ok_or(Cause::Cancelled)?;
            let offer =
                |it: &Arc<Tier>| it.offer(cache_key, page.start, data, Sponsor::Guess(term));
            let offered = cache.ssd.home(cache_key, &page).map_or(Ok(()), offer);
            if self.names.is_written_since(location, started)
                || cache.was_purged_since(cache_key, opened)
            {
                return Err(failed(Error::Stale));
            }
            offered.map_err(|why| Cause::stopped(&Progress::default(), why))
        };
        let missing = || {
            let pages = parts.iter().flat_map(|it| cache.geometry.pages(it));
            let pages = pages.map(|page| cache.geometry.clip(page, &whole));
            pages.filter(|page| cache.ssd.ask(|it, _| it.lacks(cache_key, page)).all(|it| it))
        };
        let store_all = || {
            cache.confirmed(cache_key);
            let in_ram = cache.ram_runs(cache_key);
            let in_ram = |page: &Range<u64>| in_ram.iter().any(|run| run.contains(&page.start));
            for page in missing().filter(in_ram) {
                let data = read_cached(&self.pipeline, cache_key, &page);
                data.map_or(Ok(()), |data| store(page, &data))?;
            }
            let mut run = Prefetch::new(&self.pipeline, source, missing()).map_err(failed)?;
            let mut blank_bytes = 0;
            let mut take = |offset: u64, data: &[u8], has_blanks: bool| {
                blank_bytes = if has_blanks { blank_bytes + data.len() as u64 } else { 0 };
                if has_blanks { Ok(()) } else { store(offset..offset + data.len() as u64, data) }?;
                Ok(blank_bytes < MOST_BLANK_BYTES)
            };
            while run.next(&mut take).map_err(failed)?.transpose()? == Some(true) {}
            Ok(())
        };
        self.noting_changes(target, store_all())
    }

    fn noting_changes<T>(&self, target: &Target, filled: Result<T, Cause>) -> Result<T, Cause> {
        if let Err(Cause::Origin(_, Error::Stale)) = filled {
            self.pipeline.cache.purge(&target.cache_key);
            let folder = self.walker.find(folder_of(target), Trust::Cache);
            folder.iter().for_each(|folder| self.names.mistrust(folder.inode));
        }
        filled
    }

    fn try_to_fill(&self, tier: &Tier, target: &Target, stored: Reporter) -> Result<u64, Cause> {
        let (Target { location, cache_key, .. }, started) = (target, Instant::now());
        let failed = |error| Cause::Origin(location.path.clone(), error);
        let source = self.open(target).map_err(failed)?;
        let opened = Instant::now();
        // This evicts any other version, so it waits for the origin's word.
        self.pipeline.cache.confirmed(cache_key);
        let (geometry, whole) = (self.pipeline.cache.geometry, 0..location.attributes.size);
        let ranges = target.ranges();
        let pages = ranges.iter().filter(|it| !it.is_empty()).flat_map(|it| geometry.pages(it));
        let pages = pages.map(|page| geometry.clip(page, &whole));
        let missing = pages.filter(|page| tier.decide(|policy, _| policy.lacks(cache_key, page)));
        let (mut run, mut left_out) =
            (Prefetch::new(&self.pipeline, source, missing).map_err(failed)?, 0);
        let mut store = |offset: u64, data: &[u8], has_blanks: bool| {
            if has_blanks {
                left_out += data.len() as u64;
                return Ok(());
            }
            let offered = tier.offer(cache_key, offset, data, Sponsor::Warm);
            if self.names.is_written_since(location, started)
                || self.pipeline.cache.was_purged_since(cache_key, opened)
            {
                return Err(failed(Error::Stale));
            }
            stored(offered.map(|()| data.len() as u64))
        };
        while run.next(&mut store).map_err(failed)?.transpose()?.is_some() {}
        Ok(left_out)
    }

    /// It fails if the file is no longer the version that the target names.
    fn open(&self, target: &Target) -> Result<Source, Error> {
        let (Target { location, cache_key, .. }, at) = (target, target.location.clone());
        let file = Arc::new(self.calls.call(move |tree: &Tree| {
            let found = tree.locate(&at)?;
            let is_same = found.attributes()?.stamp() == at.attributes.stamp();
            is_same.then(|| OriginFile::open(&found)).ok_or(Error::Stale)?
        })?);
        if self.comparer.is_needed(location) {
            let (comparer, at, file) =
                (Arc::clone(&self.comparer), location.clone(), Arc::clone(&file));
            self.calls.call(move |_| comparer.sample(&at, &file))?;
            if self.names.cache_key_at(&location.path, &location.attributes) != *cache_key {
                return Err(Error::Stale);
            }
        }
        let folder = self.walker.find(folder_of(target), Trust::Cache);
        let is_arriving = folder.is_ok_and(|it| {
            may_be_arriving(&location.attributes, &it.attributes, SystemTime::now())
        });
        Ok(Source::unowned(location.clone(), file, (*cache_key, is_arriving)))
    }
}

fn folder_of(target: &Target) -> &Path {
    target.location.path.parent().unwrap_or(Path::new(""))
}
