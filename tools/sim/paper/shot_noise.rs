//! Traverso et al. (2013), figures 2 and 7: the LRU cache that a hit ratio takes, once a trace
//! has lost its temporal locality. Their traces are not public, so the model stands in for them.

use std::time::Duration;

use anyhow::Result;
use rand::SeedableRng;
use rand::seq::SliceRandom;
use reelfs::sim::Access;

use super::Finding;
use super::lab::{Cache, Lab, workload};
use crate::report::{Axis, Figure, Figures};
use crate::workload::snm::Snm;
use crate::workload::{Random, Workload};

/// The paper counts objects, so each title is one page.
const OBJECT: u64 = 1 << 20;
const HIT_RATIOS: [f64; 5] = [0.02, 0.05, 0.1, 0.15, 0.2];

/// Flags for the model, and the number of slices that are shuffled within themselves.
type Variant = (&'static str, &'static str, Option<usize>);

const VARIANTS: [Variant; 7] = [
    ("unshuffled", "", None),
    ("1 slice (IRM)", "", Some(1)),
    ("10 slices", "", Some(10)),
    ("35 slices, a day each", "", Some(35)),
    ("140 slices, 6 h each", "", Some(140)),
    ("uniform shape", "--shape uniform", None),
    ("day and night", "--day-night", None),
];

fn requests(lab: &Lab, &(_, flags, slices): &Variant, seed: u64) -> Result<Vec<u64>> {
    let random = &mut Random::seed_from_u64(seed);
    let titles = if lab.is_quick { 300 } else { 26_600 };
    let snm: Snm = workload(&format!("--titles-a-day {titles} {flags}"));
    let mut files: Vec<u64> = snm.viewings(random)?.iter().map(|viewing| viewing.file).collect();
    if let Some(slices) = slices {
        let len = files.len().div_ceil(slices);
        files.chunks_mut(len).for_each(|slice| slice.shuffle(random));
    }
    Ok(files)
}

/// The sizes for [`HIT_RATIOS`], read off a curve of sizes that double.
fn sizes_needed(files: &[u64]) -> Result<[f64; HIT_RATIOS.len()]> {
    let hit_ratio = |objects: u64| {
        let row = |(stream, &file)| {
            let time = Duration::from_secs(stream);
            Access { time, stream, file, folder: 0, bytes: 0..OBJECT, file_size: OBJECT }
        };
        anyhow::Ok(Cache::ram("lru", objects, OBJECT).play((0..).zip(files).map(row))?.hit_ratio())
    };
    let mut curve = vec![(8, hit_ratio(8)?)];
    while let Some(&(objects, reached)) = curve.last()
        && reached < HIT_RATIOS[HIT_RATIOS.len() - 1]
        && objects < files.len() as u64
    {
        // The curve is nearly straight while it is far below the first ratio.
        let next = objects * if reached < HIT_RATIOS[0] / 4.0 { 4 } else { 2 };
        curve.push((next, hit_ratio(next)?));
    }
    Ok(HIT_RATIOS.map(|ratio| {
        let around = curve.windows(2).find(|pair| (pair[0].1..=pair[1].1).contains(&ratio));
        around.map_or(f64::NAN, |pair| {
            let [(small, low), (large, high)] =
                [pair[0], pair[1]].map(|(n, hits)| (n as f64, hits));
            small * (large / small).powf((ratio / low).ln() / (high / low).ln())
        })
    }))
}

pub fn run(lab: &Lab) -> Result<Vec<Finding>> {
    let measure = |variant: &Variant, (): &(), seed| sizes_needed(&requests(lab, variant, seed)?);
    let sizes = lab.grid("Figures 2 and 7", (&VARIANTS, &[()]), measure)?.concat();
    let figure = |title: &str, which: &[usize]| {
        let size = Axis::new("cache size, objects", |it| format!("{it:.0}")).logarithmic();
        let mut figure = Figure::new(title, (Axis::plain("hit ratio"), size), &HIT_RATIOS);
        which.iter().for_each(|&k| figure.line(VARIANTS[k].0, sizes[k]));
        figure
    };
    Ok(vec![
        Finding::Figure("figure-2", figure("Figure 2, shuffling", &[0, 1, 2, 3, 4])),
        Finding::Figure("figure-7", figure("Figure 7, shapes", &[0, 1, 5, 6])),
    ])
}
