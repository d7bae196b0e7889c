//! The `status` command.

use std::fmt::{self, Write};
use std::path::Path;

use anyhow::Result;
use reelfs::{Bytes, FileStatus, SsdStatus, Status, printable};

use crate::control;
use crate::mount_table::Mounted;

pub fn run(given: &Path, json: bool) -> Result<()> {
    let (mounted, within) = Mounted::holding(given)?;
    let mut status = control::status(&mounted)?;
    let within = printable(within);
    status.files.retain(|file| Path::new(&file.path).starts_with(&within));

    let mut text = String::new();
    if json {
        writeln!(text, "{}", serde_json::to_string_pretty(&status)?)?;
    } else {
        writeln!(text, "{} on {}", status.origin.path, printable(&mounted.point))?;
        write_tiers(&mut text, &status)?;
        write_files(&mut text, &status.files)?;
    }
    Ok(crate::print(&text)?)
}

fn write_tiers(out: &mut String, status: &Status) -> fmt::Result {
    let Status { ram, origin, .. } = status;
    let hits = |bytes: u64| {
        format!(
            "{} ({:.0}%)",
            Bytes(bytes),
            100.0 * bytes as f64 / status.requested_bytes.max(1) as f64
        )
    };
    let (served, from_ram, from_ssd) =
        (Bytes(status.requested_bytes), hits(status.ram_hit_bytes), hits(status.ssd_hit_bytes));
    writeln!(out, "  served    {served}: {from_ram} from RAM, {from_ssd} from the SSD")?;
    let (fetched, engine, millis) =
        (Bytes(status.origin_bytes), &origin.engine, origin.latency_seconds * 1e3);
    writeln!(
        out,
        "  origin    {fetched} fetched with {engine}, {millis:.1} ms a page, {} in flight",
        origin.in_flight
    )?;
    match &origin.away_cause {
        Some(cause) => writeln!(
            out,
            "            AWAY for {:.0} s: {cause}; serving what is cached",
            origin.away_seconds
        )?,
        None if origin.state == "failing" => {
            writeln!(out, "            FAILING: it answers, but not reads")?
        }
        None => {}
    }
    if let Some(error) = &origin.last_error {
        writeln!(out, "            {} reads failed, the last on {error}", origin.failed_reads)?;
    }
    let (used, size, page) = (Bytes(ram.used_bytes), Bytes(ram.size_bytes), Bytes(ram.page_bytes));
    writeln!(out, "  RAM       {used} of {size}, in pages of {page}, policy {}", ram.policy)?;
    if let Some(trace) = &status.trace {
        let (size, limit) = (Bytes(trace.size_bytes), Bytes(trace.limit_bytes));
        let state = trace.stopped.as_ref().map_or(String::new(), |why| format!(", stopped: {why}"));
        writeln!(out, "  trace     {size} of {limit} in {}{state}", trace.path)?;
    }
    status.ssd.as_ref().map_or(Ok(()), |ssd| write_ssd(out, ssd, status.ssd_written_bytes))
}

fn write_ssd(out: &mut String, ssd: &SsdStatus, written: u64) -> fmt::Result {
    let (used, size, policy) = (Bytes(ssd.used_bytes), Bytes(ssd.size_bytes), &ssd.policy);
    writeln!(out, "  SSD       {used} of {size} in {}, policy {policy}", ssd.directory)?;
    let [primary, secondary] = [&ssd.primary, &ssd.secondary]
        .map(|it| format!("{} of {}", Bytes(it.used_bytes), Bytes(it.size_bytes)));
    writeln!(
        out,
        "            primary {primary}, secondary {secondary}, {} written",
        Bytes(written)
    )?;
    if let Some(error) = &ssd.last_error {
        let state = if ssd.healthy { "working now" } else { "resting" };
        writeln!(out, "            {state}, after: {error}")?;
    }
    if !ssd.pins.is_empty() {
        let pins = Vec::from_iter(ssd.pins.iter().map(|(path, heads)| match heads {
            Some(bytes) => format!("/{path} (heads of {})", Bytes(*bytes)),
            None => format!("/{path}"),
        }));
        writeln!(out, "  pinned    {}: {}", Bytes(ssd.pinned_bytes), pins.join(", "))?;
    }
    ssd.pin_error.iter().try_for_each(|error| {
        writeln!(out, "            not all that is pinned is stored: {error}")
    })?;
    let (spent, first_fill) = (Bytes(ssd.budget.spent_bytes), Bytes(ssd.budget.first_fill_bytes));
    let left = ssd
        .budget
        .remaining_bytes
        .map_or("no limit".into(), |left| format!("{} left", Bytes(left)));
    writeln!(
        out,
        "  budget    {spent} spent in 24 hours, {left}, and {first_fill} for the first fill"
    )?;
    let causes = ssd.rejected_bytes.iter().filter(|&(_, &bytes)| bytes > 0);
    let causes: Vec<_> = causes
        .map(|(cause, &bytes)| format!("{} {}", Bytes(bytes), cause.replace('_', " ")))
        .collect();
    writeln!(
        out,
        "  rejected  {}",
        if causes.is_empty() { "nothing".into() } else { causes.join(", ") }
    )
}

fn write_files(out: &mut String, files: &[FileStatus]) -> fmt::Result {
    if files.is_empty() {
        return writeln!(out, "\nNo file is open.");
    }
    writeln!(out, "\nPOLICY         δ  STREAMS      IN RAM      ON SSD        SIZE  FILE")?;
    files.iter().try_for_each(
        |FileStatus { policy, delta, streams, path, ram_bytes, ssd_bytes, size_bytes, .. }| {
            let [ram, ssd, size] = [ram_bytes, ssd_bytes, size_bytes].map(|&bytes| Bytes(bytes));
            writeln!(
                out,
                "{policy:<8}  {delta:>6.4}  {streams:>7}  {ram:>10}  {ssd:>10}  {size:>10}  {path}"
            )
        },
    )
}
