//! Agrawal, Venkatesh and Medhi, figures 5, 6, 8 and 9: byte hit ratio on static and ageing pools.

use anyhow::Result;
use rand::SeedableRng;
use reelfs::sim::Access;

use super::Finding;
use super::lab::{Cache, Lab, MIB, workload};
use crate::report::{Axis, DAY, Figure};
use crate::workload::irm::Irm;
use crate::workload::{Random, Workload, rows};

/// The paper's segments are ten minutes, or 150 MB. This is the nearest size that a mount has.
pub const SEGMENT: u64 = 128 * MIB;
/// The rows' own size. Smaller pages would change little but the time that it takes.
pub const PAGE: u64 = 8 * MIB;
pub const WARMUP: f64 = 2.0 * DAY;
const PERCENTS: [f64; 4] = [1.0, 2.0, 5.0, 10.0];
const WHOLE_FILES: &str = "lru, whole files";

pub fn pool(lab: &Lab, alpha: f64, is_ageing: bool) -> Irm {
    let irm: Irm =
        workload(if lab.is_quick { "--titles 2000 --duration 5d --interarrival 20m" } else { "" });
    Irm { alpha, ageing: if is_ageing { irm.titles / 100 } else { 0 }, ..irm }
}

pub fn share(pool: &Irm, percent: f64) -> u64 {
    ((pool.titles * pool.film.size()) as f64 * percent / 100.0) as u64
}

/// A cache of whole files is one of segments in which a file is a single page. Any request
/// then fetches and stores all of it.
fn whole_files(pool: &Irm, percent: f64, seed: u64) -> Result<[f64; 2]> {
    const FILE: u64 = 16 * MIB;
    let viewings = pool.viewings(&mut Random::seed_from_u64(seed))?;
    let scale = |bytes: u64| {
        (u128::from(bytes) * u128::from(FILE)).div_ceil(pool.film.size().into()) as u64
    };
    let cache = Cache::ssd("lru", scale(share(pool, percent)), None, [FILE; 2]).after(WARMUP);
    let shrink = |row: Access| Access { bytes: 0..scale(row.bytes.end), file_size: FILE, ..row };
    Ok(cache.figures(&cache.play(rows(&viewings, pool.film.size()).map(shrink))?))
}

pub fn run(lab: &Lab) -> Result<Vec<Finding>> {
    let lines = [
        (WHOLE_FILES, "", None),
        ("lru, segments", "lru", None),
        ("utility", "utility", None),
        ("lru, 20% budget", "lru", Some(20.0)),
        ("predictive, 20% budget", "predictive", Some(20.0)),
    ];
    let mut findings = Vec::new();
    for (number, stems, alpha, is_ageing) in [
        (5, ["figure-5", "figure-5-writes"], 0.5, false),
        (6, ["figure-6", "figure-6-writes"], 0.9, false),
        (8, ["figure-8", "figure-8-writes"], 0.5, true),
        (9, ["figure-9", "figure-9-writes"], 0.9, true),
    ] {
        let kind = if is_ageing { "ageing" } else { "static" };
        let (title, pool) = (
            format!("Figure {number}, {kind} pool, MZipf({alpha}, 20)"),
            pool(lab, alpha, is_ageing),
        );
        let grid =
            lab.grid(&title, (&lines, &PERCENTS), |&(name, policy, budget), &percent, seed| {
                if name == WHOLE_FILES {
                    return whole_files(&pool, percent, seed);
                }
                let cache = Cache::ssd(policy, share(&pool, percent), budget, [PAGE, SEGMENT])
                    .after(WARMUP);
                Ok(cache.figures(&cache.serve(&pool, seed)?))
            })?;
        for (k, label) in ["byte hit ratio", "overwrites a day"].into_iter().enumerate() {
            let axes = (Axis::plain("cache, % of the library"), Axis::ratio(label));
            let mut figure = Figure::new(&title, axes, &PERCENTS);
            for ((name, ..), row) in lines.iter().zip(&grid) {
                figure.line(*name, row.iter().map(|cell| cell[k]));
            }
            findings.push(Finding::Figure(stems[k], figure));
        }
    }
    Ok(findings)
}
