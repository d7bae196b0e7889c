//! When a title was viewed: its viewings faded at several half-lives, and counted by the
//! epochs of the last week. Each is a *signal* that a forecast can weigh.

use std::f64::consts::LN_2;
use std::ops::Range;

use super::records::Name;

pub(crate) const HOUR: f64 = 3600.0;
pub(crate) const DAY: f64 = 24.0 * HOUR;
/// In seconds. Any fading between the two ends is close to some mix of these.
pub const HALF_LIVES: [f64; 5] = [2.0 * HOUR, 10.0 * HOUR, 2.0 * DAY, 10.0 * DAY, 50.0 * DAY];
/// A quarter of a day, as in Carbunar et al. (2013, section 5.1).
pub(crate) const EPOCH: f64 = 6.0 * HOUR;
pub(super) const EPOCHS_A_DAY: u32 = 4;
pub(crate) const EPOCHS_A_WEEK: u32 = 7 * EPOCHS_A_DAY;
/// The weights of their equation 1, from yesterday back. The paper gives them only as a picture,
/// and says that they favour yesterday and the same weekday.
pub(crate) const DAY_WEIGHTS: [f64; 7] = [0.3, 0.1, 0.075, 0.075, 0.075, 0.075, 0.3];

/// The half-lives, then the same time of day in the last six days, then the same time last week,
/// and then the repeats in the title's folder.
pub(super) const SIGNALS: usize = HALF_LIVES.len() + 3;
pub(super) const DAILY: usize = HALF_LIVES.len();
pub(super) const WEEKLY: usize = DAILY + 1;
pub(super) const FOLDER: usize = WEEKLY + 1;
/// A value for each signal. One viewing gives each of them a sum of one over all later time.
pub(super) type Signals = [f64; SIGNALS];

/// The viewings that began in one epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch {
    /// Counted from time zero.
    pub number: u32,
    /// How many.
    pub viewings: u32,
}

pub(crate) fn epoch_at(now: f64) -> u32 {
    (now / EPOCH) as u32
}

/// The viewings of one title.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct History {
    /// Faded by each of [`HALF_LIVES`], as they stood at `at`.
    pub counts: [f32; HALF_LIVES.len()],
    /// The time of the last viewing, in seconds.
    pub at: f64,
    /// The folder that the title is in, once it has been viewed.
    pub folder: Name,
    /// Oldest first, and none that was empty or is over a week before `at`.
    pub epochs: Box<[Epoch]>,
}

impl History {
    /// For viewings whose times are unknown but for the last.
    pub(crate) fn undated(viewings: f32, at: f64) -> Self {
        let counts = HALF_LIVES.map(|half_life| if half_life < DAY { 0.0 } else { viewings });
        Self { counts, at, ..Self::default() }
    }

    /// Its viewings, faded to now by the half-life of that index.
    pub(super) fn count(&self, now: f64, which: usize) -> f64 {
        f64::from(self.counts[which]) * ((self.at - now) / HALF_LIVES[which]).min(0.0).exp2()
    }

    /// Its viewings over the last months, as of the latest.
    pub(super) fn lasting_count(&self) -> f32 {
        self.counts[HALF_LIVES.len() - 1]
    }

    pub(super) fn counts_at(&self, now: f64) -> [f64; HALF_LIVES.len()] {
        std::array::from_fn(|which| self.count(now, which))
    }

    pub(super) fn viewings_in(&self, number: u32) -> u32 {
        self.epochs.iter().rfind(|epoch| epoch.number == number).map_or(0, |epoch| epoch.viewings)
    }

    /// The viewings that equation 1 expects in an epoch.
    pub(super) fn expected_in(&self, number: u32) -> f64 {
        let weighed = |epoch: &Epoch| {
            let age = number.checked_sub(epoch.number).filter(|age| age % EPOCHS_A_DAY == 0)?;
            let weight = DAY_WEIGHTS.get((age / EPOCHS_A_DAY).checked_sub(1)? as usize)?;
            Some(weight * f64::from(epoch.viewings))
        };
        self.epochs.iter().rev().filter_map(weighed).fold(0.0, |sum, it| sum + it)
    }

    pub(super) fn add_viewing(&mut self, now: f64) {
        (self.counts, self.at) = (self.counts_at(now).map(|count| count as f32 + 1.0), now);
        let number = epoch_at(now);
        if let Some(last) = self.epochs.last_mut().filter(|last| last.number >= number) {
            last.viewings = last.viewings.saturating_add(1);
        } else {
            let recent = self.epochs.iter().filter(|it| it.number + EPOCHS_A_WEEK >= number);
            self.epochs = recent.copied().chain([Epoch { number, viewings: 1 }]).collect();
        }
    }

    /// Its own signals now, for each second.
    pub(super) fn rates(&self, now: f64) -> Signals {
        let start = f64::from(epoch_at(now)) * EPOCH;
        let rhythm = echoes(self.epochs.iter().copied(), start..start + EPOCH);
        join(|k| self.count(now, k) * LN_2 / HALF_LIVES[k], rhythm.map(|sum| sum / EPOCH))
    }
}

/// The part of a count that fades within `seconds`, for each half-life.
pub(super) fn faded_within(seconds: f64) -> [f64; HALF_LIVES.len()] {
    HALF_LIVES.map(|half_life| -(-seconds * LN_2 / half_life).exp_m1())
}

pub(super) fn join(fading: impl Fn(usize) -> f64, rhythm: [f64; 2]) -> Signals {
    std::array::from_fn(|k| match k {
        DAILY | WEEKLY => rhythm[k - DAILY],
        FOLDER => 0.0,
        _ => fading(k),
    })
}

/// The daily and the weekly signal of these epochs, summed over a span of time.
pub(super) fn echoes(epochs: impl Iterator<Item = Epoch>, span: Range<f64>) -> [f64; 2] {
    let mut sums = [0.0; 2];
    for Epoch { number, viewings } in epochs {
        // How many days of echo have passed: each day's lies in the same epoch of that day.
        let passed = |time: f64| {
            let days = (time / EPOCH - f64::from(number)) / f64::from(EPOCHS_A_DAY) - 1.0;
            let days = days.clamp(0.0, 7.0);
            let whole = f64::from(days as u32);
            whole + ((days - whole) * f64::from(EPOCHS_A_DAY)).min(1.0)
        };
        let (from, to) = (passed(span.start), passed(span.end));
        sums[0] += f64::from(viewings) * (to.min(6.0) - from.min(6.0)) / 6.0;
        sums[1] += f64::from(viewings) * (to.max(6.0) - from.max(6.0));
    }
    sums
}
