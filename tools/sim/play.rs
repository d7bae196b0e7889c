//! The `play` command: how many viewers an origin carries.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use reelfs::Bytes;
use reelfs::sim::{Experience, Played, Scenario, Script};

use crate::cache_flags::{RamFlags, rate};
use crate::origin_flags::{OriginFlags, time};
use crate::output::print;

/// Longer than anyone plays or copies in a day.
const FILM_SIZE: Bytes = Bytes(1 << 50);

#[derive(Args)]
pub struct Flags {
    /// How many play, each a film of their own
    #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = clap::value_parser!(u64).range(..=1000))]
    viewers: u64,
    /// How many read as fast as they can
    #[arg(long, value_name = "COUNT", default_value_t = 0, value_parser = clap::value_parser!(u64).range(..=1000))]
    copiers: u64,
    /// The bytes that each viewer plays in a second
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = rate)]
    rate: Bytes,
    /// What each player holds before it starts
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = time)]
    player_buffer: Duration,
    /// The viewers come one after another within this time
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = time)]
    arrivals: Duration,
    /// How long to play
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = time)]
    length: Duration,
    /// The origin answers nothing for this long
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = time)]
    hang: Duration,
    /// When that begins
    #[arg(long, value_name = "DURATION", default_value = "20s", value_parser = time)]
    hang_at: Duration,
    #[command(flatten)]
    origin: OriginFlags,
    #[command(flatten)]
    ram: RamFlags,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(flags: &Flags) -> Result<()> {
    let origin = flags.origin.costs();
    let has_limit =
        origin.bandwidth.is_some() || origin.disks.is_some() || origin.streams.is_some();
    ensure!(has_limit, "the origin has no speed; give --bandwidth, --seek or --request");
    let script = |number: u64| {
        let viewer = number.checked_sub(flags.copiers);
        Script {
            start: flags
                .arrivals
                .mul_f64(viewer.map_or(0.0, |it| it as f64 / flags.viewers as f64)),
            file: (number, FILM_SIZE),
            parts: std::iter::once(0..FILM_SIZE.0).collect(),
            rate: viewer.map(|_| flags.rate),
            buffer: flags.player_buffer,
        }
    };
    let scenario = Scenario {
        origin,
        hang: flags.hang_at..flags.hang_at + flags.hang,
        scripts: (0..flags.copiers + flags.viewers).map(script).collect(),
        length: flags.length,
    };
    let played = scenario.play(&flags.ram.config())?;
    Ok(print(&match flags.json {
        true => serde_json::to_string_pretty(&played)? + "\n",
        false => describe(flags, &played),
    })?)
}

fn describe(flags: &Flags, played: &Played) -> String {
    let (copiers, viewers) = played.readers.split_at(flags.copiers as usize);
    let speed = |bytes: u64| Bytes((bytes as f64 / flags.length.as_secs_f64().max(1e-3)) as u64);
    let longest = |time: fn(&Experience) -> f64| viewers.iter().map(time).fold(0.0, f64::max);
    let count = |is: fn(&&Experience) -> bool| viewers.iter().filter(is).count();
    let mut lines = vec![
        format!(
            "started  {} of {} viewers, the last after {:.1} s",
            count(|it| it.waited_seconds.is_some()),
            viewers.len(),
            longest(|it| it.waited_seconds.unwrap_or(0.0))
        ),
        format!(
            "stalled  {}, the worst for {:.1} s",
            count(|it| it.stalled_seconds > 0.0),
            longest(|it| it.stalled_seconds)
        ),
        format!(
            "origin   {}/s, with {} seeks and {} requests; read as a {}, {} at once",
            speed(played.origin_bytes),
            played.counts.seeks,
            played.counts.requests,
            played.kind,
            played.depth
        ),
    ];
    if !copiers.is_empty() {
        lines.insert(
            2,
            format!("copied   {}/s", speed(copiers.iter().map(|it| it.read_bytes).sum())),
        );
    }
    lines.join("\n") + "\n"
}
