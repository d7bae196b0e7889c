//! Tells a busy video service from a home. There a guess takes budget and room from titles that many
//! will ask for, and the origin never sleeps anyway.

use rustc_hash::FxHashMap;

use super::playback::PROGRESS_SECONDS;
use crate::policy::ssd::{DAY, Name};

/// It is busy while so many titles play at once ...
const MOST_AT_ONCE: usize = 12;
/// ... or with so many viewings a day, if they lack so many times what can be written in a day.
const MOST_A_DAY: f64 = 30.0;
const MOST_DEMAND: f64 = 2.0;
/// Both are means over about so many days.
const DAYS: f64 = 3.0;

#[derive(Default)]
pub(super) struct Crowd {
    /// When each title was last heard of. It holds no more than it takes to be busy.
    playing: FxHashMap<Name, f64>,
    viewings: f64,
    demand: f64,
    at: f64,
}

impl Crowd {
    pub fn plays(&mut self, now: f64, name: Name) {
        self.playing.retain(|_, at| now - *at < 2.5 * PROGRESS_SECONDS);
        self.playing.insert(name, now);
        if self.playing.len() > MOST_AT_ONCE {
            let stalest = self.playing.iter().min_by(|a, b| a.1.total_cmp(b.1)).map(|it| *it.0);
            stalest.map(|name| self.playing.remove(&name));
        }
    }

    /// A viewing has begun, of which the SSD lacks so many bytes.
    pub fn began(&mut self, now: f64, missing: u64) {
        let left = self.left(now);
        self.viewings = self.viewings * left + 1.0 / DAYS;
        self.demand = self.demand * left + missing as f64 / DAYS;
        self.at = now;
    }

    fn left(&self, now: f64) -> f64 {
        ((self.at - now) / DAY / DAYS).min(0.0).exp()
    }

    pub fn is_busy(&self, now: f64, daily_limit: u64) -> bool {
        let playing = self.playing.values().filter(|&at| now - at < 2.5 * PROGRESS_SECONDS);
        let left = self.left(now);
        playing.count() >= MOST_AT_ONCE
            || self.viewings * left > MOST_A_DAY
                && self.demand * left > MOST_DEMAND * daily_limit as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::{GIB, MIB};

    #[test]
    fn a_service_is_busy_and_a_home_is_not() {
        for (case, a_day, size, is_busy) in [
            ("a home that overruns its budget", 10, 20 * GIB, false),
            ("music all day", 300, 30 * MIB, false),
            ("a small service", 300, GIB, true),
            ("a crowd, with all on the SSD", 20_000, 0, true),
        ] {
            let (mut crowd, end) = (Crowd::default(), 7.0 * DAY);
            for viewing in 0..=7 * a_day {
                let now = viewing as f64 * DAY / a_day as f64;
                crowd.plays(now, Name(viewing));
                crowd.began(now, size);
            }
            assert_eq!(crowd.is_busy(end, 50 * GIB), is_busy, "{case}");
            assert!(!crowd.is_busy(end + 14.0 * DAY, 50 * GIB), "{case}");
        }
    }
}
