//! The Independent Reference Model: each request picks a rank by Zipf's or Mandelbrot's law.
//! The defaults are the set-up of Agrawal et al. (section IV-C).

use std::time::Duration;

use anyhow::Result;
use clap::{Args, ValueEnum};
use rand::RngExt;
use rand::distr::weighted::WeightedIndex;

use super::film::Film;
use super::{Random, Viewing, Workload, arrivals, check_count, seconds};
use crate::cache_flags::duration;
use crate::flags::within;
use crate::report::DAY;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Rhythm {
    /// Any title at any time
    None,
    /// Each title has its quarter of the day
    Daily,
    /// Each title has its day of the week
    Weekly,
}

#[derive(Args, Clone, Debug)]
pub struct Irm {
    /// The size of the library
    #[arg(long, value_name = "COUNT", default_value_t = 20_000, value_parser = clap::value_parser!(u64).range(1..=10_000_000))]
    pub titles: u64,
    /// The skew α: rank r is requested in proportion to (r + q)^-α
    #[arg(long, value_name = "NUMBER", default_value_t = 0.9, value_parser = within(0.0, 10.0))]
    pub alpha: f64,
    /// The shift q; 0 is Zipf's law
    #[arg(long, value_name = "NUMBER", default_value_t = 20.0, value_parser = within(0.0, 1e6))]
    pub q: f64,
    /// Rank ageing: so many new titles take the top ranks each day
    #[arg(long, value_name = "COUNT", default_value_t = 0, value_parser = clap::value_parser!(u64).range(..=10_000_000))]
    pub ageing: u64,
    /// When titles are watched; four requests in five keep to it
    #[arg(long, value_name = "KIND", default_value = "none")]
    pub rhythm: Rhythm,
    /// The mean time between requests
    #[arg(long, value_name = "DURATION", default_value = "120s", value_parser = duration)]
    pub interarrival: Duration,
    /// How long requests keep coming
    #[arg(long, value_name = "DURATION", default_value = "24d", value_parser = duration)]
    pub duration: Duration,
    #[command(flatten)]
    pub film: Film,
}

impl Workload for Irm {
    fn viewings(&self, random: &mut Random) -> Result<Vec<Viewing>> {
        let (gap, end) = (self.interarrival.as_secs_f64(), seconds(self.duration)?);
        self.film.check()?;
        check_count(end / gap, "lower --duration or raise --interarrival")?;
        let weights = (1..=self.titles).map(|rank| (rank as f64 + self.q).powf(-self.alpha));
        let ranks = WeightedIndex::new(weights)?;
        let times = arrivals(random, gap, 0.0..end);
        let viewing = |start: f64| {
            let newest = self.titles + self.ageing * (start / DAY) as u64;
            let (turn, turns) = match self.rhythm {
                Rhythm::None => (0, 1),
                Rhythm::Daily => ((4.0 * start / DAY) as u64, 4),
                Rhythm::Weekly => ((start / DAY) as u64, 7),
            };
            let mut file = newest - random.sample(&ranks) as u64;
            if random.random_bool(0.8) {
                // A neighbour in rank whose turn it is, if there is one.
                let due = file - file % turns + turn % turns;
                file = Some(due)
                    .filter(|due| (newest - self.titles + 1..=newest).contains(due))
                    .unwrap_or(file);
            }
            self.film.viewing(random, start, file)
        };
        Ok(times.into_iter().map(viewing).collect())
    }

    fn row_bytes(&self) -> u64 {
        self.film.row_bytes()
    }
}
