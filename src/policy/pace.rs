//! Tells viewers from bulk readers, so that the origin serves first whoever would run dry first.
//!
//! A viewer stops reading whenever its buffer is full, and a bulk reader never stops. But a
//! starved viewer does not stop either. So a reader is favoured until it has shown which it is.

use std::time::Duration;

use super::ids::Moment;
use crate::units::MIB;

/// A reader that takes this much more than a film needs, with no pause, is in bulk.
const BULK_BYTES: f64 = (24 * MIB) as f64;
/// A probe, or the first moments of play.
const OPENING_BYTES: u64 = MIB;
/// More than most players take before their first pause.
const GREEDY_BYTES: u64 = 16 * MIB;
/// A shorter gap between reads may be the machine's doing.
const PAUSE: Duration = Duration::from_millis(10);
const PAUSES_OF_A_VIEWER: Duration = Duration::from_millis(60);
/// What a film plays, in bytes a second, and what a second of pause makes up for.
const FILM_RATE: f64 = 2.5e6;
const PAUSE_RATE: f64 = 32e6;

/// What a stream is taken to play, in bytes a second, until it has shown its rate.
pub(super) const USUAL_RATE: f64 = 1.25e6;
/// Newcomers are served alone, each up to the first of these and then each up to the next, since a
/// viewer shows itself only by pausing once its buffer is full.
const TRIALS: [u64; 2] = [9 * MIB / 2, 10 * MIB];

/// Viewers whose buffers differ by less keep their turns.
const STEP: Duration = Duration::from_millis(250);

/// The order in which newcomers are served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Turn(u64);

impl Turn {
    /// Among viewers the oldest goes first, so that none is cut off when it has just begun to play.
    /// Where readers are greedy the newest does, since those before it may be a whole batch of them.
    pub(crate) fn of(serial: u64, is_among_the_greedy: bool) -> Self {
        Self(if is_among_the_greedy { !serial } else { serial })
    }
}

/// A place in the origin's queue. The least goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// A viewer runs dry in so long.
    Dry(Duration),
    /// The same of a reader that has only just opened its file.
    Opening(Duration),
    /// Of a page that anyone has waited long for.
    Overdue,
    /// Of a reader that has not shown what it is, by the trials that it has had and by its turn. Its
    /// read-ahead comes just after what it waits for.
    Newcomer(u8, Turn, bool),
    /// Of one that has read in bulk, and now gets less than a film needs.
    Hungry,
    /// A viewer's buffer lasts for so long, and is being filled while there is time.
    Spare(Duration),
    /// Of a bulk reader.
    Bulk,
}

impl Urgency {
    pub(crate) const NOW: Self = Self::Dry(Duration::ZERO);

    /// Its place on a link, where serving one reader costs the others no seek.
    pub(crate) fn on_link(self) -> Self {
        match self {
            Self::Opening(time) => Self::Dry(time),
            Self::Overdue => Self::Dry(STEP),
            other => other,
        }
    }

    /// The same, for a page that lies beyond the next second or so.
    pub(crate) fn with_time_to_spare(self) -> Self {
        if let Self::Dry(time) | Self::Opening(time) = self { Self::Spare(time) } else { self }
    }

