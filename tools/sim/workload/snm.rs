//! The Shot Noise Model (Traverso et al. 2013, section 4). A title arrives at τ with volume V,
//! and is requested at the rate V·λ(t − τ).

use std::f64::consts::TAU;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use rand::RngExt;
use rand_distr::{LogNormal, Poisson};
use reelfs::printable;
use serde::{Deserialize, Serialize};

use super::film::Film;
use super::{Random, Viewing, Workload, arrivals, check_count, exponential, seconds};
use crate::cache_flags::duration;
use crate::flags::within;
use crate::report::DAY;

/// A title with fewer requests is in class 0.
pub const LEAST_VOLUME: f64 = 10.0;
/// The longest life-spans of classes 1 to 4, in days. Class 5 has the rest.
pub const SPAN_LIMITS: [f64; 4] = [2.0, 5.0, 8.0, 13.0];
pub const CLASSES: usize = SPAN_LIMITS.len() + 2;

/// Table 2, trace 1, classes 1 to 5: their percentages of titles, life-spans and volumes.
const PUBLISHED: [(f64, f64, f64); 5] = [
    (3.17, 1.14, 86.4),
    (4.9, 3.36, 41.9),
    (2.95, 6.40, 59.5),
    (4.45, 10.53, 36.9),
    (84.58, 24.61, 25.7),
];
/// The table leaves class 0 out. These make the totals those of trace 1: 1.83 requests a title.
const CLASS_0_SHARE: f64 = 0.985;
const CLASS_0_VOLUME: f64 = 1.4;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Shape {
    /// Interest fades from the start
    Exponential,
    /// It is even, and then ends
    Uniform,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Class {
    pub titles_a_day: f64,
    /// From 10% to 90% of a title's requests. Classes 0 and 5 span the whole trace.
    pub life_span_days: f64,
    pub mean_volume: f64,
}

/// What `fit` prints, and `generate snm --model` takes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Model {
    pub classes: [Class; CLASSES],
    pub shape: Shape,
    /// The rate swings by this share of its mean each day.
    pub day_night: f64,
}

impl Model {
    pub fn published(titles_a_day: f64) -> Self {
        let class = |share: f64, life_span_days, mean_volume| Class {
            titles_a_day: share * titles_a_day,
            life_span_days,
            mean_volume,
        };
        let classes = std::array::from_fn(|k| match k.checked_sub(1).map(|k| PUBLISHED[k]) {
            None => class(CLASS_0_SHARE, 0.0, CLASS_0_VOLUME),
            Some((percent, span, volume)) => {
                class((1.0 - CLASS_0_SHARE) * percent / 100.0, span, volume)
            }
        });
        Self { classes, shape: Shape::Exponential, day_night: 0.0 }
    }

    pub fn is_stationary(class: usize) -> bool {
        class == 0 || class == CLASSES - 1
    }

    /// The seconds that titles must arrive before a trace, for it to start in a steady state.
    fn lead(&self, class: usize) -> f64 {
        if Self::is_stationary(class) {
            0.0
        } else {
            4.0 * self.classes[class].life_span_days * DAY
        }
    }

    /// The requests that [`Model::titles`] draws.
    pub fn cost(&self, seconds: f64) -> f64 {
        let cost = |(k, it): (usize, &Class)| {
            it.titles_a_day * (seconds + self.lead(k)) / DAY * it.mean_volume.max(1.0)
        };
        self.classes.iter().enumerate().map(cost).sum()
    }

