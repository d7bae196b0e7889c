//! What several commands take from the command line.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use reelfs::sim::{Library, Simulator, Tuning};
use reelfs::{Config, printable};

use crate::cache_flags::{CacheDir, CacheFlags, duration};
use crate::trace;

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
    /// CSV with the header file,file_size: all that there is to store ahead [default: the trace's files]
    #[arg(long, value_name = "FILE")]
    pub library: Option<PathBuf>,
    /// The origin sleeps after so long with no read
    #[arg(long, value_name = "DURATION", default_value = "30m", value_parser = duration)]
    spin_down: Duration,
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

    /// The one that the user has named.
    pub fn read_library(&self) -> Result<Option<Arc<Library>>> {
        let is_piped = |path: &PathBuf| *path == *"-";
        ensure!(
            !is_piped(&self.trace) || !self.library.as_ref().is_some_and(is_piped),
            "the trace and the library cannot both be standard input; give --library a file"
        );
        self.library.as_ref().map(|path| trace::read_library(path).map(Arc::new)).transpose()
    }

    /// Refuses a library that has none of the trace's files.
    pub fn check_related(&self, is_related: bool) -> Result<()> {
        let name = printable(self.library.as_deref().unwrap_or(&self.trace));
        ensure!(is_related, "no file of the trace is in {name}; spell the paths alike in both");
        Ok(())
    }

    pub fn simulator(&self, config: &Config, library: Option<&Arc<Library>>) -> Result<Simulator> {
        let tuning = Tuning { spin_down: self.spin_down, ..Tuning::default() };
        let mut simulator = Simulator::new(config, tuning, self.warmup)?;
        library.inspect(|library| simulator.set_library(library));
        Ok(simulator)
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
