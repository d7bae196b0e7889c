//! Whether more runs at once give more bytes, as on a pool that hides its disks or on a cloud store
//! that limits each stream.

use std::time::Duration;

use super::tally::Tally;
use crate::policy::ids::Moment;

const WIDEST: usize = 8;
/// One more run must add this share of what a run gives.
const WORTHWHILE: f64 = 0.25;
/// One more than the best is tried again after this.
const RETRIAL: Duration = Duration::from_secs(60);

pub(super) struct Widths {
    /// The speed of one run, by the number at once less one.
    tallies: [Tally; WIDEST],
    best: usize,
}

impl Widths {
    pub fn new(best: u8) -> Self {
        Self { tallies: Default::default(), best: usize::from(best).clamp(1, WIDEST) }
    }

    pub fn record_bytes(&mut self, now: Moment, at_once: f64, bytes: u64, took: Duration) {
        let width = at_once.round() as usize;
        // A read that was alone for a part of its time says nothing of either width.
        let is_clear = (at_once - width as f64).abs() < 0.25;
        let Some(tally) = self.tallies.get_mut(width.max(1) - 1).filter(|_| is_clear) else {
            return;
        };
        tally.add((now, RETRIAL), bytes, took);
        if self.helps(self.best + 1) == Some(true) {
            self.best += 1;
        } else if self.helps(self.best) == Some(false) {
            self.best -= 1;
        }
    }

    /// Whether so many give more than one fewer, if both have been measured.
    fn helps(&self, width: usize) -> Option<bool> {
        let fewer = self.tallies.get(width.checked_sub(2)?)?.speed()?;
        let total = self.tallies.get(width - 1)?.speed()? * width as f64;
        Some(total >= fewer * ((width - 1) as f64 + WORTHWHILE))
    }

    pub fn best(&self) -> usize {
        self.best
    }

    pub fn is_widest(&self) -> bool {
        self.best == WIDEST
    }

    pub fn to_use(&self, now: Moment) -> usize {
        let is_untried = |it: &Tally| it.is_untried(now, RETRIAL);
        let is_measured = self.tallies[self.best - 1].speed().is_some();
        self.best + usize::from(is_measured && self.tallies.get(self.best).is_some_and(is_untried))
    }

    /// That of one run, at the best width or the nearest below it.
    pub fn speed(&self) -> Option<f64> {
        self.tallies[..self.best].iter().rev().find_map(Tally::speed)
    }
}
