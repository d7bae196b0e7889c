//! Opens a cache directory: reads the ledger and the index, and starts the two threads.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Once};

use crossbeam::channel::{bounded, unbounded};
use lru::LruCache;
use parking_lot::Mutex;

use super::accounts::{Accounts, Meter};
use super::directory::Directory;
use super::health::Health;
use super::index::{Contents, INDEX_LOST, Index, PAGE_BYTES, check_header, is_damage};
use super::ledger::{Clock, Ledger};
use super::load::Load;
use super::metadata::{MetadataDb, MetadataFile};
use super::sums::{SECTOR, SUM_BYTES};
use super::sweep::Sweep;
use super::writer::Writer;
use super::{CacheError, SsdConfig, Tier, committer};
use crate::buffer::Arena;
use crate::policy::budget::Budget;
use crate::policy::ssd::Ssd;
use crate::policy::{Frame, Geometry};
use crate::threads::{Timer, Workers, spawn};
use crate::units::MIB;

/// Pages on their way to the SSD are copied here, so a stuck disk holds none of the RAM tier.
const STAGING_BYTES: u64 = 24 * MIB;
/// Each has a descriptor and a mapping.
const MOST_REGIONS: NonZeroUsize = NonZeroUsize::new(128).unwrap();
const MOST_FATES: NonZeroUsize = NonZeroUsize::new(8192).unwrap();
const READ_THREADS: usize = 8;

impl Tier {
    pub(super) fn start(
        config: &SsdConfig,
        pages: Geometry,
        has_siblings: bool,
    ) -> Result<Arc<Self>, CacheError> {
        let page = pages.page_bytes();
        config.check(page)?;
        let directory = Directory::claim(&config.directory)?;
        let is_header_damaged = check_header(&directory.index())?;
        let ledger = Ledger(directory.ledger());
        let last = ledger.read()?;
        let shape =
            config.shape(last.as_ref().map(|last| last.shape), page, directory.free_bytes()?)?;
        let (settings, most_index_bytes) = config.divide(shape);
        let health = Health::default();

        let clock = Clock::resume(last.as_ref().map(|last| &last.clock));
        let now = clock.now();
        let spending = last.as_ref().map(|last| last.spending.clone()).unwrap_or_default();
        let mut budget = Budget::new(config.write_budget.bytes(shape.size), shape.size, spending);
        let was_used = directory.was_used();
        match &last {
            Some(last) => drop(budget.charge(now, last.lease)),
            None if was_used => {
                health.record_error(
                    "the ledger was damaged, so today's budget counts as spent".into(),
                );
                budget.exhaust(now);
            }
            None => {}
        }

        let mut index = Index::new(directory.index(), most_index_bytes);
        let loaded = match (!is_header_damaged).then(|| index.load(settings.layout, now.seconds()))
        {
            Some(Err(error)) if is_damage(&error) => None,
            loaded => loaded.transpose().map_err(std::io::Error::other)?,
        };
        let Contents { titles, lessons, strays } = loaded.unwrap_or_else(|| {
            health.damage_found(INDEX_LOST);
            index.discard();
            Contents::default()
        });
        let indexed: u64 =
            titles.values().flat_map(|title| &title.segments).map(|s| u64::from(s.charge)).sum();
        let is_exact = last.as_ref().is_some_and(|last| last.closed_with == Some(indexed));
        let stored = titles.iter().filter(|(_, title)| !title.segments.is_empty());
        let sweep = (was_used && !is_exact)
            .then(|| Sweep(stored.map(|(&name, title)| (title.file, name)).collect()));
        let mut policy = Ssd::new(now, settings, budget, (titles, lessons));
        if strays.len() > 0 {
            policy.put_back(&strays);
        }

        let mut metadata = MetadataFile::new(directory.metadata());
        if metadata.len() > shape.size / super::metadata_store::SIZE_DIVISOR {
            metadata.discard();
        }
        policy.set_aside(now, metadata.len());

        let frames = (STAGING_BYTES / page).max(2) as u32;
        let free_frames = bounded(frames as usize);
        (0..frames).for_each(|frame| free_frames.0.send(Frame(frame)).expect("room for each"));
        let ((tasks, task_queue), (commit_requests, commit_queue)) = (unbounded(), unbounded());
        let serial = last.as_ref().map_or(0, |last| last.serial);
        let tier = Arc::new(Self {
            layout: settings.layout,
            size: shape.size,
            policy_name: config.policy.clone(),
            most_index_bytes,
            sums_pages: (SUM_BYTES * shape.segment_bytes / SECTOR).div_ceil(PAGE_BYTES),
            directory,
            clock,
            health,
            load: Load::new(config.bandwidth, has_siblings),
            listener: Default::default(),
            policy: Mutex::new(policy),
            accounts: Mutex::new(Accounts { ledger, shape, serial, covered: None }),
            index: Mutex::new(index),
            metadata: MetadataDb { queue: Mutex::default(), file: Mutex::new(metadata) },
            fates: Mutex::new(LruCache::new(MOST_FATES)),
            sums: Mutex::default(),
            regions: Mutex::new(LruCache::new(MOST_REGIONS)),
            staging: Arena::new(frames, page as usize)?,
            free_frames,
            tasks,
            commit_requests: commit_requests.clone(),
            readers: Workers::new("ssd-read", READ_THREADS),
            timer: Timer::start()?,
            written: AtomicU64::new(0),
            is_congested: AtomicBool::new(false),
            is_commit_requested: AtomicBool::new(false),
            is_tidy: AtomicBool::new(false),
            is_committing: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
            closing: Once::new(),
        });
        // The ledger comes first: a directory that is set up and has none counts as spent.
        let recorded =
            if last.is_some_and(|last| last.shape == shape) { Ok(()) } else { tier.record_shape() };
        let (set_up, written) =
            Meter::of_this_thread().measure(|| recorded.and_then(|()| tier.directory.set_up()));
        tier.charge_late(written);
        match set_up {
            Err(error) if was_used => tier.health.write_failed(&error),
            set_up => set_up?,
        }

        let (for_writer, for_committer) = (Arc::clone(&tier), Arc::clone(&tier));
        spawn("ssd-write", move || Writer::run(for_writer, &task_queue, &commit_requests, sweep))?;
        spawn("ssd-commit", move || committer::run(&for_committer, &commit_queue))?;
        // Passes on what a smaller size has evicted.
        tier.decide(|_, _| ());
        Ok(tier)
    }
}
