//! The `paper` command: reruns published experiments on the mount's policies.

mod abm;
mod lab;
mod pbc;
mod placement;
mod ring;
mod segment;
mod shot_noise;
mod targets;
mod vod_log;

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::{Args, ValueEnum};
use reelfs::printable;

use crate::output::{print, say};
use crate::report::{Figure, Table, svg};
use lab::Lab;

#[derive(Clone, Copy, ValueEnum)]
enum Name {
    /// Ryu et al.: LRU, DISTANCE and ABM under loops (figures 2 to 5)
    Abm,
    /// Agrawal et al.: utility partitions on static and ageing pools
    #[value(alias = "segment", alias = "utility")]
    SegmentUtility,
    /// Carbunar et al.: PBC's stability factor, and overwrites beside LRU, LFU and GDS
    #[value(alias = "network-aware-caching")]
    Pbc,
    /// Carbunar et al.: LRU, PBC, NAC, NAC-Seg and SPA on a ring of sites, and rings of up to 100
    #[value(alias = "nac")]
    Ring,
    /// Guo et al.: SOP, SFF and DFF, and what MWPM and swapping copy (figures 6 to 14)
    #[value(alias = "cluster-placement")]
    Placement,
    /// Traverso et al.: the cache size that is needed once a trace is shuffled
    #[value(alias = "snm", alias = "shot-noise-model")]
    ShotNoise,
    /// Our own targets for the default policies
    Targets,
}

#[derive(Args)]
pub struct Flags {
    name: Name,
    /// The folder for its tables and plots [default: paper-NAME]
    #[arg(long, short, alias = "out", value_name = "DIR")]
    output: Option<PathBuf>,
    /// The first seed; the policies were tuned on 1 to 9
    #[arg(long, value_name = "NUMBER", default_value_t = 101)]
    seed: u32,
    /// Each figure is the mean over so many seeds
    #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=100))]
    runs: u32,
    /// Use much smaller workloads, for a first look
    #[arg(long)]
    quick: bool,
}

/// One result, under the stem of its files' names.
enum Finding {
    Figure(&'static str, Figure),
    Table(&'static str, Table),
}

pub fn run(flags: &Flags) -> Result<()> {
    let name = flags.name.to_possible_value().expect("a listed name");
    let folder = flags.output.clone().unwrap_or(format!("paper-{}", name.get_name()).into());
    let unwritable = |error| {
        anyhow!("cannot write in {}: {error}; give --output a folder of yours", printable(&folder))
    };
    let save = |file: &str, bytes: &[u8]| fs::write(folder.join(file), bytes).map_err(unwritable);
    fs::create_dir_all(&folder)
        .and_then(|()| {
            rustix::fs::access(&folder, rustix::fs::Access::WRITE_OK).map_err(Into::into)
        })
        .map_err(unwritable)?;

    let first = u64::from(flags.seed);
    let lab = Lab { seeds: first..first + u64::from(flags.runs), is_quick: flags.quick };
    let findings = match flags.name {
        Name::Abm => abm::run(&lab),
        Name::SegmentUtility => segment::run(&lab),
        Name::Pbc => pbc::run(&lab),
        Name::Ring => ring::run(&lab),
        Name::Placement => placement::run(&lab),
        Name::ShotNoise => shot_noise::run(&lab),
        Name::Targets => targets::run(&lab),
    }?;
    let mut tables = format!(
        "Every workload is synthetic{}. Seeds {} to {}.\n\n",
        if flags.quick { ", and smaller than published" } else { "" },
        lab.seeds.start,
        lab.seeds.end - 1
    );
    for finding in findings {
        let (stem, table) = match finding {
            Finding::Table(stem, table) => (stem, table),
            Finding::Figure(stem, figure) => {
                let table = figure.table();
                save(&format!("{stem}.svg"), svg(&[figure])?.as_bytes())?;
                (stem, table)
            }
        };
        save(&format!("{stem}.csv"), &table.csv()?)?;
        tables += &table.to_string();
    }
    save("tables.md", tables.as_bytes())?;
    print(&tables)?;
    say(format_args!("tables and plots are in {}", printable(&folder)));
    Ok(())
}
