//! What several commands take from the command line.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use reelfs::Config;

use crate::cache_flags::{CacheDir, CacheFlags, duration};

/// A trace, and the cache to play it through.
#[derive(Args)]
pub struct Playback {
    /// CSV with the header time,stream,file,offset,length,file_size; - is standard input
    pub trace: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Count nothing for this long after the first row
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = duration)]
    pub warmup: Duration,
    #[command(flatten)]
    pub cache: CacheFlags,
}

impl Playback {
    pub fn config(&self) -> Result<Config> {
        let mut directories = self.cache.cache_dirs()?;
        if directories.is_empty() && !self.cache.no_ssd {
            directories.push(CacheDir::at(PathBuf::new()));
        }
        Ok(self.cache.config(&directories))
    }

    /// For a simulation in which no row was counted.
    pub fn nothing_counted(&self) -> anyhow::Error {
        let warmup = humantime::format_duration(self.warmup);
        anyhow::anyhow!("the trace ends within the warm-up of {warmup}; lower --warmup")
    }
}

/// Parses a finite number within limits.
pub fn within(least: f64, most: f64) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.trim().parse().ok().filter(|number| (least..=most).contains(number));
        number.ok_or_else(|| format!("give a number from {least} to {most}"))
    }
}
