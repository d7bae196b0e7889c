//! The commands `warm`, `pin`, `unpin`, `refresh` and `evict`, which take paths in a library. The daemon
//! does the work, and these show its progress.

use std::path::{Path, PathBuf};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use reelfs::{Bytes, Progress};

use crate::control::{self, Request};
use crate::kernel::mount_table::Mounted;

const BYTES_BAR: &str = "{wide_bar} {bytes}/{total_bytes}  {msg}  {bytes_per_sec}  {eta}";
const COUNT: &str = "{spinner} {pos} files";

type Locate = fn(&Path) -> Result<(Mounted, PathBuf)>;

/// Groups the paths by mount, each relative to its library.
fn by_mount(paths: &[PathBuf], locate: Locate) -> Result<Vec<(Mounted, Vec<Vec<u8>>)>> {
    let mut groups: Vec<(Mounted, Vec<Vec<u8>>)> = Vec::new();
    for path in paths {
        let (mounted, within) = locate(path)?;
        let within = within.into_os_string().into_encoded_bytes();
        match groups.iter_mut().find(|(other, _)| other.device == mounted.device) {
            Some((_, paths)) => paths.push(within),
            None => groups.push((mounted, vec![within])),
        }
    }
    Ok(groups)
}

/// Draws a bar on a terminal, and nothing elsewhere.
fn follow(
    mounted: &Mounted,
    request: &Request,
    template: &str,
    gauge: fn(&Progress) -> (u64, u64),
) -> Result<Progress> {
    let bar = ProgressBar::no_length().with_style(ProgressStyle::with_template(template)?);
    let outcome = control::follow(mounted, request, |progress| {
        let (done, total) = gauge(progress);
        bar.set_length(total);
        bar.set_position(done);
        bar.set_message(format!("{}/{} files", progress.files_done, progress.files));
    });
    bar.finish_and_clear();
    outcome
}

fn count(number: u64, what: &str) -> String {
    format!("{number} {what}{}", if number == 1 { "" } else { "s" })
}

fn store(paths: &[PathBuf], verb: &str, request: impl Fn(Vec<Vec<u8>>) -> Request) -> Result<()> {
    for (mounted, paths) in by_mount(paths, Mounted::holding)? {
        let done = follow(&mounted, &request(paths), BYTES_BAR, |p| (p.bytes_done, p.bytes))?;
        let (files, bytes) = (count(done.files, "file"), Bytes(done.bytes_done));
        crate::print(&format!("{verb} {files}: {bytes} newly stored.\n"))?;
    }
    Ok(())
}

pub fn warm(paths: &[PathBuf]) -> Result<()> {
    store(paths, "Warmed", |paths| Request::Warm { paths })
}

pub fn pin(paths: &[PathBuf], heads: Option<Bytes>) -> Result<()> {
    let verb = if heads.is_some() { "Pinned the heads of" } else { "Pinned" };
    store(paths, verb, |paths| Request::Pin { paths, head_bytes: heads.map(|it| it.0) })
}

fn tell(
    paths: &[PathBuf],
    locate: Locate,
    request: fn(Vec<Vec<u8>>) -> Request,
    outcome: fn(Progress) -> String,
) -> Result<()> {
    by_mount(paths, locate)?.into_iter().try_for_each(|(mounted, paths)| {
        let done = follow(&mounted, &request(paths), COUNT, |p| (p.files_done, p.files))?;
        Ok(crate::print(&(outcome(done) + "\n"))?)
    })
}

pub fn evict(paths: &[PathBuf]) -> Result<()> {
    tell(
        paths,
        Mounted::holding,
        |paths| Request::Evict { paths },
        |done| {
            format!(
                "Evicted {}: {} freed on the SSD.",
                count(done.files, "file"),
                Bytes(done.bytes_done)
            )
        },
    )
}

pub fn unpin(paths: &[PathBuf]) -> Result<()> {
    tell(
        paths,
        Mounted::that_would_hold,
        |paths| Request::Unpin { paths },
        |done| format!("Removed {}.", count(done.files, "pin")),
    )
}

pub fn refresh(paths: &[PathBuf]) -> Result<()> {
    tell(
        paths,
        Mounted::that_would_hold,
        |paths| Request::Refresh { paths },
        |done| format!("Checked {}.", count(done.files, "file")),
    )
}
