//! DISTANCE, as Ryu et al. (2002, section 2) describe it: the youngest page of the longest
//! interval between two streams of a title goes first.

use super::gaps::{Gap, Judge, Rank};

#[derive(Default)]
pub(super) struct Distance;

impl Judge for Distance {
    const NAME: &'static str = "distance";

    fn worst(&self, gap: &Gap<'_>) -> Option<(Rank, u64)> {
        let last = gap.pages.last_in(gap.span.clone())?;
        let rank = match (gap.follower, gap.leader) {
            // The paper's infinite distance.
            (None, _) => Rank::Unfollowed(last),
            (Some(_), Some(_)) => Rank::Awaited(gap.span.end - gap.span.start),
            (Some(_), None) => Rank::Awaited(last - gap.span.start),
        };
        Some((rank, last))
    }
}
