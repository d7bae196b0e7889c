//! The `advise` command: replays a trace through caches of many sizes, and picks the least
//! that is nearly as good as the best.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use clap::Args;
use rayon::prelude::*;
use reelfs::sim::Library;
use reelfs::{Bytes, Config, SsdConfig, WriteBudget, printable};
use rustc_hash::FxHashMap;
use serde::Serialize;

use crate::flags::Playback;
use crate::output::{print, say};
use crate::report::{Axis, DAY, Figure, Figures, span, svg};
use crate::{replay, trace};

const MIB: u64 = 1 << 20;
const BUDGETS: [f64; 4] = [5.0, 20.0, 50.0, 200.0];
const RAM_SIZES: [u64; 5] = [32 * MIB, 128 * MIB, 512 * MIB, 2048 * MIB, 8192 * MIB];
/// A smaller cache or budget will do if it gets this share of the hits.
const SIZE_TOLERANCE: f64 = 0.9;
const TOLERANCE: f64 = 0.97;
/// It may cost the origin so many hours of sleep a day.
const SLEEP_TOLERANCE: f64 = 0.25;
/// An SSD that adds less than this to the hit ratio is not worth having.
const LEAST_GAIN: f64 = 0.01;
const MOST_FILES: usize = 10_000_000;

#[derive(Args)]
#[command(after_help = "Cache and RAM sizes to try are worked out from the trace. \
    Giving --cache-size or --ram makes that the largest, and --write-budget the only budget.")]
pub struct Flags {
    #[command(flatten)]
    playback: Playback,
    /// Where the plot goes
    #[arg(long, short = 'o', alias = "output", value_name = "FILE", default_value = "advice.svg")]
    plot: PathBuf,
}

/// One cache that was tried.
#[derive(Clone, Copy, Serialize)]
struct Trial {
    ram_bytes: u64,
    /// Zero is no SSD.
    cache_bytes: u64,
    #[serde(serialize_with = "as_flag")]
    write_budget: WriteBudget,
    hit_ratio: f64,
    overwritten_bytes_a_day: f64,
    origin_awake_hours_a_day: Option<f64>,
}

/// A size that reads back exactly.
fn size_flag(size: Bytes) -> String {
    let text = size.to_string().replace(' ', "");
    if text.parse().is_ok_and(|read: Bytes| read == size) { text } else { size.0.to_string() }
}

fn budget_flag(budget: WriteBudget) -> String {
    match budget {
        WriteBudget::Percent(percent) => format!("{percent}%"),
        WriteBudget::Size(size) => size_flag(size),
        _ => "unlimited".into(),
    }
}

fn as_flag<S: serde::Serializer>(budget: &WriteBudget, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(&budget_flag(*budget))
}

impl Trial {
    fn of(ram_bytes: u64, cache_bytes: u64, write_budget: WriteBudget) -> Self {
        let (hit_ratio, overwritten_bytes_a_day, origin_awake_hours_a_day) = Default::default();
        Self {
            ram_bytes,
            cache_bytes,
            write_budget,
            hit_ratio,
            overwritten_bytes_a_day,
            origin_awake_hours_a_day,
        }
    }

    fn asleep_hours(&self) -> f64 {
        24.0 - self.origin_awake_hours_a_day.unwrap_or(24.0)
    }

    fn config(&self, base: &Config) -> Config {
        let mut config = base.clone();
        config.ram = Bytes(self.ram_bytes);
        config.ssd.take_if(|_| self.cache_bytes == 0);
        if let Some(ssd) = &mut config.ssd {
            ssd.size = Some(Bytes(self.cache_bytes));
            ssd.write_budget = self.write_budget;
        }
        config
    }

    /// Its own flags, and those of `base` that are not the defaults.
    fn flags(&self, base: &Config) -> String {
        let (config, usual) = (self.config(base), Config::default());
        let mut flags = format!("--ram {}", size_flag(config.ram));
        let mut add = |is_needed: bool, flag: &str, value: &str| {
            if is_needed {
                flags += format!(" --{flag} {value}").trim_end();
            }
        };
        add(config.ssd.is_none(), "no-ssd", "");
        if let Some(ssd) = &config.ssd {
            add(true, "cache-size", &size_flag(Bytes(self.cache_bytes)));
            add(true, "write-budget", &budget_flag(self.write_budget));
            add(SsdConfig::policies().next() != Some(&ssd.policy), "ssd-policy", &ssd.policy);
            ssd.segment_size.inspect(|&size| add(true, "segment-size", &size_flag(size)));
        }
        add(config.page_size != usual.page_size, "page-size", &size_flag(config.page_size));
        add(config.read_ahead != usual.read_ahead, "read-ahead", &size_flag(config.read_ahead));
        add(config.ram_policy != usual.ram_policy, "ram-policy", &config.ram_policy);
        add(!config.fetches_next_episode, "no-next-episode", "");
        add(!config.stores_ahead, "no-store-ahead", "");
        flags
    }
}

