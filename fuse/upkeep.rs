//! The `warm` and `evict` commands. The daemon does the work, and these show its progress.

use std::path::PathBuf;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use reelfs::{Bytes, Progress};

use crate::control::{self, Request};
use crate::mount_table::Mounted;

/// Groups the paths by mount, each relative to its library.
fn by_mount(paths: &[PathBuf]) -> Result<Vec<(Mounted, Vec<Vec<u8>>)>> {
    let mut groups: Vec<(Mounted, Vec<Vec<u8>>)> = Vec::new();
    for path in paths {
        let (mounted, within) = Mounted::holding(path)?;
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

fn files(count: u64) -> String {
    format!("{count} file{}", if count == 1 { "" } else { "s" })
}

pub fn warm(paths: &[PathBuf]) -> Result<()> {
    const BAR: &str = "{wide_bar} {bytes}/{total_bytes}  {msg}  {bytes_per_sec}  {eta}";
    for (mounted, paths) in by_mount(paths)? {
        let done = follow(&mounted, &Request::Warm { paths }, BAR, |p| (p.bytes_done, p.bytes))?;
        crate::print(&format!(
            "Warmed {}: {} newly stored.\n",
            files(done.files),
            Bytes(done.bytes_done)
        ))?;
    }
    Ok(())
}

pub fn evict(paths: &[PathBuf]) -> Result<()> {
    for (mounted, paths) in by_mount(paths)? {
        let done = follow(&mounted, &Request::Evict { paths }, "{wide_bar} {msg}", |p| {
            (p.files_done, p.files)
        })?;
        crate::print(&format!(
            "Evicted {}: {} freed on the SSD.\n",
            files(done.files),
            Bytes(done.bytes_done)
        ))?;
    }
    Ok(())
}