    /// Gives `take` each title's times within `0..end`, in no order.
    pub fn titles(&self, random: &mut Random, end: f64, mut take: impl FnMut(&mut [f64])) {
        let poisson = |random: &mut Random, mean: f64| {
            Poisson::new(mean).map_or(0.0, |it| random.sample(it)) as u64
        };
        // Its mean is one. The paper draws volumes from its traces, which are not public.
        let spread = LogNormal::new(-0.5, 1.0).expect("a valid law");
        let mut times = Vec::new();
        for (k, class) in self.classes.iter().enumerate().filter(|(_, it)| it.titles_a_day > 0.0) {
            let span = class.life_span_days * DAY;
            for arrival in arrivals(random, DAY / class.titles_a_day, -self.lead(k)..end) {
                let count = if k == 0 {
                    let more = exponential(random, (class.mean_volume - 1.0).max(0.0));
                    (1 + poisson(random, more)).min(LEAST_VOLUME as u64 - 1)
                } else {
                    let more = (class.mean_volume - LEAST_VOLUME) * random.sample(spread);
                    poisson(random, LEAST_VOLUME + more.max(0.0))
                };
                times.clear();
                times.extend((0..count).map(|_| {
                    let time = match self.shape {
                        _ if Self::is_stationary(k) => end * random.random::<f64>(),
                        Shape::Exponential => arrival + exponential(random, span / 9f64.ln()),
                        Shape::Uniform => arrival + span / 0.8 * random.random::<f64>(),
                    };
                    if self.day_night > 0.0 { self.by_daylight(time) } else { time }
                }));
                times.retain(|time| (0.0..end).contains(time));
                take(&mut times);
            }
        }
    }

    /// Bends time so that even requests come at the rate 1 + swing · sin(2πt), keeping their order.
    fn by_daylight(&self, even: f64) -> f64 {
        let even_at =
            |time: f64| time + self.day_night * DAY / TAU * (1.0 - (TAU * time / DAY).cos());
        let mut within = even - DAY / 2.0..even;
        for _ in 0..30 {
            let middle = within.start.midpoint(within.end);
            *(if even_at(middle) < even { &mut within.start } else { &mut within.end }) = middle;
        }
        within.end
    }

    fn check(&self) -> Result<()> {
        let numbers =
            self.classes.iter().flat_map(|it| [it.titles_a_day, it.life_span_days, it.mean_volume]);
        ensure!(
            numbers.into_iter().all(|it| (0.0..1e9).contains(&it))
                && (0.0..=1.0).contains(&self.day_night),
            "a number is negative or too large"
        );
        Ok(())
    }
}

#[derive(Args, Clone, Debug)]
pub struct Snm {
    /// Parameters from `fit --json` [default: those of the paper's trace 1]
    #[arg(long, value_name = "FILE", conflicts_with = "titles_a_day")]
    pub model: Option<PathBuf>,
    /// New titles a day; the paper's trace 1 had 26,600
    #[arg(long, value_name = "COUNT", default_value_t = 2660.0, value_parser = within(0.001, 1e7))]
    pub titles_a_day: f64,
    /// How interest in a title runs its course [default: exponential]
    #[arg(long, value_name = "NAME")]
    pub shape: Option<Shape>,
    /// The daily swing of the rate, from 0 to 1
    #[arg(long, value_name = "SWING", num_args = 0..=1, default_missing_value = "1", value_parser = within(0.0, 1.0))]
    pub day_night: Option<f64>,
    /// How long requests keep coming
    #[arg(long, value_name = "DURATION", default_value = "35d", value_parser = duration)]
    pub duration: Duration,
    #[command(flatten)]
    pub film: Film,
}

impl Workload for Snm {
    fn viewings(&self, random: &mut Random) -> Result<Vec<Viewing>> {
        let load = |path: &PathBuf| {
            let read = || {
                let file = std::io::Read::take(std::fs::File::open(path)?, 1 << 20);
                let model: Model = serde_json::from_reader(std::io::BufReader::new(file))?;
                model.check().map(|()| model)
            };
            read().map_err(|error| {
                anyhow::anyhow!(
                    "cannot use the model {}: {error}; give what `fit --json` prints",
                    printable(path)
                )
            })
        };
        let mut model =
            self.model.as_ref().map_or_else(|| Ok(Model::published(self.titles_a_day)), load)?;
        model.shape = self.shape.unwrap_or(model.shape);
        model.day_night = self.day_night.unwrap_or(model.day_night);
        let end = seconds(self.duration)?;
        self.film.check()?;
        check_count(model.cost(end), "lower --duration or --titles-a-day")?;
        let (mut requests, mut file) = (Vec::new(), 0);
        model.titles(random, end, |times| {
            file += 1;
            requests.extend(times.iter().map(|&time| (time, file)));
        });
        requests.sort_by(|a, b| a.0.total_cmp(&b.0));
        Ok(requests.into_iter().map(|(time, file)| self.film.viewing(random, time, file)).collect())
    }

    fn row_bytes(&self) -> u64 {
        self.film.row_bytes()
    }
}
