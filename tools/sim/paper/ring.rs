//! Carbunar et al. (2013), figures 9 to 12: four sites on a ring, each with a third of the
//! library. Then rings of up to 100 sites.

use anyhow::Result;
use rand::{RngExt, SeedableRng};
use reelfs::sim::{Request, Ring, RingOutcome, RingSettings, Scheme, Sourcing};
use reelfs::{Bytes, SsdConfig, WriteBudget};

use super::Finding;
use super::lab::{Lab, MIB};
use super::vod_log::{DAYS, VodLog, WARMUP};
use crate::report::{Axis, DAY, Figure, Table};
use crate::workload::Random;
use crate::workload::film::Quitting;

/// Titles and rates are smaller by this, so that the longest title is one piece.
const SHRINKAGE: u64 = 8;
const WHOLE: Bytes = Bytes(2048 * MIB);
/// For their 500 MB.
const SEGMENT: Bytes = Bytes(512 * MIB / SHRINKAGE);
/// Their links have 1 Gbit/s. LRU misses four times as much of the stand-in as of their log.
const LINK_BYTES_A_SECOND: f64 = 4e9 / 8.0;
const COUNTED_DAYS: usize = (DAYS - WARMUP / DAY) as usize;

#[derive(Clone, Copy)]
struct Contender {
    name: &'static str,
    policy: &'static str,
    unit: Bytes,
    sourcing: Sourcing,
    scheme: Scheme,
}

const fn contender(policy: &'static str, unit: Bytes, sourcing: Sourcing) -> Contender {
    Contender { name: policy, policy, unit, sourcing, scheme: Scheme::Spa }
}

const LRU: Contender = contender("lru", WHOLE, Sourcing::Nearest);
const SPA: Contender = contender("spa", WHOLE, Sourcing::Cheapest);
const PREDICTIVE: Contender = contender("predictive", SEGMENT, Sourcing::Cheapest);
const CONTENDERS: [Contender; 8] = [
    Contender { name: "lru, no peers", sourcing: Sourcing::Origin, ..LRU },
    LRU,
    contender("pbc", WHOLE, Sourcing::Nearest),
    contender("nac", WHOLE, Sourcing::Cheapest),
    contender("nac-seg", SEGMENT, Sourcing::Cheapest),
    Contender { name: "spa, as published", scheme: Scheme::Multicast, ..SPA },
    SPA,
    PREDICTIVE,
];

struct Setting {
    sites: usize,
    vod_log: VodLog,
    cache_bytes: u64,
    /// By which the load, and so the links, are smaller than published.
    scale: u64,
}

impl Setting {
    /// The outcome of each day after the warm-up.
    fn play(
        &self,
        contender: &Contender,
        budget: WriteBudget,
        seed: u64,
    ) -> Result<Vec<RingOutcome>> {
        let mut cache = SsdConfig::new("".into());
        (cache.size, cache.write_budget) = (Some(Bytes(self.cache_bytes)), budget);
        cache.policy = contender.policy.into();
        let (&Contender { unit, sourcing, scheme, .. }, sites) = (contender, self.sites);
        let bytes_a_second = LINK_BYTES_A_SECOND / (SHRINKAGE * self.scale) as f64;
        let mut ring =
            Ring::new(RingSettings { sites, cache, unit, bytes_a_second, sourcing, scheme })?;
        let (random, mut days) = (&mut Random::seed_from_u64(seed), Vec::new());
        for (time, file) in self.vod_log.requests(random)? {
            if time >= (days.len() + 1) as f64 * DAY {
                days.push(ring.take_outcome());
            }
            let [size, bytes_a_second] = VodLog::title(file).map(|it| it / SHRINKAGE);
            let played = ((Quitting::Trimodal.share(random) * size as f64) as u64).max(1);
            ring.play(&Request {
                time,
                site: random.random_range(1..=sites),
                file,
                size,
                played,
                bytes_a_second,
            });
        }
        days.push(ring.take_outcome());
        Ok(days.split_off(days.len() - COUNTED_DAYS))
    }

    fn overwrites(&self, day: &RingOutcome) -> f64 {
        day.overwritten_bytes as f64 / (self.sites as u64 * self.cache_bytes) as f64
    }
}

fn mean(days: &[RingOutcome], figure: impl Fn(&RingOutcome) -> f64) -> f64 {
    days.iter().map(figure).sum::<f64>() / days.len() as f64
}

fn terabytes(bytes: u64) -> f64 {
    (bytes * SHRINKAGE) as f64 / 1e12
}

fn link_traffic(day: &RingOutcome) -> f64 {
    terabytes(day.link_bytes.iter().sum())
}

