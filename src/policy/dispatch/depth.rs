//! How deep a share's queue may get with read-ahead.
//!
//! A deep queue fills a long link, but a demand read waits behind all of it. So the depth
//! grows until fetches take markedly longer than on a lightly loaded origin.

use std::time::Duration;

/// A fetch that starts behind fewer than this many counts as lightly loaded. It is also
/// the least depth, so a depth that has collapsed measures the origin afresh.
const LIGHT: f64 = 4.0;
/// With a round trip of 50 ms, this fills a gigabit link.
const INITIAL: f64 = 24.0;
const DEEPEST: f64 = 96.0;
/// Queueing that is always tolerated. A hard disk needs it to merge and sort reads.
const ALLOWANCE: Duration = Duration::from_millis(40);

#[derive(Debug)]
pub(crate) struct Depth {
    limit: f64,
    latency: Option<Duration>,
}

impl Default for Depth {
    fn default() -> Self {
        Self { limit: INITIAL, latency: None }
    }
}

impl Depth {
    /// Read-ahead may start while fewer fetches than this are in flight.
    pub fn limit(&self) -> usize {
        self.limit as usize
    }

    /// How long a fetch takes on a lightly loaded origin.
    pub fn latency(&self) -> Duration {
        self.latency.unwrap_or_default()
    }

    /// A fetch that started behind `ahead` others has finished after `took`.
    pub fn record(&mut self, ahead: usize, took: Duration) {
        if (ahead as f64) < LIGHT {
            self.latency = Some(self.latency.map_or(took, |old| (old * 3 + took) / 4));
        }
        if took > self.latency() * 3 / 2 + ALLOWANCE {
            self.limit = (self.limit - 0.5).max(LIGHT);
        } else if ahead + 1 >= self.limit() {
            self.limit = (self.limit + 0.5).min(DEEPEST);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The depth that a saturating reader settles at, when a page is `wire` on the link.
    fn settle(depth: &mut Depth, round_trip: Duration, wire: Duration) -> usize {
        for fetch in 0..2000 {
            let ahead = fetch.min(depth.limit() - 1);
            depth.record(ahead, (round_trip + wire).max(wire * (ahead as u32 + 1)));
        }
        depth.limit()
    }

    #[test]
    fn depth_fills_a_long_link_and_spares_a_narrow_one() {
        let ms = Duration::from_millis;
        assert!(settle(&mut Depth::default(), ms(150), ms(3)) >= 51);
        assert!((4..=9).contains(&settle(&mut Depth::default(), ms(5), ms(13))));
    }

    #[test]
    fn a_collapsed_depth_learns_a_longer_round_trip() {
        let mut depth = Depth::default();
        settle(&mut depth, Duration::from_micros(100), Duration::from_micros(100));
        for _ in 0..2000 {
            depth.record(depth.limit() - 1, Duration::from_millis(200));
        }
        assert_eq!(depth.limit(), DEEPEST as usize);
    }
}
