//! Whether a disk should have the next read of a run queued behind the one that it is serving.
//!
//! That hides the time from one read to the next, which is a round trip if the disk is behind a link. But
//! an origin that cuts each read into pieces would serve the pieces of both in turn, with a seek for each.

use std::time::Duration;

use super::tally::Tally;
use crate::policy::ids::Moment;

/// It has to give this much more.
const WORTHWHILE: f64 = 1.03;
/// If it has not, it is tried again after this.
const RETRIAL: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Overlap {
    without: Tally,
    with: Tally,
}

impl Overlap {
    /// A read in order has had the disk for so long.
    pub fn record(&mut self, now: Moment, is_overlapped: bool, bytes: u64, took: Duration) {
        if is_overlapped { &mut self.with } else { &mut self.without }.add(
            (now, RETRIAL),
            bytes,
            took,
        );
    }

    pub fn is_on(&self, now: Moment) -> bool {
        self.without.speed().is_some_and(|without| {
            self.with.is_untried(now, RETRIAL) || self.with.speed() >= Some(WORTHWHILE * without)
        })
    }
}
