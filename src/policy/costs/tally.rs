//! A speed, averaged over the last reads.

use std::time::Duration;

use crate::policy::ids::Moment;

/// It counts once it has been measured for this long, in seconds of all reads together. Trying
/// what a lone disk cannot take loses it about half as much.
const ENOUGH: f64 = 0.3;
/// It is an average over about this long.
const SPAN: f64 = 3.0;

#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    bytes: f64,
    seconds: f64,
    at: Moment,
}

impl Tally {
    /// It starts afresh if its last read is older than `life`.
    pub fn add(&mut self, (now, life): (Moment, Duration), bytes: u64, took: Duration) {
        let kept = if now.since(self.at) >= life { 0.0 } else { (SPAN / self.seconds).min(1.0) };
        let seconds = self.seconds * kept + took.as_secs_f64();
        *self = Self { bytes: self.bytes * kept + bytes as f64, seconds, at: now };
    }

    pub fn speed(&self) -> Option<f64> {
        (self.seconds >= ENOUGH).then(|| self.bytes / self.seconds)
    }

    pub fn is_untried(&self, now: Moment, life: Duration) -> bool {
        self.speed().is_none() || now.since(self.at) >= life
    }
}
