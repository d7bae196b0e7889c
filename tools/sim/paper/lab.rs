//! Runs experiments: a workload through a cache, for every cell of a grid and every seed.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, FromArgMatches};
use rand::SeedableRng;
use rayon::prelude::*;
use reelfs::sim::{Access, Library, Outcome, Simulator, Tuning};
use reelfs::{Bytes, Config, SsdConfig, WriteBudget};

use crate::progress::Progress;
use crate::workload::{Random, Workload, rows};

pub const MIB: u64 = 1 << 20;

pub struct Lab {
    pub seeds: Range<u64>,
    pub is_quick: bool,
}

/// A workload as `generate` makes it from these flags.
pub fn workload<W: Args + FromArgMatches>(flags: &str) -> W {
    let command = W::augment_args(clap::Command::new("").no_binary_name(true));
    W::from_arg_matches(&command.get_matches_from(flags.split_whitespace())).expect("valid flags")
}

impl Lab {
    /// For each row and column, the means over the seeds of what `measure` gives.
    pub fn grid<R: Sync, C: Sync, const N: usize>(
        &self,
        job: &str,
        (rows, columns): (&[R], &[C]),
        measure: impl Fn(&R, &C, u64) -> Result<[f64; N]> + Sync,
    ) -> Result<Vec<Vec<[f64; N]>>> {
        let runs = self.seeds.end - self.seeds.start;
        let progress = Progress::new(job, Some((rows.len() * columns.len()) as u64 * runs));
        let cell = |row, column| {
            self.seeds.clone().try_fold([0.0; N], |means, seed| {
                let figures = measure(row, column, seed)?;
                progress.advance(1);
                Ok(std::array::from_fn(|k| means[k] + figures[k] / runs as f64))
            })
        };
        rows.par_iter()
            .map(|row| columns.par_iter().map(|column| cell(row, column)).collect())
            .collect()
    }
}

/// A cache as a paper has it: no read-ahead, and no index to pay for.
#[derive(Clone)]
pub struct Cache {
    pub config: Config,
    pub tuning: Tuning,
    pub warmup: Duration,
    library: Arc<Library>,
}

impl Cache {
    pub fn ram(policy: &str, pages: u64, page_bytes: u64) -> Self {
        let mut config = Config::default();
        (config.ram, config.page_size) = (Bytes(pages * page_bytes), Bytes(page_bytes));
        (config.ram_policy, config.read_ahead) = (policy.into(), Bytes(0));
        Self {
            config,
            tuning: Tuning { is_ideal: true, ..Tuning::default() },
            warmup: Duration::ZERO,
            library: Arc::default(),
        }
    }

    /// An SSD of `size`, behind the least RAM that there can be. `budget` is in percent.
    pub fn ssd(policy: &str, size: u64, budget: Option<f64>, [page, segment]: [u64; 2]) -> Self {
        let mut cache = Self::ram("lru", (16 * MIB / page).max(8), page);
        let mut ssd = SsdConfig::new("".into());
        (ssd.size, ssd.segment_size) = (Some(Bytes(size)), Some(Bytes(segment)));
        ssd.policy = policy.into();
        ssd.write_budget = budget.map_or(WriteBudget::Unlimited, WriteBudget::Percent);
        cache.config.ssd = Some(ssd);
        cache
    }

    pub fn after(self, seconds: f64) -> Self {
        Self { warmup: Duration::from_secs_f64(seconds), ..self }
    }

    pub fn play(&self, mut rows: impl Iterator<Item = Access>) -> Result<Outcome> {
        let mut simulator = Simulator::new(&self.config, self.tuning, self.warmup)?;
        simulator.set_library(&self.library);
        rows.try_for_each(|row| simulator.play(&row))?;
        simulator.finish().context("the workload ends within its warm-up")
    }

    /// Plays a workload until its last viewer arrives, so that it ends under full load.
    pub fn serve(&self, workload: &dyn Workload, seed: u64) -> Result<Outcome> {
        let viewings = workload.viewings(&mut Random::seed_from_u64(seed))?;
        let end = Duration::from_secs_f64(viewings.last().map_or(0.0, |last| last.start));
        let cache =
            Self { library: Arc::new(workload.library().into_iter().collect()), ..self.clone() };
        cache.play(rows(&viewings, workload.row_bytes()).take_while(|row| row.time <= end))
    }

    /// Hit ratio, and the times a day that it is written over.
    pub fn figures(&self, outcome: &Outcome) -> [f64; 2] {
        use crate::report::Figures;
        let size = self.config.ssd.as_ref().and_then(|ssd| ssd.size).unwrap_or(self.config.ram);
        [outcome.hit_ratio(), outcome.overwritten_a_day() / size.0 as f64]
    }
}
