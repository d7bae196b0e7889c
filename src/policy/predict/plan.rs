//! One decision of the predictor: what it has wished for so far, and what it may still spend.

use std::ops::Range;
use std::path::{Path, PathBuf};

use super::guesses::Reason;
use super::library::Library;
use crate::policy::disks::{Disks, SsdAccess};
use crate::policy::ssd::{CacheKey, Term};

/// Nothing less likely is stored, with all of the day's budget left and with none: as the very next
/// title, and further on.
const LEAST_CHANCES: [[f64; 2]; 2] = [[0.08, 0.5], [0.15, 0.9]];

/// Bytes to offer the SSD, in this order, until it refuses one.
#[derive(Clone, Debug)]
pub(crate) struct Wish {
    pub path: PathBuf,
    pub cache_key: CacheKey,
    pub parts: Vec<Range<u64>>,
    pub term: Term,
    pub reason: Reason,
}

pub(super) struct Plan<'a, S> {
    pub disks: &'a Disks<S>,
    pub library: &'a dyn Library,
    /// By the first disk's clock, in seconds.
    pub now: f64,
    pub wishes: Vec<Wish>,
    written: u64,
}

pub(super) fn now<S: SsdAccess>(disks: &Disks<S>) -> f64 {
    disks[0].decide(|_, now| now.seconds())
}

impl<'a, S: SsdAccess> Plan<'a, S> {
    pub fn new((disks, library): (&'a Disks<S>, &'a dyn Library)) -> Self {
        Self { disks, library, now: now(disks), wishes: Vec::new(), written: 0 }
    }

    pub fn missing(&self, cache_key: &CacheKey) -> u64 {
        self.disks.missing(cache_key, &(0..cache_key.version.size.0))
    }

    pub fn wish(
        &mut self,
        (path, &cache_key): (&Path, &CacheKey),
        parts: &[Range<u64>],
        (term, reason): (Term, Reason),
    ) {
        let missing = |part: &Range<u64>| self.disks.missing(&cache_key, part);
        let parts = Vec::from_iter(parts.iter().filter(|it| missing(it) > 0).cloned());
        if !parts.is_empty() && self.wishes.iter().all(|it| it.cache_key != cache_key) {
            self.written += parts.iter().map(missing).sum::<u64>();
            self.wishes.push(Wish { path: path.into(), cache_key, parts, term, reason });
        }
    }

    pub fn affords(&self, bytes: u64, term: Term) -> bool {
        let left = self.disks.ask(|it, now| it.budget_for(now, term)).fold(0, u64::saturating_add);
        bytes == 0 || self.written.saturating_add(bytes) <= left
    }

    /// Whether a title that is so likely is worth storing. The more of the day's budget is gone, the
    /// likelier it has to be.
    pub fn is_worth_it(&self, chance: f64, term: Term) -> bool {
        let limits = self
            .disks
            .ask(|it, now| Some((it.budget.limit()? as f64, it.budget.remaining(now) as f64)));
        let (limit, left) =
            limits.flatten().fold((0.0, 0.0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        let spent =
            if limit > 0.0 { (1.0 - (left - self.written as f64) / limit).max(0.0) } else { 0.0 };
        let [least, most] = LEAST_CHANCES[usize::from(term == Term::Later)];
        chance >= least + (most - least) * spent * spent
    }

    /// The most that one batch takes: an eighth of the cache, or up to half of one that is empty.
    pub fn batch_room(&self) -> u64 {
        let room = self.disks.ask(|it, _| {
            let size = it.placeable_space();
            it.room().space.saturating_sub(it.used_in_all()).clamp(size / 8, size / 2)
        });
        room.sum()
    }
}
