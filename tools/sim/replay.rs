//! The `replay` command.

use std::sync::Arc;

use anyhow::{Context, Result};
use reelfs::sim::{BELADY, Outcome, Simulator};
use reelfs::{Bytes, Config};
use serde::Serialize;

pub use crate::flags::Playback as Flags;
use crate::output::print;
use crate::report::{Figures, span};
use crate::trace::{self, Row};

#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    outcome: &'a Outcome,
    hit_ratio: f64,
    overwritten_bytes_a_day: f64,
}

pub fn play(simulator: &mut Simulator, rows: &[Row]) -> Result<()> {
    rows.iter()
        .try_for_each(|(line, row)| simulator.play(row).with_context(|| format!("line {line}")))
}

fn replay(flags: &Flags, config: &Config) -> Result<Simulator> {
    let library = flags.read_library()?;
    let (mut simulator, mut is_related) = (flags.simulator(config, library.as_ref())?, false);
    if library.is_some() || !simulator.guesses() {
        trace::read(&flags.trace, "replaying", |rows| {
            is_related = is_related
                || rows.iter().any(|row| library.as_ref().is_none_or(|it| it.has(row.1.file)));
            play(&mut simulator, rows)
        })?;
        return flags.check_related(is_related).map(|()| simulator);
    }
    // A trace that names no media file takes one pass.
    let first = |rows: &[Row], is_empty| if is_empty { play(&mut simulator, rows) } else { Ok(()) };
    if let Some((library, second)) = trace::find_library(&flags.trace, "reading", first)? {
        simulator = flags.simulator(config, Some(&Arc::new(library)))?;
        second.read("replaying", |rows| play(&mut simulator, rows))?;
    }
    Ok(simulator)
}

pub fn run(flags: &Flags) -> Result<()> {
    let config = flags.config()?;
    let outcome = &replay(flags, &config)?.finish().ok_or_else(|| flags.nothing_counted())?;
    let (hit_ratio, overwritten_bytes_a_day) = (outcome.hit_ratio(), outcome.overwritten_a_day());
    Ok(print(&if flags.json {
        serde_json::to_string_pretty(&Report { outcome, hit_ratio, overwritten_bytes_a_day })?
            + "\n"
    } else {
        describe(&config, outcome)
    })?)
}

fn describe(config: &Config, outcome: &Outcome) -> String {
    let share = |bytes: u64| {
        format!(
            "{:>10}  {:5.1}%",
            Bytes(bytes),
            100.0 * bytes as f64 / outcome.requested_bytes.max(1) as f64
        )
    };
    let ssd_policy = config.ssd.as_ref().map_or("", |ssd| &ssd.policy);
    let mut policies = [&config.ram_policy, ssd_policy];
    if policies.contains(&BELADY) {
        policies = [BELADY; 2];
    }
    let mut lines = vec![
        format!(
            "requested    {:>10}  in {}",
            Bytes(outcome.requested_bytes),
            span(outcome.seconds)
        ),
        format!("from RAM     {}  {}, {}", share(outcome.ram_hit_bytes), config.ram, policies[0]),
    ];
    if let Some(ssd) = &config.ssd {
        let sizes = config
            .more_ssds
            .iter()
            .chain([ssd])
            .map(|it| it.size.unwrap_or(reelfs::sim::DEFAULT_CACHE_SIZE).0);
        let size = Bytes(sizes.fold(0, u64::saturating_add));
        lines.push(format!(
            "from SSD     {}  {size}, {}",
            share(outcome.ssd_hit_bytes),
            policies[1]
        ));
    }
    lines.push(format!("from origin  {}", share(outcome.origin_bytes)));
    if let Some((hours, wakeups)) = outcome.awake_hours_a_day().zip(outcome.origin_wakeups) {
        lines.push(format!("origin awake {hours:>8.1} h  a day; woken {wakeups} times in all"));
    }
    if let Some(starts) = outcome.starts.filter(|&it| it > 0) {
        let percent = 100.0 * outcome.starts_from_cache();
        lines.push(format!("starts       {starts:>10}  {percent:5.1}%  from the cache"));
    }
    if outcome.preloaded_bytes > 0 {
        let (all, unused) = (Bytes(outcome.preloaded_bytes), Bytes(outcome.preloaded_unused_bytes));
        lines.push(format!("stored ahead {all:>10}  of which {unused} was not played"));
    }
    if config.ssd.is_some() {
        let wear = match outcome.half_life_seconds {
            None => "the offline bound obeys no budget".to_owned(),
            Some(_) => format!(
                "{} for the first fill, then {} a day",
                Bytes(outcome.first_fill_bytes),
                Bytes(outcome.overwritten_a_day() as u64)
            ),
        };
        lines.push(format!("SSD written  {:>10}  {wear}", Bytes(outcome.ssd_written_bytes)));
    }
    for (cause, &bytes) in outcome.rejected_bytes.iter().filter(|(_, bytes)| **bytes > 0) {
        lines.push(format!("not stored   {:>10}  {}", Bytes(bytes), cause.replace('_', " ")));
    }
    lines.join("\n") + "\n"
}
