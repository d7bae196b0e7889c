//! What `statx` and `df` say, which media servers and download managers decide by.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustix::fs::{AtFlags, CWD, StatxFlags, statvfs, statx};

use super::numbers::add_inner_disk;
use crate::scenario::Scenario;
use crate::stage::Stage;
use crate::support::MIB;

pub static SCENARIOS: &[Scenario] = &[
    Scenario::new("birth_time", birth_time),
    Scenario::new("df_of_inner_disk", inner_disk).exported_with("no_root_squash,crossmnt"),
];

fn born(path: &Path) -> Result<Option<(i64, u32)>> {
    let found = statx(CWD, path, AtFlags::empty(), StatxFlags::BTIME).context("statx")?;
    let is_known = found.stx_mask & StatxFlags::BTIME.bits() != 0;
    Ok(is_known.then_some((found.stx_btime.tv_sec, found.stx_btime.tv_nsec)))
}

/// FUSE has had a call for it since Linux 6.6.
fn fuse_carries_birth_times() -> bool {
    let system = rustix::system::uname();
    let numbers = system.release().to_str().unwrap().split(['.', '-']).take(2);
    Vec::from_iter(numbers.map(|number| number.parse::<u32>().unwrap())) >= vec![6, 6]
}

fn birth_time(stage: &Stage) -> Result<()> {
    stage.file("show/old", "old");
    stage.write("show/new", b"new")?;
    // The second round is answered from what a listing has brought.
    for _ in 0..2 {
        for name in ["show", "show/old", "show/new"] {
            let (ours, origins) = (born(&stage.in_tree(name))?, born(&stage.in_origin(name))?);
            if stage.is_bare() {
                ensure!(ours.is_some(), "{name} has no birth time");
            } else if ours.is_some() || fuse_carries_birth_times() {
                ensure!(ours == origins, "{name} was born at {ours:?}, and not {origins:?}");
            }
        }
        stage.settle();
        stage.scan();
    }
    Ok(())
}

fn inner_disk(stage: &Stage) -> Result<()> {
    let disk = add_inner_disk(stage, "inner", 16 * MIB);
    stage.file("inner/show/episode", "");
    let size = |path: &Path| statvfs(path).map(|it| it.f_blocks * it.f_frsize).context("statfs");
    let outer = size(&stage.in_tree(""))?;
    for name in ["inner/show/episode", "inner/show", "inner"] {
        let (found, right) = (size(&stage.in_tree(name))?, size(&disk.point)?);
        // A share counts in blocks of its own size.
        ensure!(found.abs_diff(right) < MIB, "df of {name} gives {found} bytes, and not {right}");
    }
    ensure!(size(&stage.in_tree(""))? == outer, "df of the outer disk has changed");
    Ok(())
}
