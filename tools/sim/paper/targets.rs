//! The targets that reelfs sets for its own policies, each with its figure and its verdict.

use anyhow::Result;
use rand::SeedableRng;
use rustc_hash::FxHashSet;

use super::lab::{Cache, Lab, MIB, workload};
use super::{Finding, abm, segment};
use crate::report::{DAY, Figures, Table};
use crate::workload::household::{Household, library_bytes};
use crate::workload::irm::{Irm, Rhythm};
use crate::workload::snm::Snm;
use crate::workload::{Random, Workload};

const GIB: u64 = 1024 * MIB;
const BUDGET: Option<f64> = Some(20.0);

fn judged(figure: f64, is_met: bool) -> String {
    format!("{figure:.3}{}", if is_met { "" } else { " missed" })
}

fn pair([hits, overwrites]: [f64; 2]) -> String {
    format!("{hits:.3} / {overwrites:.3}")
}

pub fn run(lab: &Lab) -> Result<Vec<Finding>> {
    Ok(vec![
        Finding::Table("ram-4000", ram(lab, 4000.0, 1.12)?),
        Finding::Table("ram-1000", ram(lab, 1000.0, 1.2)?),
        Finding::Table("pools", pools(lab)?),
        Finding::Table("everywhere", everywhere(lab)?),
        Finding::Table("rhythm", rhythm(lab)?),
        Finding::Table("sleep", sleep(lab)?),
    ])
}

fn ram(lab: &Lab, blocks: f64, bound: f64) -> Result<Table> {
    let policies = ["lru", "distance", "abm", "next-use", "belady"];
    let title = format!("Miss ratios at {blocks} blocks");
    let grid = lab.grid(&title, (&abm::PATTERNS, &policies), |&pattern, policy, seed| {
        abm::miss_ratio(&abm::cache(lab, policy, blocks), &abm::viewers(lab, pattern), seed)
    })?;
    let ratios = ["abm ÷ the better manager", &format!("next-use ÷ belady, at most {bound}")];
    let mut table = Table::new(title, [&["workload"][..], &policies, &ratios].concat());
    for (pattern, row) in abm::PATTERNS.iter().zip(grid) {
        let misses = row.into_flattened();
        let (abm, next_use) = (misses[2] / misses[0].min(misses[1]), misses[3] / misses[4]);
        let name = format!("{pattern:?}").to_lowercase();
        // The target for ABM is set at the paper's size alone.
        let is_met = blocks != 4000.0 || if name == "ldt4" { abm < 1.0 } else { abm <= 1.03 };
        let verdicts = [judged(abm, is_met), judged(next_use, next_use <= bound)];
        table.row(
            [name].into_iter().chain(misses.iter().map(|it| format!("{it:.3}"))).chain(verdicts),
        );
    }
    Ok(table)
}

fn pools(lab: &Lab) -> Result<Table> {
    let caches = [("lru", None), ("lru", BUDGET), ("predictive", BUDGET)];
    let title = "MZipf(0.9, 20), a cache of 1%: byte hit ratio / overwrites a day";
    let grid =
        lab.grid("Pools", (&[false, true], &caches), |&is_ageing, &(policy, budget), seed| {
            let pool = segment::pool(lab, 0.9, is_ageing);
            let sizes = [segment::PAGE, 16 * MIB];
            let cache = Cache::ssd(policy, segment::share(&pool, 1.0), budget, sizes)
                .after(segment::WARMUP);
            Ok(cache.figures(&cache.serve(&pool, seed)?))
        })?;
    let mut table =
        Table::new(title, ["pool", "lru", "lru, 20%", "predictive, 20%", "target", "figure"]);
    let [fixed, ageing] = [&grid[0], &grid[1]];
    let (hits, writes, gain) =
        (fixed[2][0] / fixed[0][0], fixed[2][1] / fixed[0][1], ageing[2][0] / ageing[1][0]);
    for (name, row, target, verdict) in [
        ("static", fixed, "2x the hits of lru", judged(hits, hits >= 2.0)),
        ("static", fixed, "0.1x the writes of lru", judged(writes, writes <= 0.1)),
        ("ageing", ageing, "1.8x the hits of lru, 20%", judged(gain, gain >= 1.8)),
    ] {
        table.row([name.into(), pair(row[0]), pair(row[1]), pair(row[2]), target.into(), verdict]);
    }
    Ok(table)
}

/// A workload, the size of its library, and how it is replayed.
struct Trial {
    name: &'static str,
    workload: Box<dyn Workload>,
    library: u64,
    page: u64,
    warmup_days: f64,
}

fn trials(lab: &Lab) -> Result<Vec<Trial>> {
    let pool = |name, alpha, is_ageing| {
        let pool = segment::pool(lab, alpha, is_ageing);
        let library = segment::share(&pool, 100.0);
        Trial { name, workload: Box::new(pool), library, page: segment::PAGE, warmup_days: 2.0 }
    };
    let snm = |name, flags: &str| {
        let titles = if lab.is_quick { 100 } else { 2660 };
        let snm: Snm = workload(&format!("--length 10m --titles-a-day {titles} {flags}"));
        let viewings = snm.viewings(&mut Random::seed_from_u64(lab.seeds.start))?;
        let library =
            FxHashSet::from_iter(viewings.iter().map(|it| it.file)).len() as u64 * snm.film.size();
        anyhow::Ok(Trial {
            name,
            workload: Box::new(snm),
            library,
            page: segment::PAGE,
            warmup_days: 7.0,
        })
    };
    let home = |name, flags: &str| {
        let days = if lab.is_quick { 10.0 } else { 360.0 };
        let home: Household = workload(&format!("--duration {days}d {flags}"));
        Trial {
            name,
            workload: Box::new(home),
            library: library_bytes(),
            page: MIB,
            warmup_days: days / 6.0,
        }
    };
    Ok(vec![
        pool("static, α 0.9", 0.9, false),
        pool("static, α 0.5", 0.5, false),
        pool("ageing, α 0.9", 0.9, true),
        pool("ageing, α 0.5", 0.5, true),
        snm("snm", "")?,
        snm("snm, uniform, day and night", "--shape uniform --day-night")?,
        home("household", ""),
        home("household, no scans", "--no-scans"),
    ])
}

