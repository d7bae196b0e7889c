//! A status as people read it.

use std::path::Path;

use reelfs::{Bytes, Coverage, FileStatus, SsdStatus, Status, Viewer, printable};

const GAUGE_CELLS: u64 = 16;
const MAP_CELLS: u64 = 64;
const MOST_PINS: usize = 5;

#[derive(Default)]
struct Lines(String);

impl Lines {
    fn add(&mut self, label: &str, text: impl AsRef<str>) {
        self.0 += &format!("  {label:<10}{}\n", text.as_ref());
    }
}

fn percent(part: u64, whole: u64) -> u64 {
    match (100.0 * part as f64 / whole.max(1) as f64).round() as u64 {
        // Only all of it is 100%.
        100.. if part < whole => 99,
        percent => percent,
    }
}

fn share(part: u64, whole: u64) -> String {
    format!("{} ({}%)", Bytes(part), percent(part, whole))
}

fn bar(used: u64, size: u64) -> String {
    let full = (percent(used, size).min(100) * GAUGE_CELLS).div_ceil(100) as usize;
    "█".repeat(full) + &"░".repeat(GAUGE_CELLS as usize - full)
}

fn gauge(used: u64, size: u64) -> String {
    format!("{}  {} of {}", bar(used, size), Bytes(used), Bytes(size))
}

/// What a key of `missing_bytes` means, and what to do about it.
fn why_missing(cause: &str) -> &str {
    match cause {
        "not_read" => "has not been read yet",
        "evicted" => "was evicted, or has not been read",
        "not_kept" => "was viewed before this mount, and not kept",
        "changed" => "has changed since it was cached",
        "being_written" => "is being written",
        "no_ssd" => "has no SSD cache to go to; mount without --no-ssd",
        "unpopular" => "is not viewed often enough to displace anything; `reelfs pin` keeps it",
        "budget" => "came after the day's write budget was spent; raise --write-budget",
        "in_play" => "found the whole cache in play; raise --cache-size",
        "slow_disk" => "was read faster than the SSD could take it",
        "disk_error" => "met a full or failing SSD",
        other => other,
    }
}

pub fn of(status: &Status, point: &Path) -> String {
    let mut lines = Lines(format!("{} on {}\n", status.origin.path, printable(point)));
    add_sources(&mut lines, status);
    let (ram, page) = (&status.ram, Bytes(status.ram.page_bytes));
    lines.add(
        "RAM",
        format!(
            "{}, in pages of {page}, policy {}",
            gauge(ram.used_bytes, ram.size_bytes),
            ram.policy
        ),
    );
    status.ssd.iter().for_each(|ssd| add_ssd(&mut lines, ssd, status.ssd_written_bytes));
    if let Some(trace) = &status.trace {
        let state = trace.stopped.as_ref().map_or(String::new(), |why| format!(", stopped: {why}"));
        lines.add(
            "trace",
            format!("{} in {}{state}", gauge(trace.size_bytes, trace.limit_bytes), trace.path),
        );
    }
    status.http.iter().for_each(|address| lines.add("page", address));
    status.coverage.iter().for_each(|coverage| add_coverage(&mut lines, coverage));
    lines.0 + &viewers(&status.viewers) + &files(&status.files)
}

fn add_sources(lines: &mut Lines, status: &Status) {
    let (origin, all) = (&status.origin, status.requested_bytes);
    let missed = all.saturating_sub(status.ram_hit_bytes + status.ssd_hit_bytes);
    let [ram, ssd, rest] =
        [status.ram_hit_bytes, status.ssd_hit_bytes, missed].map(|it| share(it, all));
    lines.add(
        "served",
        format!("{}: {ram} from RAM, {ssd} from the SSD, {rest} from the origin", Bytes(all)),
    );
    lines.add(
        "origin",
        match &origin.away_cause {
            Some(cause) => {
                format!("AWAY for {:.0} s: {cause}; serving what is cached", origin.away_seconds)
            }
            None if origin.state == "failing" => "FAILING: it answers, but not to reads".into(),
            None => format!(
                "ok, {:.1} ms a page, {} in flight",
                origin.latency_seconds * 1e3,
                origin.in_flight
            ),
        } + &format!("; {} fetched with {}", Bytes(status.origin_bytes), origin.engine),
    );
    if let Some(error) = &origin.last_error {
        lines.add("", format!("{} reads failed, the last on {error}", origin.failed_reads));
    }
}