    /// The same, where a viewer may have to wait so long for its next turn.
    pub(crate) fn pressing_within(self, wait: Duration) -> Self {
        match self {
            Self::Spare(time) if time < wait => Self::Dry(time),
            other => other,
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct ReadPace {
    /// How many of its reads are waiting for a fetch.
    waiting: u32,
    /// When it last read, or was last answered.
    at: Option<Moment>,
    read: u64,
    /// The bytes that it has taken beyond what playing accounts for.
    excess: f64,
    paused: Duration,
    has_been_bulk: bool,
}

impl ReadPace {
    /// Returns for how long the reader has neither read nor waited, unless this is its first read.
    pub fn read(&mut self, now: Moment, bytes: u64) -> Option<Duration> {
        let (is_first, gap) = (self.at.is_none(), self.pass(now));
        if self.waiting == 0 && gap >= PAUSE {
            self.excess = (self.excess - gap.as_secs_f64() * PAUSE_RATE).max(0.0);
            self.paused += gap;
        }
        self.read += bytes;
        self.excess = (self.excess + bytes as f64).min(2.0 * BULK_BYTES);
        if self.excess >= BULK_BYTES {
            (self.paused, self.has_been_bulk) = (Duration::ZERO, true);
        }
        (!is_first).then_some(if self.waiting == 0 { gap } else { Duration::ZERO })
    }

    pub fn waits(&mut self) {
        self.waiting += 1;
    }

    pub fn answered(&mut self, now: Moment) {
        self.pass(now);
        self.waiting -= 1;
    }

    fn pass(&mut self, now: Moment) -> Duration {
        let gap = now.since(self.at.replace(now).unwrap_or(now));
        self.excess = (self.excess - gap.as_secs_f64() * FILM_RATE).max(0.0);
        gap
    }

    /// Whether it has read for long, and not as a viewer does.
    pub fn is_greedy(&self) -> bool {
        self.read > GREEDY_BYTES && self.paused < PAUSES_OF_A_VIEWER
    }

    /// Of a page that the reader comes to after so long and so many bytes, or with `None` waits for.
    pub fn urgency(&self, turn: Turn, ahead: Option<(Duration, u64)>) -> Urgency {
        let time =
            ahead.map_or(Duration::ZERO, |it| STEP * (it.0.div_duration_f32(STEP) as u32 + 1));
        if self.excess >= BULK_BYTES {
            Urgency::Bulk
        } else if self.paused >= PAUSES_OF_A_VIEWER {
            Urgency::Dry(time)
        } else if self.read <= OPENING_BYTES {
            Urgency::Opening(time)
        } else if self.has_been_bulk {
            Urgency::Hungry
        } else {
            // One that has begun to pause is about to show itself.
            let read = self.read + ahead.map_or(0, |it| it.1);
            let read = if self.paused.is_zero() { read } else { read / 2 };
            let trials = TRIALS.iter().filter(|&&end| read > end).count() as u8;
            Urgency::Newcomer(trials, turn, ahead.is_some())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads 256 KiB so often, each time waiting and then pausing for so many milliseconds.
    fn after(pace: &mut ReadPace, reads: u32, wait: u64, pause: u64) -> Urgency {
        let mut now = pace.at.unwrap_or_default();
        for _ in 0..reads {
            now.0 += Duration::from_millis(pause);
            pace.read(now, MIB / 4);
            pace.waits();
            now.0 += Duration::from_millis(wait);
            pace.answered(now);
        }
        pace.urgency(Turn::of(7, false), None)
    }

    #[test]
    fn a_reader_is_what_its_pauses_show() {
        let (viewer, copier) = (&mut ReadPace::default(), &mut ReadPace::default());
        assert!(matches!(after(viewer, 40, 13, 0), Urgency::Newcomer(..)));
        assert_eq!(after(viewer, 1000, 0, 31), Urgency::NOW);
        assert_eq!(after(viewer, 60, 13, 0), Urgency::NOW, "catching up is no greed");
        assert_eq!(after(copier, 200, 13, 1), Urgency::Bulk);
        assert_eq!(after(copier, 20, 1000, 1), Urgency::Hungry, "it gets no second trial");
        assert_eq!(after(copier, 100, 0, 31), Urgency::NOW, "a player that has filled its buffer");
    }

    #[test]
    fn each_newcomer_has_a_short_trial_before_any_has_a_long_one() {
        let urgencies = [2, 10, 30, 60].map(|reads| after(&mut ReadPace::default(), reads, 13, 0));
        assert!(urgencies.is_sorted_by(|a, b| a < b), "{urgencies:?}");
    }

    #[test]
    fn newcomers_go_in_the_order_that_they_came_until_a_reader_is_greedy() {
        let greed = [(12, 0), (100, 31), (100, 0)].map(|(reads, pause)| {
            let pace = &mut ReadPace::default();
            after(pace, reads, 13, pause);
            pace.is_greedy()
        });
        assert_eq!(greed.map(|it| Turn::of(1, it) < Turn::of(2, it)), [true, true, false]);
    }
}
