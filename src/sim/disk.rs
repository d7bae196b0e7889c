//! An SSD tier that is its policy alone: writes take no time, and the index is only a cost.

use std::cell::RefCell;
use std::ops::Range;
use std::time::Duration;

use super::{Outcome, Tuning};
use crate::policy::ssd::{Edition, FileNumber, Refusal, Sponsor, Ssd, charge_for};
use crate::policy::{Geometry, Moment, SsdAccess, Visit};
use crate::ssd::{BATCH_TIME, CacheError, SsdConfig};
use crate::units::KIB;

/// What one commit of the index has been measured to write.
const COMMIT_BYTES: u64 = 60 * KIB;

pub(super) struct Disk {
    /// The space for segments, in bytes.
    pub capacity: u64,
    policy: RefCell<Ssd>,
    now: Moment,
    commit_bytes: u64,
    changed_at: Option<Moment>,
    /// What had been charged, and what was left of the allowance, when counting began.
    before: (u64, u64),
}

impl SsdAccess for Disk {
    fn decide<T>(&self, decision: impl FnOnce(&mut Ssd, Moment) -> T) -> T {
        decision(&mut self.policy.borrow_mut(), self.now)
    }

    fn find(&self, edition: &Edition, bytes: &Range<u64>) -> Option<FileNumber> {
        self.policy.borrow().find(edition, bytes)
    }
}

impl Disk {
    pub fn new(config: &SsdConfig, pages: Geometry, tuning: Tuning) -> Result<Self, CacheError> {
        let (mut settings, budget) = config.imagine(pages.page_bytes())?;
        (settings.stability, settings.uses_rhythm) = (tuning.stability, tuning.uses_rhythm);
        // Only whole pages are ever stored, so finer blocks would change nothing.
        settings.layout.block = pages;
        if tuning.is_ideal {
            let size = budget.allowance();
            settings.capacity = size + size / settings.layout.segment.page_bytes() * charge_for(0);
        }
        let now = Moment::default();
        Ok(Self {
            capacity: settings.capacity,
            policy: RefCell::new(Ssd::new(now, settings, budget, Default::default())),
            now,
            commit_bytes: if tuning.is_ideal { 0 } else { COMMIT_BYTES },
            changed_at: None,
            before: (0, 0),
        })
    }

    pub fn advance(&mut self, now: Moment) {
        self.commit_by(now);
        self.now = now;
    }

    /// Commits what has changed, if its time comes by `limit` and the budget has room.
    fn commit_by(&mut self, limit: Moment) {
        let policy = self.policy.get_mut();
        if policy.has_pressing_rows() {
            let due = Moment(self.changed_at.get_or_insert(self.now).0 + BATCH_TIME).max(self.now);
            if due <= limit {
                if policy.budget.remaining(due) >= self.commit_bytes {
                    policy.budget.charge(due, self.commit_bytes);
                }
                policy.discard_rows();
                self.changed_at = None;
            }
        }
    }

    pub fn offer(&mut self, edition: &Edition, page: Range<u64>, visit: &Visit) {
        let policy = self.policy.get_mut();
        if policy.lacks(edition, &page)
            && let Ok(fill) = policy.admit(self.now, edition, page, Sponsor::Stream(visit.stream))
        {
            policy.filled(self.now, &fill, fill.cost(), Ok(()));
            policy.take_erasures();
        }
    }

    pub fn start_counting(&mut self) {
        let policy = self.policy.get_mut();
        self.before = (policy.budget.charged(), policy.budget.allowance());
        policy.refused = Default::default();
    }

    pub fn finish(mut self) -> Outcome {
        self.commit_by(Moment(Duration::MAX));
        let policy = self.policy.into_inner();
        let refused = |(why, name): (Refusal, _)| (name, policy.refused[why as usize]);
        Outcome {
            ssd_written_bytes: policy.budget.charged() - self.before.0,
            first_fill_bytes: self.before.1 - policy.budget.allowance(),
            rejected_bytes: Refusal::ALL.map(refused).into(),
            half_life_seconds: Some(policy.half_life()),
            ..Outcome::default()
        }
    }
}