fn add_ssd(lines: &mut Lines, ssd: &SsdStatus, written: u64) {
    lines.add(
        "SSD",
        format!(
            "{} in {}, policy {}",
            gauge(ssd.used_bytes, ssd.size_bytes),
            ssd.directory,
            ssd.policy
        ),
    );
    let [primary, secondary] = [&ssd.primary, &ssd.secondary]
        .map(|it| format!("{} of {}", Bytes(it.used_bytes), Bytes(it.size_bytes)));
    lines.add("", format!("primary {primary}, secondary {secondary}, {} written", Bytes(written)));
    if let Some(error) = &ssd.last_error {
        lines.add(
            "",
            format!("{}, after: {error}", if ssd.healthy { "working now" } else { "RESTING" }),
        );
    }
    let (budget, first_fill) = (&ssd.budget, Bytes(ssd.budget.first_fill_bytes));
    let spent = format!("{} spent in 24 hours", Bytes(budget.spent_bytes));
    let spent = match budget.daily_bytes.zip(budget.remaining_bytes) {
        Some((daily, left)) => {
            format!("{}  {spent}, {} left", bar(budget.spent_bytes, daily), Bytes(left))
        }
        None => spent + ", with no limit",
    };
    lines.add(
        "budget",
        if first_fill.0 > 0 {
            format!("{spent}, and {first_fill} for the first fill")
        } else {
            spent
        },
    );
    let causes = ssd.rejected_bytes.iter().filter(|&(_, &bytes)| bytes > 0);
    let causes = Vec::from_iter(
        causes.map(|(cause, &bytes)| format!("{} {}", Bytes(bytes), cause.replace('_', " "))),
    );
    lines.add("rejected", if causes.is_empty() { "nothing".into() } else { causes.join(", ") });
    let mut pins =
        Vec::from_iter(ssd.pins.iter().take(MOST_PINS).map(|(path, heads)| match heads {
            Some(bytes) => format!("/{path} (heads of {})", Bytes(*bytes)),
            None => format!("/{path}"),
        }));
    pins.extend(
        (ssd.pins.len() > MOST_PINS).then(|| format!("and {} more", ssd.pins.len() - MOST_PINS)),
    );
    if !pins.is_empty() {
        lines.add("pinned", format!("{}: {}", Bytes(ssd.pinned_bytes), pins.join(", ")));
    }
    ssd.pin_error
        .iter()
        .for_each(|error| lines.add("", format!("not all that is pinned is stored: {error}")));
}

fn add_coverage(lines: &mut Lines, it: &Coverage) {
    let count = if it.files == 1 { String::new() } else { format!(", {} files", it.files) };
    lines.0 += &format!("\n{}{count}\n", it.path);
    let (ram, ssd) = (Bytes(it.ram_bytes), Bytes(it.ssd_bytes));
    let pinned = if it.pinned_bytes > 0 {
        format!(", {} pinned", Bytes(it.pinned_bytes))
    } else {
        String::new()
    };
    let all = percent(it.cached_bytes, it.size_bytes);
    lines.add(
        "cached",
        format!(
            "{} ({all}%): {ram} in RAM, {ssd} on the SSD{pinned}",
            gauge(it.cached_bytes, it.size_bytes)
        ),
    );
    for (label, runs) in [("in RAM", &it.ram_ranges), ("on SSD", &it.ssd_ranges)] {
        let edge = |cell: u64| {
            (u128::from(it.size_bytes) * u128::from(cell) / u128::from(MAP_CELLS)) as u64
        };
        let cell = |cell| {
            let (start, end) = (edge(cell), edge(cell + 1).max(edge(cell) + 1));
            match runs.iter().find(|run| run[0] < end && start < run[1]) {
                Some(run) if run[0] <= start && end <= run[1] => '█',
                Some(_) => '▒',
                None => '·',
            }
        };
        if !runs.is_empty() {
            lines.add(label, String::from_iter((0..MAP_CELLS).map(cell)));
        }
    }
    for (number, (cause, &bytes)) in it.missing_bytes.iter().enumerate() {
        lines.add(
            if number == 0 { "unstored" } else { "" },
            format!("{} {}", Bytes(bytes), why_missing(cause)),
        );
    }
    it.incomplete.iter().for_each(|why| lines.add("partial", why));
}

fn viewers(viewers: &[Viewer]) -> String {
    let row = |it: &Viewer| {
        let who = if it.program.is_empty() {
            it.user.clone()
        } else {
            format!("{} ({})", it.program, it.user)
        };
        let (at, rate) = match (&*it.source, it.bytes_a_second) {
            ("passthrough", _) => Default::default(),
            (_, rate) => {
                let rate = if rate == 0 { "idle".into() } else { format!("{}/s", Bytes(rate)) };
                (format!("{}%", percent(it.offset, it.size_bytes)), rate)
            }
        };
        let from = if it.source.len() == 3 { it.source.to_uppercase() } else { it.source.clone() };
        format!("{who:<24} {at:>4}  {rate:>12}  {from:<11}  {}\n", it.path)
    };
    let heading = format!("\n{:<24}   AT          RATE  FROM         FILE\n", "PLAYING");
    if viewers.is_empty() {
        String::new()
    } else {
        heading + &String::from_iter(viewers.iter().map(row))
    }
}

fn files(files: &[FileStatus]) -> String {
    let row = |FileStatus {
                   policy,
                   delta,
                   streams,
                   path,
                   ram_bytes,
                   ssd_bytes,
                   size_bytes,
                   ..
               }: &FileStatus| {
        let [ram, ssd, size] = [ram_bytes, ssd_bytes, size_bytes].map(|&bytes| Bytes(bytes));
        format!(
            "{policy:<8}  {delta:>6.4}  {streams:>7}  {ram:>10}  {ssd:>10}  {size:>10}  {path}\n"
        )
    };
    let heading =
        "\nPOLICY         δ  STREAMS      IN RAM      ON SSD        SIZE  FILE\n".to_owned();
    if files.is_empty() {
        "\nNo file is open.\n".into()
    } else {
        heading + &String::from_iter(files.iter().map(row))
    }
}
