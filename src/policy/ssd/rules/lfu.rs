//! LFU, as Carbunar et al. (2013, section 4) run it: store everything, and evict the segment
//! with the fewest requests since it was stored. Among equals the least recent goes.

use super::{Rank, Rule, Segment, Subject};

pub(super) struct Lfu;

impl Rule for Lfu {
    fn utility(&self, _: f64, subject: Subject<'_>) -> f64 {
        subject.segment.requests.into()
    }

    fn rank(&self, segment: &Segment) -> Rank {
        Rank::new(segment.requests.min(u16::MAX.into()) as u16, segment.read_at)
    }

    fn floor(&self, now: f64, subject: Subject<'_>) -> f64 {
        self.utility(now, subject).min(u16::MAX.into())
    }
}
