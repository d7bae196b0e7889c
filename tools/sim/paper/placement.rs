//! Guo et al., figures 6 to 14: 100 videos in objects of a minute, on five proxies.

use anyhow::Result;
use rand::seq::{SliceRandom, index};
use rand::{RngExt, SeedableRng};
use reelfs::sim::{Object, Problem, Site, TOLERANCE};

use super::Finding;
use super::lab::Lab;
use crate::report::{Axis, Figure, Table};
use crate::workload::Random;

const VIDEOS: usize = 100;
const PROXIES: i32 = 5;
const MBIT: f64 = 1e6 / 8.0;
const MINUTE_BYTES: f64 = 60.0 * 1.5 * MBIT;

/// Section V-A.
#[derive(Clone, Copy)]
struct Setting {
    zipf: f64,
    space_skew: f64,
    space: f64,
    object_minutes: u64,
    requests_a_minute: f64,
    /// The share of videos that change their ranks in each round.
    churn: f64,
    tolerance: f64,
}

const PUBLISHED: Setting = Setting {
    zipf: 0.7,
    space_skew: 1.0,
    space: 40e9,
    object_minutes: 1,
    requests_a_minute: 4.0,
    churn: 0.1,
    tolerance: TOLERANCE,
};

struct Library {
    /// The minutes and the rank of each video.
    videos: Vec<(u64, usize)>,
    random: Random,
}

impl Library {
    fn new(seed: u64) -> Self {
        let mut random = Random::seed_from_u64(seed);
        Self {
            videos: (1..=VIDEOS).map(|rank| (random.random_range(60..=120), rank)).collect(),
            random,
        }
    }

    /// That share of the videos trade their ranks among themselves.
    fn shuffle(&mut self, share: f64) {
        let chosen =
            index::sample(&mut self.random, VIDEOS, (share * VIDEOS as f64).round() as usize)
                .into_vec();
        let mut ranks = Vec::from_iter(chosen.iter().map(|&video| self.videos[video].1));
        ranks.shuffle(&mut self.random);
        chosen.into_iter().zip(ranks).for_each(|(video, rank)| self.videos[video].1 = rank);
    }

    fn problem(&self, it: &Setting) -> Problem {
        let weight = |rank: usize| (rank as f64).powf(-it.zipf);
        let requests_a_second = it.requests_a_minute / 60.0 / (1..=VIDEOS).map(weight).sum::<f64>();
        let objects = self.videos.iter().flat_map(|&(minutes, rank)| {
            (0..minutes).step_by(it.object_minutes as usize).map(move |start| {
                let size = it.object_minutes.min(minutes - start) as f64 * MINUTE_BYTES;
                Object { size: size as u64, demand: size * requests_a_second * weight(rank) }
            })
        });
        let shares = (0..PROXIES).map(|proxy| it.space_skew.powi(proxy));
        let site = |share| Site {
            space: (it.space * share / shares.clone().sum::<f64>()) as u64,
            bandwidth: 100.0 * MBIT,
        };
        Problem { objects: objects.collect(), sites: shares.clone().map(site).collect() }
    }
}

const PLACEMENTS: [&str; 4] = ["upper bound", "dff", "sff", "sop"];
const RECONFIGURATIONS: [&str; 3] = ["plain dff", "mwpm", "swapping"];

/// The Mbit/s that each of [`PLACEMENTS`] serves.
fn place(setting: &Setting, seed: u64) -> [f64; 4] {
    let problem = Library::new(seed).problem(setting);
    let [dff, sff, sop] =
        [problem.dff(), problem.sff(), problem.sop()].map(|it| problem.served(&it));
    [problem.upper_bound(), dff, sff, sop].map(|served| served / MBIT)
}

/// The objects that each of [`RECONFIGURATIONS`] copies in each round.
fn reconfigure(rounds: impl Iterator<Item = Setting>, seed: u64) -> Vec<[f64; 3]> {
    let (mut library, mut placements) = (Library::new(seed), None);
    let round = |setting: Setting| {
        library.shuffle(setting.churn);
        let problem = library.problem(&setting);
        let fresh = problem.dff();
        let old = placements.replace([0; 3].map(|_| fresh.clone()))?;
        let new = [
            fresh.clone(),
            problem.matched(&old[1], &fresh),
            problem.reconfigured(&old[2], setting.tolerance),
        ];
        let copies = [0, 1, 2].map(|it| problem.copies(&old[it], &new[it]) as f64 / MINUTE_BYTES);
        placements = Some(new);
        Some(copies)
    };
    rounds.filter_map(round).collect()
}

fn mean(rounds: &[[f64; 3]]) -> [f64; 3] {
    [0, 1, 2].map(|it| rounds.iter().map(|round| round[it]).sum::<f64>() / rounds.len() as f64)
}

/// Figure 14's requests a minute.
fn daily_rate(hour: f64) -> f64 {
    1.0 + 9.0 * ((hour - 7.0).min(19.0 - hour) / 3.0).clamp(0.0, 1.0)
}

