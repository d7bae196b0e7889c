//! An SSD tier that is its policy alone: writes take no time, and the index is only a cost.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::time::Duration;

use super::{Outcome, Tuning};
use crate::policy::budget::Budget;
use crate::policy::disks::Condition;
use crate::policy::ssd::{
    CacheKey, Erasure, FileNumber, Refusal, Sponsor, Ssd, SsdSettings, charge_for,
};
use crate::policy::{Geometry, Moment, SsdAccess};
use crate::ssd::{BATCH_TIME, CacheError, SsdConfig};
use crate::units::KIB;

/// What one commit of the index has been measured to write.
const COMMIT_BYTES: u64 = 60 * KIB;

pub(super) struct Disk {
    /// The space for segments, in bytes.
    pub capacity: u64,
    id: u64,
    policy: RefCell<Ssd>,
    now: Cell<Moment>,
    commit_bytes: u64,
    changed_at: Cell<Option<Moment>>,
    /// What had been charged, and what was left of the allowance, when counting began.
    before: Cell<(u64, u64)>,
}

impl SsdAccess for Disk {
    fn decide<T>(&self, decision: impl FnOnce(&mut Ssd, Moment) -> T) -> T {
        decision(&mut self.policy.borrow_mut(), self.now.get())
    }

    fn find(&self, cache_key: &CacheKey, bytes: &Range<u64>) -> Option<FileNumber> {
        self.policy.borrow().find(cache_key, bytes)
    }

    fn condition(&self) -> Condition {
        Condition { id: self.id, size: self.capacity, can_read: true, can_write: true, backlog: 0 }
    }
}

impl Disk {
    pub fn new(config: &SsdConfig, pages: Geometry, tuning: Tuning) -> Result<Self, CacheError> {
        let (mut settings, budget) = config.simulated(pages.page_bytes())?;
        // Only whole pages are ever stored, so finer blocks would change nothing.
        settings.layout.block = pages;
        let id = twox_hash::XxHash3_64::oneshot(config.directory.as_os_str().as_encoded_bytes());
        Ok(Self { id, ..Self::with(settings, budget, tuning) })
    }

    pub fn with(mut settings: SsdSettings, budget: Budget, tuning: Tuning) -> Self {
        (settings.stability, settings.uses_rhythm) = (tuning.stability, tuning.uses_rhythm);
        if tuning.is_ideal {
            let size = budget.allowance();
            settings.capacity = size + size / settings.layout.segment.page_bytes() * charge_for(0);
        }
        Self {
            capacity: settings.capacity,
            id: 0,
            before: Cell::new((0, budget.allowance())),
            policy: RefCell::new(Ssd::new(Moment::default(), settings, budget, Default::default())),
            now: Cell::default(),
            commit_bytes: if tuning.is_ideal { 0 } else { COMMIT_BYTES },
            changed_at: Cell::default(),
        }
    }

    pub fn advance(&self, now: Moment) {
        self.commit_by(now);
        self.now.set(now);
    }

    /// Commits what has changed, if its time comes by `limit` and the budget has room.
    fn commit_by(&self, limit: Moment) {
        let (mut policy, now) = (self.policy.borrow_mut(), self.now.get());
        if policy.has_pressing_rows() {
            let changed_at = self.changed_at.get().unwrap_or(now);
            let due = Moment(changed_at.0 + BATCH_TIME).max(now);
            self.changed_at.set((due > limit).then_some(changed_at));
            if due <= limit {
                if policy.budget.remaining(due) >= self.commit_bytes {
                    policy.budget.charge(due, self.commit_bytes);
                }
                policy.discard_rows();
            }
        }
    }

    /// Returns whether the page was stored now, and what was evicted.
    pub fn offer(
        &self,
        cache_key: &CacheKey,
        page: Range<u64>,
        by: Sponsor,
    ) -> (bool, Vec<Erasure>) {
        self.decide(|policy, now| {
            let fill =
                policy.lacks(cache_key, &page).then(|| policy.admit(now, cache_key, page, by));
            let fill = fill.and_then(Result::ok);
            fill.as_ref().inspect(|fill| policy.filled(now, fill, fill.cost(), Ok(())));
            (fill.is_some(), policy.take_erasures())
        })
    }

    pub fn start_counting(&self) {
        let mut policy = self.policy.borrow_mut();
        self.before.set((policy.budget.charged(), policy.budget.allowance()));
        (policy.refused, policy.guessed) = Default::default();
    }

    /// Adds its own figures.
    pub fn finish(&self, outcome: &mut Outcome) {
        self.commit_by(Moment(Duration::MAX));
        let (policy, (charged, allowance)) = (self.policy.borrow(), self.before.get());
        outcome.ssd_written_bytes += policy.budget.charged() - charged;
        outcome.first_fill_bytes += allowance - policy.budget.allowance();
        for (why, name) in Refusal::ALL {
            *outcome.rejected_bytes.entry(name).or_default() += policy.refused[why as usize];
        }
        outcome.half_life_seconds.get_or_insert(policy.half_life());
    }
}
