//! Estimates a Shot Noise Model from the times of each title's requests.
//!
//! Traverso et al. (2013, section 4.1) class the titles and take the means. Those are biased:
//! the ends of the trace cut lives short, and chance moves titles between classes. So the
//! parameters are then adjusted until a trace drawn from them measures as the real one does.

use std::f64::consts::TAU;

use rand::SeedableRng;

use crate::report::DAY;
use crate::workload::Random;
use crate::workload::snm::{CLASSES, Class, LEAST_VOLUME, Model, SPAN_LIMITS, Shape};

const ROUNDS: usize = 24;
/// The estimate is the mean of the last rounds.
const AVERAGED: usize = 8;
/// Each round draws about this many requests, whatever the size of the trace.
const DRAWN: f64 = 400_000.0;

#[derive(Default)]
struct Measure {
    /// By class: titles, and the sums of their life-spans in days and of their volumes.
    sums: [[f64; 3]; CLASSES],
    /// For classes 1 to 4: how far into its life-span each title has its median request.
    middles: f64,
}

impl Measure {
    fn add(&mut self, times: &mut [f64]) {
        if times.is_empty() {
            return;
        }
        times.sort_by(f64::total_cmp);
        let at = |share: f64| times[((times.len() - 1) as f64 * share).round() as usize];
        let (volume, span) = (times.len() as f64, (at(0.9) - at(0.1)) / DAY);
        let class = match volume {
            ..LEAST_VOLUME => 0,
            _ => 1 + SPAN_LIMITS.iter().filter(|&&limit| span > limit).count(),
        };
        self.sums[class].iter_mut().zip([1.0, span, volume]).for_each(|(sum, it)| *sum += it);
        if !Model::is_stationary(class) {
            self.middles += if span > 0.0 { (at(0.5) - at(0.1)) / DAY / span } else { 0.5 };
        }
    }

    fn classes(&self, days: f64) -> [Class; CLASSES] {
        self.sums.map(|[titles, spans, volumes]| Class {
            titles_a_day: titles / days,
            life_span_days: spans / titles.max(1.0),
            mean_volume: volumes / titles.max(1.0),
        })
    }

    fn middle(&self) -> f64 {
        self.middles / self.sums[1..CLASSES - 1].iter().map(|sums| sums[0]).sum::<f64>().max(1.0)
    }
}

/// The trace lasts from zero to `end`.
pub fn model(titles: &mut [Vec<f64>], end: f64) -> Model {
    let mut seen = Measure::default();
    titles.iter_mut().for_each(|times| seen.add(times));
    let day_night = swing(titles, end);
    let fitted =
        |shape| calibrate(Model { classes: seen.classes(end / DAY), shape, day_night }, end);
    let (fading, even) = rayon::join(|| fitted(Shape::Exponential), || fitted(Shape::Uniform));
    let error = |(_, middle): &(Model, f64)| (middle - seen.middle()).abs();
    if error(&fading) <= error(&even) { fading.0 } else { even.0 }
}

/// The amplitude of the daily wave, over whole days.
fn swing(titles: &[Vec<f64>], end: f64) -> f64 {
    let times = titles.iter().flatten().filter(|&&time| time < (end / DAY).floor() * DAY);
    let (count, x, y) = times.fold((0.0, 0.0, 0.0), |(count, x, y), time| {
        let (sin, cos) = (TAU * time / DAY).sin_cos();
        (count + 1.0, x + cos, y + sin)
    });
    (2.0 * f64::hypot(x, y) / f64::max(count, 1.0)).min(1.0)
}

/// Returns the model whose traces measure as `seen` says, and the middle that they have.
fn calibrate(seen: Model, end: f64) -> (Model, f64) {
    let mut random = Random::seed_from_u64(0);
    let (mut model, mut mean, mut middle) = (seen.clone(), [Class::default(); CLASSES], 0.0);
    for round in 0..ROUNDS {
        // Class 0 stays in its class, and day and night move nothing by more than hours.
        let mut drawn = Model { day_night: 0.0, ..model.clone() };
        drawn.classes[0].titles_a_day = 0.0;
        let scale = DRAWN / drawn.cost(end).max(1.0);
        drawn.classes.iter_mut().for_each(|class| class.titles_a_day *= scale);
        let mut measure = Measure::default();
        drawn.titles(&mut random, end, |times| measure.add(times));
        let got = measure.classes(end / DAY * scale);

        let (want, strays) = (seen.classes[0], got[0]);
        let titles_a_day = (want.titles_a_day - strays.titles_a_day).max(0.0);
        let requests =
            want.titles_a_day * want.mean_volume - strays.titles_a_day * strays.mean_volume;
        let mean_volume = (requests / titles_a_day.max(1e-9)).clamp(1.0, LEAST_VOLUME - 1.0);
        model.classes[0] = Class { titles_a_day, mean_volume, ..want };
        for (k, class) in model.classes.iter_mut().enumerate().skip(1) {
            adjust(class, k, seen.classes[k], got[k]);
        }
        if round >= ROUNDS - AVERAGED {
            for (mean, class) in mean.iter_mut().zip(model.classes) {
                mean.titles_a_day += class.titles_a_day / AVERAGED as f64;
                mean.life_span_days += class.life_span_days / AVERAGED as f64;
                mean.mean_volume += class.mean_volume / AVERAGED as f64;
            }
            middle += measure.middle() / AVERAGED as f64;
        }
    }
    (Model { classes: mean, ..seen }, middle)
}

fn adjust(class: &mut Class, k: usize, want: Class, got: Class) {
    if want.titles_a_day == 0.0 || got.titles_a_day == 0.0 {
        return;
    }
    let step = |of: fn(Class) -> f64| (of(want) / of(got).max(1e-9)).clamp(0.5, 2.0);
    class.titles_a_day *= step(|it| it.titles_a_day);
    class.mean_volume = (class.mean_volume * step(|it| it.mean_volume)).max(LEAST_VOLUME);
    if !Model::is_stationary(k) {
        let shortest = k.checked_sub(2).map_or(0.0, |k| SPAN_LIMITS[k]);
        let span = class.life_span_days * step(|it| it.life_span_days);
        class.life_span_days = span.clamp(shortest, SPAN_LIMITS[k - 1]);
    }
}