fn compare(
    lab: &Lab,
    stems: [&'static str; 2],
    budget: WriteBudget,
    title: &str,
) -> Result<[Finding; 2]> {
    let scale = if lab.is_quick { 100 } else { 1 };
    let vod_log = VodLog::new(4, scale);
    let setting =
        Setting { sites: 4, vod_log, cache_bytes: vod_log.library_bytes(SHRINKAGE) / 3, scale };
    let grid = lab.grid(title, (&CONTENDERS, &[()]), |contender, (), seed| {
        let days = setting.play(contender, budget, seed)?;
        let busiest = |day: &RingOutcome| terabytes(*day.link_bytes.iter().max().unwrap_or(&0));
        let idlest = |day: &RingOutcome| terabytes(*day.link_bytes.iter().min().unwrap_or(&0));
        let means = [
            mean(&days, |day| setting.overwrites(day)),
            days.iter().map(|day| setting.overwrites(day)).fold(0.0, f64::max),
            mean(&days, |day| terabytes(day.miss_bytes)),
            mean(&days, |day| terabytes(day.origin_bytes)),
            mean(&days, link_traffic),
            mean(&days, busiest),
            mean(&days, |day| busiest(day) - idlest(day)),
            mean(&days, |day| day.underflows as f64),
        ];
        let mut figures = means.into_iter().chain(days.iter().map(link_traffic));
        Ok(std::array::from_fn::<_, { 8 + COUNTED_DAYS }, _>(|_| {
            figures.next().unwrap_or(f64::NAN)
        }))
    })?;
    let headings = [
        "policy",
        "overwrites",
        "at worst",
        "TMT",
        "from the origin",
        "TLT",
        "BLT",
        "SLB",
        "underflows",
    ];
    let mut table = Table::new(format!("{title}: a day's figures, traffic in TB"), headings);
    let days = Vec::from_iter((0..COUNTED_DAYS).map(|day| WARMUP / DAY + 1.0 + day as f64));
    let mut figure = Figure::new(
        title,
        (Axis::plain("day"), Axis::new("TLT, in TB", |it| format!("{it:.1}"))),
        &days,
    );
    for (Contender { name, .. }, figures) in CONTENDERS.into_iter().zip(grid.concat()) {
        let cells = figures
            .iter()
            .zip([3, 3, 2, 2, 2, 2, 2, 0])
            .map(|(it, digits)| format!("{it:.digits$}"));
        table.row([name.to_owned()].into_iter().chain(cells));
        if name != PREDICTIVE.name {
            figure.line(name, figures[8..].iter().copied());
        }
    }
    Ok([Finding::Table(stems[0], table), Finding::Figure(stems[1], figure)])
}

/// Each site has the same viewers and a twentieth of the library, however many there are.
fn grow(lab: &Lab) -> Result<Finding> {
    const SIZES: [usize; 3] = [4, 25, 100];
    let (titles, scale) = if lab.is_quick { (200, 4000) } else { (12_625, 50) };
    let contenders = [PREDICTIVE, SPA];
    let grid = lab.grid("Larger rings", (&contenders, &SIZES), |contender, &sites, seed| {
        let vod_log = VodLog { titles, ..VodLog::new(sites, scale) };
        let setting = Setting {
            sites,
            vod_log,
            cache_bytes: vod_log.library_bytes(SHRINKAGE) / 20,
            scale: 1,
        };
        let days = setting.play(contender, WriteBudget::Percent(20.0), seed)?;
        Ok([
            mean(&days, |day| day.origin_bytes as f64 / day.played_bytes as f64),
            mean(&days, |day| link_traffic(day) / terabytes(day.miss_bytes)),
            mean(&days, |day| day.entries as f64),
            mean(&days, |day| day.updates as f64 / DAY),
            days.iter().map(|day| day.longest_plan.as_secs_f64()).fold(0.0, f64::max),
        ])
    })?;
    let headings = [
        "policy",
        "sites",
        "share from the origin",
        "hops",
        "entries",
        "updates a second",
        "longest plan, s",
    ];
    let mut table = Table::new("Larger rings, on a budget of 20%", headings);
    for (Contender { name, .. }, row) in contenders.into_iter().zip(grid) {
        for (sites, figures) in SIZES.into_iter().zip(row) {
            let cells = figures
                .into_iter()
                .zip([3, 1, 0, 2, 2])
                .map(|(it, digits)| format!("{it:.digits$}"));
            table.row([name.to_owned(), sites.to_string()].into_iter().chain(cells));
        }
    }
    Ok(Finding::Table("larger-rings", table))
}

pub fn run(lab: &Lab) -> Result<Vec<Finding>> {
    let free = compare(lab, ["no-budget", "figure-11"], WriteBudget::Unlimited, "With no budget")?;
    let bound = compare(
        lab,
        ["budget", "figure-11-budget"],
        WriteBudget::Percent(20.0),
        "On a budget of 20%",
    )?;
    Ok(free.into_iter().chain(bound).chain([grow(lab)?]).collect())
}