/// A figure's stem, its title, what it varies, and how.
type Sweep = (&'static str, &'static str, &'static str, &'static [f64], fn(&mut Setting, f64));

const ZIPFS: [f64; 7] = [0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 1.0];
const SKEWS: [f64; 7] = [1.0, 1.1, 1.2, 1.4, 1.6, 1.8, 2.0];
const MINUTES: [f64; 6] = [1.0, 5.0, 10.0, 20.0, 40.0, 60.0];
const PLACING: [Sweep; 5] = [
    ("figure-6", "Figure 6", "Zipf skew", &ZIPFS, |it, x| it.zipf = x),
    ("figure-7", "Figure 7", "space skew", &SKEWS, |it, x| it.space_skew = x),
    ("figure-8", "Figure 8, at a space skew of 2", "Zipf skew", &ZIPFS, |it, x| {
        (it.zipf, it.space_skew) = (x, 2.0)
    }),
    ("figure-9a", "Figure 9a", "minutes an object", &MINUTES, |it, x| it.object_minutes = x as u64),
    ("figure-9b", "Figure 9b, with 10 GB", "minutes an object", &MINUTES, |it, x| {
        (it.object_minutes, it.space) = (x as u64, 10e9)
    }),
];
const MOVING: [Sweep; 3] = [
    ("figure-10", "Figures 10 and 11", "space skew", &SKEWS, |it, x| it.space_skew = x),
    ("figure-12", "Figure 12", "δ", &[0.0, 0.01, 0.02, 0.04, 0.08], |it, x| it.tolerance = x),
    ("figure-13", "Figure 13", "share that changes rank", &[0.05, 0.1, 0.2, 0.3, 0.5], |it, x| {
        it.churn = x
    }),
];

fn whole(label: &'static str) -> Axis {
    Axis::new(label, |it| format!("{it:.0}"))
}

fn figure<const N: usize>(
    (title, axes, xs): (&str, (Axis, Axis), &[f64]),
    names: [&str; N],
    cells: &[[f64; N]],
) -> Figure {
    let mut figure = Figure::new(title, axes, xs);
    names
        .iter()
        .enumerate()
        .for_each(|(k, name)| figure.line(*name, cells.iter().map(|cell| cell[k])));
    figure
}

pub fn run(lab: &Lab) -> Result<Vec<Finding>> {
    let (rounds, mut findings, mut worst) =
        (if lab.is_quick { 10 } else { 200 }, Vec::new(), 1.0f64);
    let varied = |vary: fn(&mut Setting, f64), x| {
        let mut setting = PUBLISHED;
        vary(&mut setting, x);
        setting
    };
    for (stem, title, label, xs, vary) in PLACING {
        let cells = lab
            .grid(title, (&[()], xs), |(), &x, seed| Ok(place(&varied(vary, x), seed)))?
            .concat();
        if !stem.starts_with("figure-9") {
            worst = cells.iter().map(|cell| cell[1] / cell[0]).fold(worst, f64::min);
        }
        let axes = (Axis::plain(label), whole("Mbit/s served"));
        findings.push(Finding::Figure(stem, figure((title, axes, xs), PLACEMENTS, &cells)));
    }
    let copies = |setting, seed| mean(&reconfigure(std::iter::repeat_n(setting, rounds + 1), seed));
    for (stem, title, label, xs, vary) in MOVING {
        let cells =
            lab.grid(title, (&[()], xs), |(), &x, seed| Ok(copies(varied(vary, x), seed)))?;
        let axes = (Axis::plain(label), whole("objects copied a round"));
        findings.push(Finding::Figure(
            stem,
            figure((title, axes, xs), RECONFIGURATIONS, &cells.concat()),
        ));
    }

    let (hours, each) = (Vec::from_iter((0..24).map(f64::from)), if lab.is_quick { 1 } else { 12 });
    let cells = lab.grid("Figure 14", (&[()], &hours), |(), hour, seed| {
        let at = |round| Setting {
            requests_a_minute: daily_rate(hour + f64::from(round) / f64::from(each)),
            ..PUBLISHED
        };
        Ok(mean(&reconfigure((0..=each).map(at), seed)))
    })?;
    let axes = (Axis::plain("hour"), whole("objects copied a round"));
    findings.push(Finding::Figure(
        "figure-14",
        figure(("Figure 14", axes, &hours), RECONFIGURATIONS, &cells.concat()),
    ));

    let [plain, matched, swapped] =
        lab.grid("Targets", (&[()], &[()]), |(), (), seed| Ok(copies(PUBLISHED, seed)))?[0][0];
    let mut table = Table::new("The published set-up", ["figure", "ours"]);
    table.row(["dff over the bound, at worst".into(), format!("{worst:.3}")]);
    table.row(["plain dff over mwpm".into(), format!("{:.2}", plain / matched)]);
    table.row(["mwpm over swapping".into(), format!("{:.2}", matched / swapped)]);
    findings.push(Finding::Table("summary", table));
    Ok(findings)
}
