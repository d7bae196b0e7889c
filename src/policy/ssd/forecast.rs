//! Learns from the library's own viewings how one viewing leads to more.
//!
//! A title's rate of viewings is taken to be a weighted sum of the signals of its
//! [`History`]: a Hawkes process. The weights are fitted as viewings come, by expectation
//! maximisation. Each viewing is credited to the signals in proportion to what they
//! predicted, and a signal's weight is its credit over all of it that has gone by. So the
//! half-life is whatever mix the library shows, and a rhythm counts only where there is one.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::folders::Folders;
use super::history::{
    DAILY, EPOCHS_A_WEEK, Epoch, FOLDER, HALF_LIVES, History, SIGNALS, Signals, WEEKLY, echoes,
    epoch_at, faded_within, join,
};
use super::popularity::{BANDS, Popularity};
use super::records::Name;

/// Titles are classed by their viewings, for these limits. In a household the second viewing
/// of an episode is often the last, and in a video service it marks a hit.
const CLASS_LIMITS: [f32; 3] = [1.25, 2.5, 4.5];
pub(super) const CLASSES: usize = CLASS_LIMITS.len() + 1;
/// The viewings that one viewing leads to, before anything is known: a half-life near a week.
const FIRST_GUESS: Signals = [0.001, 0.004, 0.02, 0.3, 0.25, 0.005, 0.005, 0.03];
/// The first guess weighs as much as this many viewings.
const GUESS_WEIGHT: f64 = 20.0;
/// In a class, what holds for the whole library weighs as much as this many.
const LIBRARY_WEIGHT: f64 = 60.0;
/// Either weighs more for a faint signal, as if this much had been credited to it. Else one quick
/// repeat would make the shortest half-life rule.
const LEAST_CREDIT: f64 = 0.25;
/// Evidence fades by this factor in each epoch, so by half in a day ...
const FADING: f64 = 0.84;
/// ... but a class keeps as much as this many viewings, so a quiet library learns too.
const KEPT_VIEWINGS: f64 = 100.0;
/// In a title's depth, that of the whole library weighs as much as this many viewings.
const DEPTH_WEIGHT: f64 = 4.0;

/// All that was learnt, which survives a restart.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lessons {
    /// By class, the viewings credited to each signal.
    credit: [Signals; CLASSES],
    /// By class, how much of each signal has gone by.
    exposure: [Signals; CLASSES],
    /// Viewings of long titles, and how many of them reached each band.
    viewings: f64,
    reach: [f64; BANDS],
}

impl Lessons {
    /// Whether every number is one that learning could have made.
    pub(crate) fn is_sane(&self) -> bool {
        let sums = [self.credit.as_flattened(), self.exposure.as_flattened(), &self.reach];
        sums.into_iter().flatten().chain([&self.viewings]).all(|n| (0.0..1e15).contains(n))
    }
}

/// The histories of all titles of a class, summed.
#[derive(Default)]
struct Crowd {
    counts: [f64; HALF_LIVES.len()],
    epochs: BTreeMap<u32, u32>,
}

pub struct Forecast {
    pub(super) lessons: Lessons,
    crowds: [Crowd; CLASSES],
    folders: Folders,
    /// When `crowds` stood as they do.
    at: f64,
    weights: [Signals; CLASSES],
    depth: [f64; BANDS],
    /// How far ahead it looks, in seconds, and what fades meanwhile.
    horizon: f64,
    faded: [f64; HALF_LIVES.len()],
    uses_rhythm: bool,
}

fn class(history: &History) -> usize {
    CLASS_LIMITS.iter().filter(|&&limit| history.lasting_count() >= limit).count()
}

/// The weight that `credit` out of `exposure` gives signal `k`, starting from `prior`.
fn estimate(k: usize, (credit, exposure): (f64, f64), (prior, strength): (f64, f64)) -> f64 {
    let strength = strength.max(LEAST_CREDIT / FIRST_GUESS[k]);
    (credit + strength * prior) / (exposure + strength)
}

fn dot(a: &Signals, b: &Signals) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

impl Forecast {
    pub(super) fn new(now: f64, lessons: Lessons, horizon: f64, uses_rhythm: bool) -> Self {
        let (crowds, folders, weights, depth) = Default::default();
        let faded = faded_within(horizon);
        let mut forecast =
            Self { lessons, crowds, folders, at: now, weights, depth, horizon, faded, uses_rhythm };
        forecast.weigh();
        forecast
    }

    /// The viewings to expect of a title within the horizon.
    pub(super) fn viewings(&self, now: f64, history: &History) -> f64 {
        if history.lasting_count() == 0.0 {
            return 0.0;
        }
        let rhythm = echoes(history.epochs.iter().copied(), now..now + self.horizon);
        let mut signals = join(|k| history.count(now, k) * self.faded[k], rhythm);
        signals[FOLDER] = self.folders.rate(now, history.folder) * self.horizon;
        dot(&self.weights[class(history)], &signals)
    }

    /// The share of them that will reach a band.
    pub(super) fn depth(&self, now: f64, popularity: &Popularity, band: usize) -> f64 {
        let fading = popularity.fading(now);
        (f64::from(popularity.reach[band]) * fading + DEPTH_WEIGHT * self.depth[band])
            / (f64::from(popularity.most_reach()) * fading + DEPTH_WEIGHT)
    }

    pub(super) fn horizon(&self) -> f64 {
        self.horizon
    }

    /// The seconds within which half of the viewings that one leads to have come, rhythm aside.
    pub fn half_life(&self) -> f64 {
        let weights = self.pooled();
        let within = |age: f64| dot(&weights, &join(|k| faded_within(age)[k], [0.0; 2]));
        let mut ages = std::iter::successors(Some(HALF_LIVES[0]), |age| Some(age * 1.05));
        ages.find(|&age| within(age) >= within(f64::INFINITY) / 2.0).expect("an endless search")
    }

