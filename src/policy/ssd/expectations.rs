//! Titles that a viewer is expected to play, and what became of the bytes that were stored for that.

use std::ops::Range;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::history::{DAY, HOUR};
use super::records::Name;

/// A viewer who is not heard of for so long is half as likely to be playing still ...
const PLAYING_HALF_LIFE: f64 = HOUR;
/// ... and one who stays away for so long, to come back to a title or a show.
const HALF_LIFE: f64 = 7.0 * DAY;
/// Half of those who do come back do so within this time.
const USUAL_WAIT: f64 = DAY;

/// The chance that a title is played from some offset on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Expectation {
    /// In this sitting, and in a later one. They add up.
    pub soon: f64,
    pub later: f64,
    pub from: u64,
    /// When that was so, in seconds.
    pub at: f64,
}

impl Expectation {
    pub fn chance(&self, now: f64) -> f64 {
        let left = |half_life: f64| ((self.at - now) / half_life).min(0.0).exp2();
        self.soon * left(PLAYING_HALF_LIFE) + self.later * left(HALF_LIFE)
    }

    /// Those of a segment within the horizon. A player reads a title's head wherever it starts.
    pub(super) fn reads(&self, now: f64, horizon: f64, span: &Range<u64>) -> f64 {
        let within = Self { later: self.later * (1.0 - (-horizon / USUAL_WAIT).exp2()), ..*self };
        if span.start == 0 || span.end > self.from { within.chance(now) } else { 0.0 }
    }
}

/// How soon a guess is needed, and so how much of the day's budget it has to leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Term {
    Playing,
    Next,
    Later,
}

impl Term {
    pub(super) fn reserve(self, daily_limit: u64) -> u64 {
        daily_limit / 100 * [10, 15, 30][self as usize]
    }
}

/// Bytes that were stored on a guess.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct GuessedBytes {
    pub stored: u64,
    pub played: u64,
    /// They were evicted before anyone read them.
    pub wasted: u64,
}

impl std::iter::Sum for GuessedBytes {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, it| Self {
            stored: sum.stored + it.stored,
            played: sum.played + it.played,
            wasted: sum.wasted + it.wasted,
        })
    }
}

#[derive(Default)]
pub(crate) struct Outcomes {
    pub bytes: GuessedBytes,
    /// What is stored and has not been read yet.
    unread: FxHashMap<Name, Vec<Range<u64>>>,
}

impl Outcomes {
    /// A viewer who hops about must not make each read a long search. Past this, what lies before a
    /// read counts as wasted.
    const MOST_RUNS: usize = 64;

    pub(super) fn stored(&mut self, name: Name, bytes: &Range<u64>) {
        self.take(name, bytes);
        self.bytes.stored += bytes.end - bytes.start;
        let runs = self.unread.entry(name).or_default();
        match runs.iter_mut().find(|run| run.end == bytes.start) {
            Some(run) => run.end = bytes.end,
            None => runs.push(bytes.clone()),
        }
    }

    pub(super) fn read(&mut self, name: Name, bytes: &Range<u64>) {
        self.bytes.played += self.take(name, bytes);
        if self.unread.get(&name).is_some_and(|runs| runs.len() > Self::MOST_RUNS) {
            self.evicted(name, &(0..bytes.start));
        }
    }

    pub(super) fn evicted(&mut self, name: Name, bytes: &Range<u64>) {
        self.bytes.wasted += self.take(name, bytes);
    }

    /// Returns how many of them were unread.
    fn take(&mut self, name: Name, bytes: &Range<u64>) -> u64 {
        let Some(runs) = self.unread.get_mut(&name) else { return 0 };
        let (mut taken, mut tail) = (0, None);
        for run in runs.iter_mut().filter(|it| it.start < bytes.end && bytes.start < it.end) {
            taken += run.end.min(bytes.end) - run.start.max(bytes.start);
            tail = tail.or((bytes.end < run.end).then_some(bytes.end..run.end));
            run.end = bytes.start;
        }
        runs.retain(|run| !run.is_empty());
        runs.extend(tail);
        if runs.is_empty() {
            self.unread.remove(&name);
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_byte_is_played_or_wasted_once() {
        let (mut outcomes, name) = (Outcomes::default(), Name(1));
        [0..40, 40..100, 200..300].iter().for_each(|it| outcomes.stored(name, it));
        [10..20, 10..30, 90..210].iter().for_each(|it| outcomes.read(name, it));
        outcomes.read(Name(2), &(0..300));
        outcomes.evicted(name, &(0..250));
        assert_eq!(outcomes.bytes, GuessedBytes { stored: 200, played: 40, wasted: 110 });
        outcomes.read(name, &(0..300));
        assert_eq!((outcomes.bytes.played, outcomes.unread.len()), (90, 0));
    }
}
