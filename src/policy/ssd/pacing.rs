//! Shares out the write budget. A bid may spend only what better bids are not expected to
//! need, so the morning cannot spend the evening's share, and nothing is saved for nobody.

use super::history::DAY;

/// Gains are told apart by factors of √2, from 2^-16 of a viewing up.
const GRADES: usize = 48;
/// Demand is an average over about this many days.
const DEMAND_DAYS: f64 = 3.0;
/// First viewings leave at least this share of the budget to better bids ...
const RESERVE: f64 = 0.1;
/// ... and this much more until demand is known.
const FIRST_RESERVE: f64 = 0.35;
/// The sums are faded no more often than this, in seconds.
const STEP: f64 = 60.0;

/// How much a bid would gain, on a coarse scale.
#[derive(Clone, Copy, Debug)]
pub(super) struct Grade(usize);

impl Grade {
    pub fn of(gain: f64) -> Self {
        Self(((2.0 * (gain.log2() + 16.0)) as usize).min(GRADES - 1))
    }
}

pub(super) struct Pacing {
    /// Bytes a day that were worth storing, by grade.
    demand: [f64; GRADES],
    /// Bytes that were stored in about the last day, by grade.
    spent: [f64; GRADES],
    /// The share of `demand` that has yet to be seen.
    unknown: f64,
    at: f64,
}

impl Pacing {
    pub fn new(now: f64) -> Self {
        Self { demand: [0.0; GRADES], spent: [0.0; GRADES], unknown: 1.0, at: now }
    }

    fn advance(&mut self, now: f64) {
        if now - self.at >= STEP {
            let days = (now - std::mem::replace(&mut self.at, now)) / DAY;
            let (demand, spent) = ((-days / DEMAND_DAYS).exp(), (-days).exp());
            self.demand.iter_mut().for_each(|sum| *sum *= demand);
            // A long silence teaches no more than a night does.
            self.unknown *= (-days.min(0.5) / DEMAND_DAYS).exp();
            self.spent.iter_mut().for_each(|sum| *sum *= spent);
        }
    }

    /// Notes a bid for `bytes`, and says whether a day's `limit` has room for it. A title's
    /// `first` viewing also leaves room for better bids that have not been seen.
    pub fn grant(
        &mut self,
        now: f64,
        Grade(grade): Grade,
        bytes: u64,
        first: bool,
        limit: u64,
    ) -> bool {
        self.advance(now);
        self.demand[grade] += bytes as f64 / DEMAND_DAYS;
        let reserve = if first { RESERVE + FIRST_RESERVE * self.unknown } else { 0.0 };
        let better = self.demand[grade + 1..].iter().sum::<f64>().max(reserve * limit as f64);
        let has_room = self.spent[..=grade].iter().sum::<f64>() + better < limit as f64;
        self.spent[grade] += if has_room { bytes as f64 } else { 0.0 };
        has_room
    }
}
