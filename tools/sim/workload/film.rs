//! What a title is, and how much of it a viewer plays.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use rand::RngExt;
use smallvec::smallvec;

use super::{Random, Viewing};
use crate::cache_flags::duration;
use crate::flags::within;

/// A mount takes a stream that is silent for a minute to have ended.
const LONGEST_ROW_SECONDS: f64 = 40.0;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Quitting {
    /// Everyone plays to the end
    Never,
    /// 40% leave in the first fifth, 40% in the last fifth, and 20% in between
    Trimodal,
}

impl Quitting {
    /// How much of a title one viewer plays (Agrawal et al., section IV-C).
    pub fn share(self, random: &mut Random) -> f64 {
        match (self, random.random::<f64>()) {
            (Self::Never, _) => 1.0,
            (Self::Trimodal, ..0.4) => random.random_range(0.0..0.2),
            (Self::Trimodal, ..0.6) => random.random_range(0.2..0.8),
            (Self::Trimodal, _) => random.random_range(0.8..1.0),
        }
    }
}

#[derive(Args, Clone, Debug)]
pub struct Film {
    /// How long each title plays
    #[arg(long, value_name = "DURATION", default_value = "100m", value_parser = duration)]
    pub length: Duration,
    /// Its rate, in Mbit/s
    #[arg(long, value_name = "RATE", default_value_t = 2.0, value_parser = within(0.001, 1000.0))]
    pub mbits: f64,
    /// When viewers leave
    #[arg(long, value_name = "WHEN", default_value = "trimodal")]
    pub quitting: Quitting,
}

impl Film {
    fn bytes_a_second(&self) -> f64 {
        self.mbits * 1e6 / 8.0
    }

    pub fn size(&self) -> u64 {
        (self.length.as_secs_f64() * self.bytes_a_second()) as u64
    }

    pub fn check(&self) -> Result<()> {
        let is_sane = (1..=86_400).contains(&self.length.as_secs());
        ensure!(is_sane, "a title cannot play for that long; give --length from 1s to 24h");
        Ok(())
    }

    pub fn row_bytes(&self) -> u64 {
        1 << ((LONGEST_ROW_SECONDS * self.bytes_a_second()) as u64).ilog2()
    }

    pub fn viewing(&self, random: &mut Random, start: f64, file: u64) -> Viewing {
        let share = self.quitting.share(random);
        let (file_size, bytes_a_second) = (self.size(), self.bytes_a_second());
        let runs = smallvec![0..((share * file_size as f64) as u64).max(1)];
        Viewing { start, file, folder: 0, file_size, bytes_a_second, runs }
    }
}
