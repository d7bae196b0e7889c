//! Learns how often this library's viewers go on to the next title, by how many they have played in a row.

use serde::{Deserialize, Serialize};

use super::order::Sequence;

/// Streaks of 0, 1, and 2 or more.
const STREAKS: usize = 3;
/// Before anything is known, by [`Sequence`]. Many a show is dropped after its first episode.
const FIRST_GUESS: [[f64; STREAKS]; 3] = [[0.55, 0.75, 0.88], [0.4, 0.7, 0.85], [0.7, 0.85, 0.93]];
/// That weighs as much as this many outcomes, and no more than so many are kept.
const GUESS_WEIGHT: f64 = 8.0;
const KEPT_OUTCOMES: f64 = 100.0;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Tally {
    went_on: f64,
    all: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Habits([[Tally; STREAKS]; 3]);

impl Habits {
    pub fn is_sane(&self) -> bool {
        let is_sane =
            |it: &Tally| it.all <= KEPT_OUTCOMES + 1.0 && (0.0..=it.all).contains(&it.went_on);
        self.0.as_flattened().iter().all(is_sane)
    }

    pub fn learn(&mut self, sequence: Sequence, streak: usize, went_on: bool) {
        let tally = &mut self.0[sequence as usize][streak.min(STREAKS - 1)];
        let kept = (KEPT_OUTCOMES / tally.all).min(1.0);
        tally.went_on = tally.went_on * kept + f64::from(u8::from(went_on));
        tally.all = tally.all * kept + 1.0;
    }

    /// The chance of being played, for each title that follows in turn.
    pub fn chances(&self, sequence: Sequence, streak: usize) -> impl Iterator<Item = f64> + use<> {
        let (tallies, guesses) = (self.0[sequence as usize], FIRST_GUESS[sequence as usize]);
        (streak.min(STREAKS)..).map(|it| it.min(STREAKS - 1)).scan(1.0, move |chance, streak| {
            let Tally { went_on, all } = tallies[streak];
            *chance *= (went_on + GUESS_WEIGHT * guesses[streak]) / (all + GUESS_WEIGHT);
            Some(*chance)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outcomes_outweigh_the_first_guess_in_their_own_class() {
        let mut habits = Habits::default();
        (0..1000).for_each(|it| habits.learn(Sequence::Episodes, 0, it % 10 == 0));
        let next = |sequence, streak| habits.chances(sequence, streak).next().unwrap();
        assert!((0.1..0.15).contains(&next(Sequence::Episodes, 0)));
        assert_eq!([next(Sequence::Episodes, 7), next(Sequence::Tracks, 0)], [0.88, 0.7]);
        assert!(habits.is_sane());
    }
}