fn everywhere(lab: &Lab) -> Result<Table> {
    const PERCENTS: [u64; 3] = [1, 5, 30];
    let trials = trials(lab)?;
    let grid = lab.grid("Every workload", (&trials, &PERCENTS), |trial, percent, seed| {
        let run = |policy, stores_ahead| {
            let mut cache =
                Cache::ssd(policy, trial.library / 100 * percent, BUDGET, [trial.page, 16 * MIB]);
            cache.config.stores_ahead = stores_ahead;
            let outcome =
                cache.clone().after(trial.warmup_days * DAY).serve(&*trial.workload, seed)?;
            anyhow::Ok((cache.figures(&outcome), outcome.half_life_seconds.unwrap_or_default()))
        };
        let ((lru, _), (ours, half_life)) = (run("lru", false)?, run("predictive", true)?);
        Ok([lru[0], lru[1], ours[0], ours[1], run("predictive", false)?.0[0], half_life])
    })?;
    let headings = [
        "workload",
        "cache",
        "lru",
        "predictive",
        "hits ÷ lru, at least 0.95",
        "half-life",
        "hits ÷ those with no guesses, at least 0.98",
    ];
    let mut table = Table::new("On a 20% budget: byte hit ratio / overwrites a day", headings);
    for (trial, row) in trials.iter().zip(grid) {
        for (percent, [lru, lru_wear, ours, wear, plain, half_life]) in
            PERCENTS.into_iter().zip(row)
        {
            let verdict = judged(ours / lru, ours >= 0.95 * lru);
            let (name, size, half_life) =
                (trial.name.into(), format!("{percent}%"), crate::report::span(half_life));
            let gain = judged(ours / plain, ours >= 0.98 * plain);
            table.row([
                name,
                size,
                pair([lru, lru_wear]),
                pair([ours, wear]),
                verdict,
                half_life,
                gain,
            ]);
        }
    }
    Ok(table)
}

fn rhythm(lab: &Lab) -> Result<Table> {
    let cases =
        [Rhythm::None, Rhythm::Daily, Rhythm::Weekly].map(|it| [(it, BUDGET), (it, None)]).concat();
    let grid =
        lab.grid("Rhythm", (&cases, &[false, true]), |&(rhythm, budget), &uses_rhythm, seed| {
            let flags = if lab.is_quick { "--interarrival 1h" } else { "--interarrival 40s" };
            let pool = Irm {
                rhythm,
                ..workload(&format!("--titles 2000 --length 10m --duration 42d {flags}"))
            };
            let size = segment::share(&pool, 5.0);
            let mut cache =
                Cache::ssd("predictive", size, budget, [segment::PAGE, 16 * MIB]).after(14.0 * DAY);
            cache.tuning.uses_rhythm = uses_rhythm;
            Ok(cache.figures(&cache.serve(&pool, seed)?))
        })?;
    let title = "predictive with and without rhythm: byte hit ratio / overwrites a day";
    let mut table = Table::new(title, ["the workload's rhythm", "budget", "without", "with"]);
    for ((rhythm, budget), row) in cases.iter().zip(grid) {
        let budget = budget.map_or("none".into(), |percent| format!("{percent}%"));
        table.row([format!("{rhythm:?}").to_lowercase(), budget, pair(row[0]), pair(row[1])]);
    }
    Ok(table)
}

fn sleep(lab: &Lab) -> Result<Table> {
    // The name, the policy, the size in GiB, and whether the rest and what follows are stored.
    let caches = [
        ("no SSD", "lru", 0, [false, false]),
        ("lru", "lru", 256, [false, false]),
        ("--no-store-ahead", "predictive", 256, [false, false]),
        ("--no-next-episode", "predictive", 256, [true, false]),
        ("the default", "predictive", 256, [true, true]),
        ("the default, 128 GiB", "predictive", 128, [true, true]),
        ("the default, 64 GiB", "predictive", 64, [true, true]),
    ];
    let days = if lab.is_quick { 10 } else { 730 };
    let home: Household = workload(&format!("--no-scans --duration {days}d"));
    let grid = lab.grid("Sleep", (&caches, &[()]), |&(_, policy, gib, ahead), (), seed| {
        let mut cache = Cache::ssd(policy, gib * GIB, BUDGET, [4 * MIB, 16 * MIB]);
        [cache.config.stores_ahead, cache.config.fetches_next_episode] = ahead;
        cache.config.ssd.take_if(|_| gib == 0);
        let outcome = cache.serve(&home, seed)?;
        let written = outcome.ssd_written_bytes as f64 / GIB as f64 / f64::from(days);
        let awake = outcome.awake_hours_a_day().unwrap_or_default();
        Ok([outcome.hit_ratio(), outcome.starts_from_cache(), awake, written])
    })?;
    let headings =
        ["", "byte hits", "starts from the cache", "awake, h a day", "GiB written a day"];
    let mut table = Table::new("A household, with 256 GiB and a 20% budget", headings);
    for (cache, row) in caches.iter().zip(grid) {
        table.row([cache.0.into()].into_iter().chain(row[0].map(|it| format!("{it:.2}"))));
    }
    Ok(table)
}
