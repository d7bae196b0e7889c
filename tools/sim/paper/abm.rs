//! Ryu, Cho, Won and Koh (2002), figures 2 to 5.

use std::time::Duration;

use anyhow::Result;

use super::Finding;
use super::lab::{Cache, Lab, workload};
use crate::report::{Axis, Figure, Figures, HOUR};
use crate::workload::loops::{BLOCK, Loops, Pattern};

const SIZES: [f64; 4] = [1000.0, 2000.0, 4000.0, 6000.0];
const MANAGERS: [&str; 2] = ["lru", "distance"];
pub const PATTERNS: [Pattern; 5] =
    [Pattern::Sequential, Pattern::Ldt1, Pattern::Ldt2, Pattern::Ldt3, Pattern::Ldt4];

pub fn viewers(lab: &Lab, pattern: Pattern) -> Loops {
    Loops { pattern, ..workload(if lab.is_quick { "--duration 90m" } else { "--duration 24h" }) }
}

/// A looping viewer takes up to three hours, so the load has built up by a sixth of a day.
pub fn cache(lab: &Lab, policy: &str, blocks: f64) -> Cache {
    Cache::ram(policy, blocks as u64, BLOCK).after(if lab.is_quick { HOUR } else { 4.0 * HOUR })
}

pub fn miss_ratio(cache: &Cache, viewers: &Loops, seed: u64) -> Result<[f64; 1]> {
    Ok([1.0 - cache.serve(viewers, seed)?.hit_ratio()])
}

/// Lines of both managers for each of `settings`. `set_up` gives the workload and the blocks.
fn sweep(
    lab: &Lab,
    (title, x, xs): (&str, &'static str, &[f64]),
    (setting, settings): (fn(f64) -> String, &[f64]),
    set_up: impl Fn(f64, f64) -> (Loops, f64) + Sync,
) -> Result<Figure> {
    let lines: Vec<_> =
        MANAGERS.iter().flat_map(|&it| settings.iter().map(move |&by| (it, by))).collect();
    let grid = lab.grid(title, (&lines, xs), |&(policy, setting), &x, seed| {
        let (viewers, blocks) = set_up(setting, x);
        miss_ratio(&cache(lab, policy, blocks), &viewers, seed)
    })?;
    let mut figure = Figure::new(title, (Axis::plain(x), Axis::ratio("miss ratio")), xs);
    for ((policy, value), row) in lines.into_iter().zip(grid) {
        figure.line(format!("{policy}, {}", setting(value)), row.into_flattened());
    }
    Ok(figure)
}

pub fn run(lab: &Lab) -> Result<Vec<Finding>> {
    let every = |seconds: f64| Loops {
        interval: Duration::try_from_secs_f64(seconds).ok(),
        ..viewers(lab, Pattern::Sequential)
    };
    let ibl: fn(f64) -> String =
        |it| if it.is_finite() { format!("IBL {it}") } else { "no loops".into() };
    let mut findings = Vec::new();
    for (stem, loop_length) in [("figure-2a", 20), ("figure-2b", 40)] {
        let title = format!("Figure 2, loops of {loop_length} blocks");
        let intervals = [100.0, 500.0, 1000.0, f64::INFINITY];
        let figure =
            sweep(lab, (&title, "cache, blocks", &SIZES), (ibl, &intervals), |ibl, blocks| {
                (Loops { loop_length, ..every(ibl) }, blocks)
            })?;
        findings.push(Finding::Figure(stem, figure));
    }
    let lengths =
        ("Figure 3, IBL 100", "loop length, blocks", &[20.0, 40.0, 60.0, 80.0, 100.0][..]);
    let figure =
        sweep(lab, lengths, (|it| format!("{it} blocks"), &SIZES[1..]), |blocks, length| {
            (Loops { loop_length: length as u64, ..every(100.0) }, blocks)
        })?;
    findings.push(Finding::Figure("figure-3", figure));
    let counts = ("Figure 4, 4,000 blocks", "loop count", &[3.0, 5.0, 10.0][..]);
    let figure = sweep(lab, counts, (ibl, &[100.0, 500.0, 1000.0]), |ibl, count| {
        (Loops { loop_count: count as u32, ..every(ibl) }, 4000.0)
    })?;
    findings.push(Finding::Figure("figure-4", figure));
    for (stem, pattern) in
        ["figure-5a", "figure-5b", "figure-5c", "figure-5d"].into_iter().zip(&PATTERNS[1..])
    {
        findings.push(Finding::Figure(stem, thresholds(lab, *pattern)?));
    }
    Ok(findings)
}

fn thresholds(lab: &Lab, pattern: Pattern) -> Result<Figure> {
    const THRESHOLDS: [f64; 8] = [0.001, 0.005, 0.01, 0.015, 0.02, 0.025, 0.03, 0.04];
    let title = format!("Figure 5, {}, 4,000 blocks", format!("{pattern:?}").to_uppercase());
    let viewers = viewers(lab, pattern);
    let measure = |policy: &&str, threshold: &f64, seed| {
        let mut cache = cache(lab, policy, 4000.0);
        cache.tuning.loop_threshold = *threshold;
        miss_ratio(&cache, &viewers, seed)
    };
    let mut figure =
        Figure::new(&title, (Axis::plain("δ*"), Axis::ratio("miss ratio")), &THRESHOLDS);
    figure
        .line("abm", lab.grid(&title, (&["abm"], &THRESHOLDS), measure)?.concat().into_flattened());
    let others = ["lru", "distance", "next-use", "belady"];
    for (policy, row) in
        others.into_iter().zip(lab.grid(&title, (&others, &THRESHOLDS[..1]), measure)?)
    {
        figure.line(policy, THRESHOLDS.map(|_| row[0][0]));
    }
    Ok(figure)
}
