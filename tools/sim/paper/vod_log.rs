//! A stand-in for the logs of Carbunar et al. (2013), which are not public. It has the totals of
//! their section 2.1: 12,625 titles of 12 TB, 4.6 million requests at four sites in 18 days, and a
//! daily swing.

use std::f64::consts::TAU;

use anyhow::Result;
use rand::RngExt;
use rand::distr::weighted::WeightedIndex;

use crate::report::DAY;
use crate::workload::{Random, arrivals};

/// The paper reports nothing of its first week, in which histories are built.
pub const WARMUP: f64 = 7.0 * DAY;
pub const DAYS: f64 = 18.0;
/// By this law the first title is to the thousandth as 26,000 to 1,100, as in the log.
const ALPHA: f64 = 0.86;
const Q: f64 = 25.0;

#[derive(Clone, Copy)]
pub struct VodLog {
    pub titles: u64,
    pub requests_a_day: f64,
}

impl VodLog {
    /// With so many sites, and titles and requests both fewer by `scale`.
    pub fn new(sites: usize, scale: u64) -> Self {
        Self {
            titles: 12_625 / scale,
            requests_a_day: sites as f64 * 4.6e6 / 4.0 / DAYS / scale as f64,
        }
    }

    /// Its size, and its bytes a second. A fifth are at 14.4 Mbit/s and the rest at 3.7, and they
    /// play for 22 minutes on average.
    pub fn title(file: u64) -> [u64; 2] {
        let hash = twox_hash::XxHash3_64::oneshot(&file.to_le_bytes());
        let minutes = [3, 3, 5, 5, 5, 22, 22, 22, 44, 90][(hash % 10) as usize];
        let rate = if (hash >> 32).is_multiple_of(5) { 14_400_000 } else { 3_700_000 } / 8;
        [minutes * 60 * rate, rate]
    }

    /// The library's size, with each title smaller by `shrinkage`.
    pub fn library_bytes(&self, shrinkage: u64) -> u64 {
        (1..=self.titles).map(|file| Self::title(file)[0] / shrinkage).sum()
    }

    /// Times and files. Each day one title in 200 is new, and takes the rank of one that is withdrawn.
    pub fn requests(&self, random: &mut Random) -> Result<Vec<(f64, u64)>> {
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
                requests.push((time, files[random.sample(&ranks)]));
            }
        }
        Ok(requests)
    }
}
