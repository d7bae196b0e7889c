//! LRU on segments: store everything, and evict what was read longest ago.

use super::{Rank, Rule, Segment, Subject};

pub(super) struct Lru;

impl Rule for Lru {
    fn utility(&self, _: f64, subject: Subject<'_>) -> f64 {
        subject.segment.read_at
    }

    fn rank(&self, segment: &Segment) -> Rank {
        Rank::new(0, segment.read_at)
    }
}