type Measure = fn(&Trial) -> f64;

#[derive(Serialize)]
struct Advice {
    recommended: Trial,
    flags: String,
    /// The size of the files that the trace touches, up to what it reads of each.
    footprint_bytes: u64,
    seconds: f64,
    ssd_trials: Vec<Trial>,
    ram_trials: Vec<Trial>,
}

/// The trace's footprint, its length in seconds, and the library.
fn survey(playback: &Playback) -> Result<(u64, f64, Arc<Library>)> {
    let (mut files, mut times, given) = (FxHashMap::default(), None, playback.read_library()?);
    let found = trace::find_library(&playback.trace, "measuring", |rows, _| {
        for (_, row) in rows {
            let read: &mut u64 = files.entry((row.file, row.file_size)).or_default();
            *read = (*read + row.bytes.end - row.bytes.start).min(row.file_size);
            times.get_or_insert(row.time..row.time).end = row.time;
        }
        ensure!(
            files.len() <= MOST_FILES,
            "it has more than {MOST_FILES} files; give a part of it"
        );
        Ok(())
    })?;
    let length = times.map(|times| times.end - times.start).unwrap_or_default();
    ensure!(length >= playback.warmup, playback.nothing_counted());
    playback
        .check_related(given.as_ref().is_none_or(|it| files.keys().any(|file| it.has(file.0))))?;
    let library = given.or(found.map(|it| Arc::new(it.0))).unwrap_or_default();
    Ok((files.into_values().fold(0, u64::saturating_add), length.as_secs_f64(), library))
}

/// Fills in the trials' results, in one pass over the trace.
fn try_out(
    (playback, library): (&Playback, &Arc<Library>),
    base: &Config,
    job: &str,
    trials: &mut [Trial],
) -> Result<()> {
    let start = |trial: &Trial| playback.simulator(&trial.config(base), Some(library));
    let mut simulators: Vec<_> = trials.iter().map(start).collect::<Result<_, _>>()?;
    trace::read(&playback.trace, job, |rows| {
        simulators.par_iter_mut().try_for_each(|simulator| replay::play(simulator, rows))
    })?;
    for (trial, simulator) in trials.iter_mut().zip(simulators) {
        let outcome = simulator.finish().ok_or_else(|| playback.nothing_counted())?;
        (trial.hit_ratio, trial.overwritten_bytes_a_day) =
            (outcome.hit_ratio(), outcome.overwritten_a_day());
        trial.origin_awake_hours_a_day = outcome.awake_hours_a_day();
    }
    Ok(())
}

/// The first that has `tolerance` of the best one's hits, and nearly as much sleep as any such.
fn least<'a>(trials: impl Iterator<Item = &'a Trial> + Clone, tolerance: f64) -> Trial {
    let best = trials.clone().map(|trial| trial.hit_ratio).fold(0.0, f64::max);
    let mut good = trials.filter(|trial| trial.hit_ratio >= tolerance * best);
    let most_sleep = good.clone().map(Trial::asleep_hours).fold(f64::MIN, f64::max);
    *good.find(|trial| trial.asleep_hours() >= most_sleep - SLEEP_TOLERANCE).expect("the best one")
}

fn advise(playback: &Playback) -> Result<Advice> {
    let base = playback.config()?;
    ensure!(base.more_ssds.is_empty(), "the advice is for all disks as one; give --cache-dir once");
    playback.simulator(&base, None)?;
    let is_stream =
        std::fs::metadata(&playback.trace).is_ok_and(|it| !it.is_file() && !it.is_dir());
    ensure!(
        playback.trace != *"-" && !is_stream,
        "advise reads its trace three times; give it a file, not a pipe"
    );
    let (footprint_bytes, seconds, library) = survey(playback)?;

    let budgets = playback.cache.write_budget;
    let budgets = budgets.map_or(BUDGETS.map(WriteBudget::Percent).into(), |given| vec![given]);
    let mut ssd_trials = vec![Trial::of(base.ram.0, 0, WriteBudget::Percent(0.0))];
    if let Some(ssd) = &base.ssd {
        let enough = footprint_bytes.saturating_add(footprint_bytes / 16).clamp(16 * MIB, 1 << 50);
        let largest = ssd.size.map_or(enough.next_power_of_two(), |size| size.0);
        let sizes = [256, 64, 16, 8, 4, 2, 1].map(|part| largest / part).into_iter();
        let sizes = sizes.filter(|&size| size >= (16 * MIB).min(largest));
        for size in sizes {
            ssd_trials.extend(budgets.iter().map(|&budget| Trial::of(base.ram.0, size, budget)));
        }
    }
    try_out((playback, &library), &base, "trying cache sizes", &mut ssd_trials)?;
    let size = least(ssd_trials.iter(), SIZE_TOLERANCE).cache_bytes;
    let mut ssd = least(ssd_trials.iter().filter(|trial| trial.cache_bytes == size), TOLERANCE);
    if ssd.hit_ratio - ssd_trials[0].hit_ratio < LEAST_GAIN {
        ssd = ssd_trials[0];
    }

    let largest = playback.cache.ram.ram.map_or(RAM_SIZES[RAM_SIZES.len() - 1], |size| size.0);
    let sizes = RAM_SIZES.into_iter().filter(|size| (8 * base.page_size.0..largest).contains(size));
    let mut ram_trials: Vec<_> =
        sizes.chain([largest]).map(|ram_bytes| Trial { ram_bytes, ..ssd }).collect();
    try_out((playback, &library), &base, "trying RAM sizes", &mut ram_trials)?;
    let recommended = least(ram_trials.iter(), TOLERANCE);
    Ok(Advice {
        flags: recommended.flags(&base),
        recommended,
        footprint_bytes,
        seconds,
        ssd_trials,
        ram_trials,
    })
}

