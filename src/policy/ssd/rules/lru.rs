//! LRU on segments: store everything, and evict what was read longest ago.

use super::{Rank, Rule, Split, Subject};

pub(super) struct Lru;

impl Rule for Lru {
    fn split(&self) -> Split {
        Split { secondary_percent: 0, porous: true }
    }

    fn utility(&self, _: f64, subject: Subject<'_>) -> f64 {
        subject.segment.read_at
    }

    fn rank(&self, subject: Subject<'_>) -> Rank {
        Rank::new(0, subject.segment.read_at)
    }
}
