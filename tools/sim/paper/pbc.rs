//! Carbunar et al. (2013), figures 6a, 8 and 9, for one site.
//!
//! It has a cache of a third of the library. Their caches hold whole titles, so sizes are scaled
//! down until a title is one page.

use std::time::Duration;

use anyhow::Result;
use rand::SeedableRng;
use reelfs::sim::Access;

use super::Finding;
use super::lab::{Cache, Lab, MIB};
use super::vod_log::{VodLog, WARMUP};
use crate::report::{Axis, Figure, Table};
use crate::workload::Random;

const PAGE: u64 = 16 * MIB;
const SHRINKAGE: u64 = 1024;

struct Site(VodLog);

impl Site {
    fn cache(&self, policy: &str, budget: Option<f64>) -> Cache {
        Cache::ssd(policy, self.0.library_bytes(SHRINKAGE) / 3, budget, [PAGE; 2]).after(WARMUP)
    }

    /// The share of bytes that miss, and overwrites a day.
    fn measure(&self, cache: &Cache, seed: u64) -> Result<[f64; 2]> {
        let requests = self.0.requests(&mut Random::seed_from_u64(seed))?;
        let rows = (0..).zip(requests).flat_map(|(stream, (time, file))| {
            let (time, file_size) =
                (Duration::from_secs_f64(time), VodLog::title(file)[0] / SHRINKAGE);
            // A title is read in an instant here, so it is closed at once too.
            [0..file_size, 0..0].map(|bytes| Access {
                time,
                stream,
                file,
                folder: 0,
                bytes,
                file_size,
            })
        });
        let [hits, overwrites] = cache.figures(&cache.play(rows)?);
        Ok([1.0 - hits, overwrites])
    }
}

pub fn run(lab: &Lab) -> Result<Vec<Finding>> {
    const FACTORS: [f64; 7] = [1.0, 2.0, 5.0, 10.0, 30.0, 100.0, 1000.0];
    let site = Site(VodLog::new(1, if lab.is_quick { 25 } else { 1 }));
    let sweep = lab.grid("Figure 8", (&["pbc"], &FACTORS), |policy, &factor, seed| {
        let mut cache = site.cache(policy, None);
        cache.tuning.stability = factor;
        site.measure(&cache, seed)
    })?;
    let mut findings = Vec::new();
    for (stem, k, label) in
        [("figure-8a", 1, "overwrites a day"), ("figure-8b", 0, "byte miss ratio")]
    {
        let axes = (Axis::plain("csf").logarithmic(), Axis::ratio(label));
        let mut figure = Figure::new("Figure 8, the cache stability factor", axes, &FACTORS);
        figure.line("pbc", sweep[0].iter().map(|cell| cell[k]));
        findings.push(Finding::Figure(stem, figure));
    }

    let policies =
        [("lru", None), ("lfu", None), ("gds", None), ("pbc", None), ("predictive", Some(20.0))];
    let grid = lab.grid("Figures 6 and 9", (&policies, &[()]), |&(policy, budget), (), seed| {
        site.measure(&site.cache(policy, budget), seed)
    })?;
    let headings = ["policy", "budget", "overwrites a day", "byte miss ratio"];
    let mut table = Table::new("Figures 6a and 9, with a csf of 10", headings);
    for ((policy, budget), [misses, overwrites]) in policies.into_iter().zip(grid.concat()) {
        let budget = budget.map_or("none".into(), |percent| format!("{percent}%"));
        table.row([policy.into(), budget, format!("{overwrites:.3}"), format!("{misses:.3}")]);
    }
    findings.push(Finding::Table("figure-9", table));
    Ok(findings)
}