    /// Learns from a viewing that begins now, and adds it to its title's history.
    pub(super) fn viewed(&mut self, now: f64, history: &mut History, folder: Name) {
        self.advance(now);
        let is_repeat = history.lasting_count() > 0.0;
        let (class, mut rates) = (class(history), history.rates(now));
        rates[FOLDER] = self.folders.rate(now, history.folder);
        let rate = dot(&self.weights[class], &rates);
        if is_repeat && rate > f64::MIN_POSITIVE {
            let shares = self.weights[class].iter().zip(rates).map(|(w, it)| w * it / rate);
            self.lessons.credit[class].iter_mut().zip(shares).for_each(|(sum, it)| *sum += it);
        }
        self.assume_viewed(now, history, folder);
        if is_repeat {
            // It is over within days, so all of it counts as gone by at once.
            let shares = self.folders.repeated(now, folder);
            self.lessons.exposure.iter_mut().zip(shares).for_each(|(sums, it)| sums[FOLDER] += it);
        }
        self.weigh();
    }

    /// Adds a viewing that says nothing of the library.
    pub(super) fn assume_viewed(&mut self, now: f64, history: &mut History, folder: Name) {
        self.advance(now);
        let before = history.clone();
        history.add_viewing(now);
        history.folder = folder;
        self.remember(history);
        self.forget(&before);
    }

    /// A viewer of a title with segments in every band has begun, or has reached these bands.
    pub(super) fn reached(&mut self, begins: bool, bands: u8) {
        self.lessons.viewings += f64::from(u8::from(begins));
        for (band, reach) in self.lessons.reach.iter_mut().enumerate() {
            *reach += f64::from(bands >> band & 1);
        }
    }

    pub(super) fn remember(&mut self, history: &History) {
        if history.lasting_count() > 0.0 {
            self.add_to_crowd(history, 1);
            self.folders.enter(history.folder, class(history));
        }
    }

    pub(super) fn forget(&mut self, history: &History) {
        if history.lasting_count() > 0.0 {
            self.add_to_crowd(history, -1);
            self.folders.leave(history.folder, class(history));
        }
    }

    fn add_to_crowd(&mut self, history: &History, sign: i64) {
        let crowd = &mut self.crowds[class(history)];
        for (sum, count) in crowd.counts.iter_mut().zip(history.counts_at(self.at)) {
            *sum = (*sum + sign as f64 * count).max(0.0);
        }
        for epoch in
            history.epochs.iter().filter(|it| it.number + EPOCHS_A_WEEK >= epoch_at(self.at))
        {
            let sum = crowd.epochs.entry(epoch.number).or_default();
            *sum = (i64::from(*sum) + sign * i64::from(epoch.viewings)).clamp(0, 1 << 31) as u32;
        }
    }

    /// Adds the signals that have gone by to the exposure.
    fn advance(&mut self, now: f64) {
        let (then, now) = (self.at, now.max(self.at));
        let faded = faded_within(now - then);
        for (crowd, exposure) in self.crowds.iter_mut().zip(&mut self.lessons.exposure) {
            let epochs = crowd.epochs.iter().map(|(&number, &viewings)| Epoch { number, viewings });
            let passed = join(|k| crowd.counts[k] * faded[k], echoes(epochs, then..now));
            exposure.iter_mut().zip(passed).for_each(|(sum, passed)| *sum += passed);
            crowd.counts.iter_mut().zip(passed).for_each(|(count, passed)| *count -= passed);
        }
        self.at = now;
        if epoch_at(now) > epoch_at(then) {
            for crowd in &mut self.crowds {
                crowd.epochs.retain(|number, _| number + EPOCHS_A_WEEK >= epoch_at(now));
            }
            self.fade_evidence();
        }
    }

    fn fade_evidence(&mut self) {
        let Lessons { credit, exposure, viewings, reach } = &mut self.lessons;
        let factor = |viewings: f64| (KEPT_VIEWINGS / viewings).clamp(FADING, 1.0);
        for (credit, exposure) in credit.iter_mut().zip(exposure) {
            let factor = factor(credit.iter().sum());
            credit.iter_mut().chain(exposure).for_each(|sum| *sum *= factor);
        }
        let factor = factor(*viewings);
        reach.iter_mut().chain([viewings]).for_each(|sum| *sum *= factor);
    }

    /// The weights for the library as a whole.
    fn pooled(&self) -> Signals {
        let sum = |sums: &[Signals; CLASSES], k: usize| sums.iter().map(|it| it[k]).sum::<f64>();
        std::array::from_fn(|k| {
            let evidence = (sum(&self.lessons.credit, k), sum(&self.lessons.exposure, k));
            estimate(k, evidence, (FIRST_GUESS[k], GUESS_WEIGHT))
        })
    }

    fn weigh(&mut self) {
        let (pooled, Lessons { credit, exposure, viewings, reach }) =
            (self.pooled(), &self.lessons);
        for (class, weights) in self.weights.iter_mut().enumerate() {
            for k in 0..SIGNALS {
                let evidence = (credit[class][k], exposure[class][k]);
                weights[k] = estimate(k, evidence, (pooled[k], LIBRARY_WEIGHT));
            }
            if !self.uses_rhythm {
                (weights[DAILY], weights[WEEKLY]) = (0.0, 0.0);
            }
        }
        // No band counts for more than one before it, so that what is stored is one run.
        let mut least = 1.0;
        self.depth = reach.map(|reach| {
            least = f64::min(least, (reach + GUESS_WEIGHT) / (viewings + GUESS_WEIGHT));
            least
        });
    }
}
