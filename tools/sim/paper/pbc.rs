//! Carbunar et al. (2013), figures 6a, 8 and 9, for one site.
//!
//! Their logs are not public. This stand-in has the totals of section 2.1: 12,625 titles of
//! 12 TB, a quarter of 4.6 million requests in 18 days, a daily swing, and a cache of a third
//! of the library. Their caches hold whole titles, so sizes are scaled down until a title is
//! one page.

use std::f64::consts::TAU;
use std::time::Duration;

use anyhow::Result;
use rand::distr::weighted::WeightedIndex;
use rand::{RngExt, SeedableRng};
use reelfs::sim::Access;

use super::Finding;
use super::lab::{Cache, Lab, MIB};
use crate::report::{Axis, DAY, Figure, Table};
use crate::workload::{Random, arrivals};

const PAGE: u64 = 16 * MIB;
/// The paper reports nothing of its first week, in which histories are built.
const WARMUP: f64 = 7.0 * DAY;
const DAYS: f64 = 18.0;
/// By this law the first title is to the thousandth as 26,000 to 1,100, as in the log.
const ALPHA: f64 = 0.86;
const Q: f64 = 25.0;

struct Site {
    titles: u64,
    requests_a_day: f64,
}

impl Site {
    /// A title is 1,024 times smaller than it was: a fifth are at 14.4 Mbit/s and the rest at
    /// 3.7, and they play for 22 minutes on average.
    fn size(file: u64) -> u64 {
        let hash = twox_hash::XxHash3_64::oneshot(&file.to_le_bytes());
        let minutes = [3, 3, 5, 5, 5, 22, 22, 22, 44, 90][(hash % 10) as usize];
        let bits_a_second = if (hash >> 32).is_multiple_of(5) { 14_400_000 } else { 3_700_000 };
        minutes * 60 * bits_a_second / 8 / 1024
    }

    fn cache(&self, policy: &str, budget: Option<f64>) -> Cache {
        let third = (1..=self.titles).map(Self::size).sum::<u64>() / 3;
        Cache::ssd(policy, third, budget, [PAGE; 2]).after(WARMUP)
    }

    /// Each day one title in 200 is new, and takes the rank of one that is withdrawn.
    fn requests(&self, seed: u64) -> Result<Vec<Access>> {
        let random = &mut Random::seed_from_u64(seed);
        let ranks =
            WeightedIndex::new((1..=self.titles).map(|rank| (rank as f64 + Q).powf(-ALPHA)))?;
        let (mut files, mut newest) = (Vec::from_iter(1..=self.titles), self.titles);
        let mut requests = Vec::new();
        for time in arrivals(random, DAY / self.requests_a_day / 1.8, 0.0..DAYS * DAY) {
            while (newest - self.titles) * 200 < self.titles * (time / DAY) as u64 {
                newest += 1;
                files[random.random_range(0..self.titles as usize)] = newest;
            }
            if random.random_range(0.0..1.8) < 1.0 + 0.8 * (TAU * time / DAY).cos() {
                let (file, stream) = (files[random.sample(&ranks)], requests.len() as u64);
                let (time, file_size) = (Duration::from_secs_f64(time), Self::size(file));
                requests.push(Access {
                    time,
                    stream,
                    file,
                    folder: 0,
                    bytes: 0..file_size,
                    file_size,
                });
            }
        }
        Ok(requests)
    }

    /// The share of bytes that miss, and overwrites a day.
    fn measure(&self, cache: &Cache, seed: u64) -> Result<[f64; 2]> {
        // A title is read in an instant here, so it is closed at once too.
        let with_close = |row: Access| [row.clone(), Access { bytes: 0..0, ..row }];
        let outcome = cache.play(self.requests(seed)?.into_iter().flat_map(with_close))?;
        let [hits, overwrites] = cache.figures(&outcome);
        Ok([1.0 - hits, overwrites])
    }
}

pub fn run(lab: &Lab) -> Result<Vec<Finding>> {
    const FACTORS: [f64; 7] = [1.0, 2.0, 5.0, 10.0, 30.0, 100.0, 1000.0];
    let scale = if lab.is_quick { 25 } else { 1 };
    let site = Site { titles: 12_625 / scale, requests_a_day: 4.6e6 / 4.0 / DAYS / scale as f64 };
    let sweep = lab.grid("Figure 8", (&["pbc"], &FACTORS), |policy, &factor, seed| {
        let mut cache = site.cache(policy, None);
        cache.tuning.stability = factor;
        site.measure(&cache, seed)
    })?;
    let mut findings = Vec::new();
    for (stem, k, label) in
        [("figure-8a", 1, "overwrites a day"), ("figure-8b", 0, "byte miss ratio")]
    {
        let axes = (Axis::plain("csf").logarithmic(), Axis::ratio(label));
        let mut figure = Figure::new("Figure 8, the cache stability factor", axes, &FACTORS);
        figure.line("pbc", sweep[0].iter().map(|cell| cell[k]));
        findings.push(Finding::Figure(stem, figure));
    }

    let policies =
        [("lru", None), ("lfu", None), ("gds", None), ("pbc", None), ("predictive", Some(20.0))];
    let grid = lab.grid("Figures 6 and 9", (&policies, &[()]), |&(policy, budget), (), seed| {
        site.measure(&site.cache(policy, budget), seed)
    })?;
    let headings = ["policy", "budget", "overwrites a day", "byte miss ratio"];
    let mut table = Table::new("Figures 6a and 9, with a csf of 10", headings);
    for ((policy, budget), [misses, overwrites]) in policies.into_iter().zip(grid.concat()) {
        let budget = budget.map_or("none".into(), |percent| format!("{percent}%"));
        table.row([policy.into(), budget, format!("{overwrites:.3}"), format!("{misses:.3}")]);
    }
    findings.push(Finding::Table("figure-9", table));
    Ok(findings)
}
