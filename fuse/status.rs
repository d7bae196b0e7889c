//! The `status` command.

use std::io::{self, ErrorKind, Write};
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use reelfs::{Bytes, Status, printable};

use crate::control;
use crate::mount_table::{self, Mounted};

pub fn run(given: &Path, json: bool) -> Result<()> {
    let name = printable(given);
    let path = mount_table::resolve(given)
        .map_err(|error| anyhow!("cannot find {name}: {error}; check the path"))?;
    let Some(mounted) = Mounted::around(&path)? else {
        bail!("{name} is not in a reelfs mount; `findmnt -t fuse.reelfs` lists them");
    };
    let mut status = control::status(&mounted)?;
    let within = mounted.root.join(path.strip_prefix(&mounted.point)?);
    let within = printable(within.strip_prefix("/")?);
    status.files.retain(|file| Path::new(&file.path).starts_with(&within));

    let out = &mut io::stdout().lock();
    let written = if json {
        writeln!(out, "{}", serde_json::to_string_pretty(&status)?)
    } else {
        write_text(out, &mounted.point, &status)
    };
    match written {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn write_text(out: &mut impl Write, mountpoint: &Path, status: &Status) -> io::Result<()> {
    let Status { ram, origin, .. } = status;
    let share = 100.0 * status.ram_hit_bytes as f64 / status.requested_bytes.max(1) as f64;
    writeln!(out, "{} on {}", origin.path, printable(mountpoint))?;
    writeln!(
        out,
        "  served  {}, of which {} ({share:.0}%) were RAM hits",
        Bytes(status.requested_bytes),
        Bytes(status.ram_hit_bytes),
    )?;
    writeln!(
        out,
        "  origin  {} fetched with {}, {:.1} ms a page, {} in flight",
        Bytes(status.origin_bytes),
        origin.engine,
        origin.latency_seconds * 1e3,
        origin.in_flight,
    )?;
    writeln!(
        out,
        "  RAM     {} of {} used, in pages of {}, policy {}",
        Bytes(ram.used_bytes),
        Bytes(ram.size_bytes),
        Bytes(ram.page_bytes),
        ram.policy,
    )?;
    if let Some(error) = &origin.last_error {
        writeln!(out, "  errors  {} reads failed, the last on {error}", origin.failed_reads)?;
    }
    if status.files.is_empty() {
        return writeln!(out, "\nNo file is open.");
    }
    writeln!(
        out,
        "\n{:<8}  {:>6}  {:>7}  {:>10}  {:>10}  FILE",
        "POLICY", "δ", "STREAMS", "IN RAM", "SIZE"
    )?;
    status.files.iter().try_for_each(|file| {
        let (cached, size) = (Bytes(file.ram_bytes), Bytes(file.size_bytes));
        let (policy, delta, streams, path) = (&file.policy, file.delta, file.streams, &file.path);
        writeln!(out, "{policy:<8}  {delta:>6.4}  {streams:>7}  {cached:>10}  {size:>10}  {path}")
    })
}