impl Advice {
    fn figures(&self) -> Vec<Figure> {
        let bytes = |label| Axis::new(label, |it| Bytes(it as u64).to_string());
        let measures: [(Axis, Measure); 3] = [
            (Axis::ratio("hit ratio"), |trial| trial.hit_ratio),
            (Axis::new("origin asleep, hours a day", |it| format!("{it:.1}")), Trial::asleep_hours),
            (bytes("SSD overwrites a day"), |trial| trial.overwritten_bytes_a_day),
        ];
        let (mut figures, with_ssd) = (Vec::new(), &self.ssd_trials[1..]);
        let by_size: Vec<_> = with_ssd.chunk_by(|a, b| a.cache_bytes == b.cache_bytes).collect();
        let sizes: Vec<f64> = by_size.iter().map(|trials| trials[0].cache_bytes as f64).collect();
        for (axis, measure) in measures.into_iter().filter(|_| !sizes.is_empty()) {
            let title = format!("With {} of RAM", Bytes(self.ssd_trials[0].ram_bytes));
            let mut figure = Figure::new(title, (bytes("cache size").logarithmic(), axis), &sizes);
            for (k, trial) in by_size[0].iter().enumerate() {
                let name = format!("budget {}", budget_flag(trial.write_budget));
                figure.line(name, by_size.iter().map(|trials| measure(&trials[k])));
            }
            figure.line("no SSD", sizes.iter().map(|_| measure(&self.ssd_trials[0])));
            figures.push(figure);
        }
        let sizes: Vec<f64> = self.ram_trials.iter().map(|trial| trial.ram_bytes as f64).collect();
        let (title, count) = match self.recommended.cache_bytes {
            0 => ("With no SSD".to_owned(), 2),
            size => (format!("With a cache of {}", Bytes(size)), 3),
        };
        for (axis, measure) in measures.into_iter().take(count) {
            let mut figure = Figure::new(&title, (bytes("RAM").logarithmic(), axis), &sizes);
            figure.line("as recommended", self.ram_trials.iter().map(measure));
            figures.push(figure);
        }
        figures
    }

    fn verdict(&self) -> String {
        let Trial { hit_ratio, overwritten_bytes_a_day: wear, .. } = self.recommended;
        let mut text = format!(
            "The trace reads {} of files in {}.\nRecommended: {}\n\
             It serves {:.1}% of the bytes, and overwrites {} a day ({:.1} TB a year).\n",
            Bytes(self.footprint_bytes),
            span(self.seconds),
            self.flags,
            100.0 * hit_ratio,
            Bytes(wear as u64),
            wear * 365.0 / 1e12
        );
        if let Some(awake) = self.recommended.origin_awake_hours_a_day {
            let without = 24.0 - self.ssd_trials[0].asleep_hours();
            text += &format!(
                "The origin is awake for {awake:.1} hours a day, and {without:.1} with no SSD.\n"
            );
        }
        if self.seconds < 14.0 * DAY {
            text += "Two weeks or more would be a safer guide: a short trace favours a small cache and budget.\n";
        }
        text
    }
}

pub fn run(flags: &Flags) -> Result<()> {
    let (name, folder) = (printable(&flags.plot), flags.plot.parent().filter(|it| *it != ""));
    let refusal = |cause: &dyn std::fmt::Display| {
        anyhow!("cannot write {name}: {cause}; give --plot another file")
    };
    if flags.plot.exists() && flags.plot.extension().is_none_or(|it| it != "svg") {
        return Err(refusal(&"it exists and is not an .svg"));
    }
    rustix::fs::access(folder.unwrap_or(".".as_ref()), rustix::fs::Access::WRITE_OK)
        .map_err(|it| refusal(&it))?;
    let advice = advise(&flags.playback)?;
    let figures = advice.figures();
    print(&if flags.playback.json {
        serde_json::to_string_pretty(&advice)? + "\n"
    } else {
        figures.iter().map(|figure| figure.table().to_string()).collect::<String>()
            + &advice.verdict()
    })?;
    std::fs::write(&flags.plot, svg(&figures)?).map_err(|error| refusal(&error))?;
    say(format_args!("the plot is in {name}"));
    Ok(())
}
