//! A status as people read it.

use std::path::Path;
use std::time::Duration;

use reelfs::{
    AheadStatus, Bytes, ClusterStatus, Coverage, DeviceStatus, FileStatus, SsdStatus, Status,
    Viewer, printable,
};

const GAUGE_CELLS: u64 = 16;
const MAP_CELLS: u64 = 64;
const MOST_PINS: usize = 5;
const MOST_AHEAD: usize = 8;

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
    status.ssd.iter().for_each(|ssd| add_ssd(&mut lines, ssd, status));
    status.ahead.iter().for_each(|ahead| add_ahead(&mut lines, ahead));
    status.cluster.iter().for_each(|cluster| add_cluster(&mut lines, cluster, status.peer_bytes));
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
    let hits = [status.ram_hit_bytes, status.ssd_hit_bytes, status.peer_hit_bytes];
    let ([ram, ssd, peers], rest) =
        (hits.map(|it| share(it, all)), share(all.saturating_sub(hits.iter().sum()), all));
    let peers = status.cluster.as_ref().map_or(String::new(), |_| format!(" {peers} from peers,"));
    lines.add(
        "served",
        format!(
            "{}: {ram} from RAM, {ssd} from the SSD,{peers} {rest} from the origin",
            Bytes(all)
        ),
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
    let (hours, idle) =
        (origin.left_alone_hours_a_day, Duration::from_secs(origin.idle_seconds as u64));
    let idle = humantime::format_duration(idle);
    lines.add("", format!("left alone for {hours:.1} hours a day; last asked {idle} ago"));
    origin.devices.iter().for_each(|it| lines.add("", device(it)));
    if let Some(error) = &origin.last_error {
        lines.add("", format!("{} reads failed, the last on {error}", origin.failed_reads));
    }
}

/// How a device of the origin is read, and why.
pub fn device(device: &DeviceStatus) -> String {
    let DeviceStatus { path, kind, depth, .. } = device;
    let (jump, speed) = (device.jump_seconds * 1e3, Bytes(device.bytes_a_second));
    let basis = match &*device.basis {
        "assumed" => return format!("{path} is taken for a {kind} until it has been timed"),
        "flag" => "by --origin-kind",
        "remembered" => "as timed before this mount",
        _ => "as timed",
    };
    let figures = match &**kind {
        "disk" => format!("{jump:.0} ms a seek, {speed}/s in order, {depth} at a time"),
        "cloud" => format!("{jump:.0} ms a request, {speed}/s a stream, {depth} at a time"),
        _ => format!("up to {depth} reads at once"),
    };
    format!("{path} is read as a {kind}, {basis}: {figures}")
}

fn add_ahead(lines: &mut Lines, ahead: &AheadStatus) {
    let stored = ahead.stored_bytes;
    let [watched, wasted] = [ahead.watched_bytes, ahead.wasted_bytes].map(|it| share(it, stored));
    let state = match ahead.pending_files {
        _ if ahead.state == "busy" => "; paused while so many titles are played".into(),
        0 => String::new(),
        files => format!("; {files} more to store"),
    };
    lines.add(
        "ahead",
        format!("{} stored, {watched} watched, {wasted} wasted{state}", Bytes(stored)),
    );
    for title in ahead.titles.iter().take(MOST_AHEAD) {
        let why = match &*title.reason {
            "started" => "has been started",
            "follows" => "follows one that was played",
            "arrived" => "is new in a show that is watched",
            _ => "is named by the media server",
        };
        let (stored, chance) = (share(title.ssd_bytes, title.size_bytes), 100.0 * title.chance);
        lines.add("", format!("{stored} of {}, which {why}; {chance:.0}% likely", title.path));
    }
    if ahead.titles.len() > MOST_AHEAD {
        lines.add("", format!("and {} more", ahead.titles.len() - MOST_AHEAD));
    }
}

fn add_cluster(lines: &mut Lines, cluster: &ClusterStatus, fetched: u64) {
    let state =
        cluster.error.as_ref().map_or(cluster.state.clone(), |error| format!("WITHOUT {error}"));
    lines.add("cluster", state);
    let role = |address: &String| {
        if cluster.coordinator.as_ref() == Some(address) { " (coordinator)" } else { "" }
    };
    let (address, fetched, sent) = (&cluster.address, Bytes(fetched), Bytes(cluster.sent_bytes));
    lines.add(
        "",
        format!("this is {address}{}; {fetched} fetched from peers, {sent} sent", role(address)),
    );
    for peer in &cluster.peers {
        let (address, held, received) =
            (&peer.address, Bytes(peer.held_bytes), Bytes(peer.received_bytes));
        let state = match (&peer.error, peer.latency_seconds) {
            (Some(error), _) => format!("{}: {error}", peer.state.to_uppercase()),
            (None, Some(seconds)) => format!("{}, {:.1} ms a page", peer.state, seconds * 1e3),
            (None, None) => peer.state.clone(),
        };
        let titles =
            if peer.titles == 1 { "1 title".into() } else { format!("{} titles", peer.titles) };
        lines.add(
            "peer",
            format!(
                "{address}{} {state}; has {held} of {titles}, and sent {received}",
                role(address)
            ),
        );
    }
}

fn add_disk(lines: &mut Lines, disk: &SsdStatus) {
    let fill = format!("{} in {}", gauge(disk.used_bytes, disk.size_bytes), disk.directory);
    lines.add(
        "disk",
        match &disk.last_error {
            Some(error) if disk.size_bytes == 0 => format!("LEFT OUT: {}: {error}", disk.directory),
            Some(error) if !disk.healthy => format!("{fill}, RESTING after: {error}"),
            _ => {
                let rate = disk.bandwidth.map_or(String::new(), |it| format!(", {}/s", Bytes(it)));
                let left = disk
                    .budget
                    .remaining_bytes
                    .map_or(String::new(), |it| format!(", {} of budget left", Bytes(it)));
                format!("{fill}{rate}, {} read{left}", Bytes(disk.read_bytes))
            }
        },
    );
}

fn add_ssd(lines: &mut Lines, ssd: &SsdStatus, Status { disks, ssd_written_bytes, .. }: &Status) {
    let (written, is_one) = (*ssd_written_bytes, disks.len() <= 1);
    let place = if is_one { ssd.directory.clone() } else { format!("{} directories", disks.len()) };
    lines.add(
        "SSD",
        format!("{} in {place}, policy {}", gauge(ssd.used_bytes, ssd.size_bytes), ssd.policy),
    );
    let [primary, secondary] = [&ssd.primary, &ssd.secondary]
        .map(|it| format!("{} of {}", Bytes(it.used_bytes), Bytes(it.size_bytes)));
    lines.add("", format!("primary {primary}, secondary {secondary}, {} written", Bytes(written)));
    disks.iter().filter(|_| !is_one).for_each(|disk| add_disk(lines, disk));
    if let Some(error) = ssd.last_error.as_ref().filter(|_| is_one) {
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
