//! The looping viewers of Ryu et al. (2002, section 4): 20 files of an hour, a viewer every
//! 100 s, and one block a second.

use std::time::Duration;

use anyhow::Result;
use clap::{Args, ValueEnum};
use rand::RngExt;
use rand::distr::weighted::WeightedIndex;
use smallvec::SmallVec;

use super::{Random, Viewing, Workload, arrivals, check_count, exponential, seconds};
use crate::cache_flags::duration;
use crate::flags::within;

/// One block is one page of the default size.
pub const BLOCK: u64 = 256 << 10;
const FILES: i32 = 20;
const BLOCKS: u64 = 3600;
const INTERARRIVAL: f64 = 100.0;

/// The mean time between loops, for each file.
#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Pattern {
    /// No loops
    Sequential,
    /// 100 s
    Ldt1,
    /// 1,000 s
    Ldt2,
    /// 50 s for the first file, and 1.2 times as long for each next
    Ldt3,
    /// As ldt3 for ten files, and from 700 s to an hour for the rest
    Ldt4,
}

#[derive(Args, Clone, Debug)]
pub struct Loops {
    #[arg(skip = Pattern::Sequential)]
    pub pattern: Pattern,
    /// The mean time between loops for every file, in place of the pattern's
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    pub interval: Option<Duration>,
    /// The mean length of a loop; lengths are uniform within half of it
    #[arg(long, value_name = "BLOCKS", default_value_t = 20, value_parser = clap::value_parser!(u64).range(2..=1000))]
    pub loop_length: u64,
    /// How often a viewer jumps back in one loop
    #[arg(long, value_name = "COUNT", default_value_t = 5, value_parser = clap::value_parser!(u32).range(..=100))]
    pub loop_count: u32,
    /// File r is chosen in proportion to r^-skew
    #[arg(long, value_name = "NUMBER", default_value_t = 0.271, value_parser = within(0.0, 10.0))]
    pub skew: f64,
    /// How long viewers keep coming
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = duration)]
    pub duration: Duration,
}

impl Loops {
    /// For file `i`, counted from 1.
    fn interval(&self, i: i32) -> f64 {
        let by_pattern = match self.pattern {
            Pattern::Sequential => f64::INFINITY,
            Pattern::Ldt1 => 100.0,
            Pattern::Ldt2 => 1000.0,
            Pattern::Ldt4 if i > FILES / 2 => BLOCKS as f64 / 1.2f64.powi(FILES - i),
            Pattern::Ldt3 | Pattern::Ldt4 => 50.0 * 1.2f64.powi(i - 1),
        };
        self.interval.map_or(by_pattern, |it| it.as_secs_f64())
    }

    fn viewing(&self, random: &mut Random, start: f64, file: i32) -> Viewing {
        let (mut runs, mut from, mut at) = (SmallVec::new(), 0, 0u64);
        loop {
            let begin = at.saturating_add(exponential(random, self.interval(file)) as u64);
            let spread = self.loop_length / 2;
            at = begin.saturating_add(
                random.random_range(self.loop_length - spread..=self.loop_length + spread),
            );
            if at >= BLOCKS {
                break;
            }
            for _ in 0..self.loop_count {
                runs.push(std::mem::replace(&mut from, begin) * BLOCK..at * BLOCK);
            }
        }
        runs.push(from * BLOCK..BLOCKS * BLOCK);
        Viewing {
            start,
            file: file as u64,
            folder: 0,
            file_size: BLOCKS * BLOCK,
            bytes_a_second: BLOCK as f64,
            runs,
        }
    }
}

impl Workload for Loops {
    fn viewings(&self, random: &mut Random) -> Result<Vec<Viewing>> {
        let end = seconds(self.duration)?;
        let loops = BLOCKS as f64 / (self.interval(1) + self.loop_length as f64);
        check_count(
            end / INTERARRIVAL * (1.0 + loops * f64::from(self.loop_count)),
            "lower --duration",
        )?;
        let files = WeightedIndex::new((1..=FILES).map(|rank| f64::from(rank).powf(-self.skew)))?;
        let times = arrivals(random, INTERARRIVAL, 0.0..end);
        let viewing = |start| {
            let file = random.sample(&files) as i32 + 1;
            self.viewing(random, start, file)
        };
        Ok(times.into_iter().map(viewing).collect())
    }

    fn row_bytes(&self) -> u64 {
        BLOCK
    }
}
