//! A status in Prometheus's text format. No title is named, so series grow only with disks and peers.

use reelfs::{SsdStatus, Status};

const SOURCES: [&str; 5] = ["ram", "ssd", "peer", "origin", "passthrough"];

#[derive(Default)]
struct Metrics(String);

impl Metrics {
    /// Each sample has its labels, written out.
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, f64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.0 += &format!("# HELP reelfs_{name} {help}\n# TYPE reelfs_{name} {kind}\n");
        samples
            .into_iter()
            .for_each(|(labels, value)| self.0 += &format!("reelfs_{name}{labels} {value}\n"));
    }

    fn one(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help, [(String::new(), value as f64)]);
    }

    fn by<'a>(
        &mut self,
        label: &str,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (&'a str, u64)>,
    ) {
        self.family(
            name,
            help,
            samples.into_iter().map(|(text, value)| (labels(&[(label, text)]), value as f64)),
        );
    }
}

/// The values are printable, so they hold no line break.
fn labels(pairs: &[(&str, &str)]) -> String {
    let pair = |(name, text): &(&str, &str)| {
        format!("{name}=\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
    };
    format!("{{{}}}", Vec::from_iter(pairs.iter().map(pair)).join(","))
}

pub fn of(status: &Status, mountpoint: &str) -> String {
    let (mut out, Status { ram, origin, ram_hit_bytes, ssd_hit_bytes, peer_hit_bytes, .. }) =
        (Metrics::default(), status);
    let about = [
        ("version", env!("CARGO_PKG_VERSION")),
        ("origin", &origin.path),
        ("mountpoint", mountpoint),
        ("engine", &origin.engine),
    ];
    out.family("info", "The mount.", [(labels(&about), 1.0)]);
    let missed =
        status.requested_bytes.saturating_sub(ram_hit_bytes + ssd_hit_bytes + peer_hit_bytes);
    out.one("requested_bytes_total", "Bytes delivered to readers.", status.requested_bytes);
    out.by(
        "source",
        "served_bytes_total",
        "The same, by where they came from.",
        SOURCES.into_iter().zip([*ram_hit_bytes, *ssd_hit_bytes, *peer_hit_bytes, missed]),
    );
    let playing = |source| status.viewers.iter().filter(|it| it.source == source).count() as u64;
    out.by(
        "source",
        "viewers",
        "Handles that read, by where from.",
        SOURCES.map(|it| (it, playing(it))),
    );
    out.one("open_files", "Files that are open.", status.files.len() as u64);
    out.one("inodes", "Files and folders that the kernel holds.", status.inodes);

    out.one("origin_up", "Whether the origin answers.", (origin.state == "ok").into());
    out.one(
        "origin_bytes_total",
        "Bytes fetched from the origin, read-ahead included.",
        status.origin_bytes,
    );
    out.one("origin_failed_reads_total", "Reads that ended in an error.", origin.failed_reads);
    out.one("origin_fetches_in_flight", "Pages that are being fetched.", origin.in_flight);
    out.family(
        "origin_latency_seconds",
        "The time for one page under a light load.",
        [(String::new(), origin.latency_seconds)],
    );
    out.family(
        "origin_left_alone_seconds_total",
        "The time in which a disk that sleeps after 30 idle minutes could have slept.",
        [(String::new(), origin.left_alone_seconds)],
    );
    out.one("ram_size_bytes", "The size of the RAM tier.", ram.size_bytes);
    out.one("ram_used_bytes", "How much of it holds pages.", ram.used_bytes);
    out.one("waiting_reads", "Reads that wait for a fetch or a free page.", ram.waiting_reads);

    if let Some(ssd) = &status.ssd {
        out.one(
            "ssd_up",
            "Whether the SSD is in use, and not resting after a fault.",
            ssd.healthy.into(),
        );
        out.one("ssd_size_bytes", "The most that the cache directory may take.", ssd.size_bytes);
        out.one("ssd_used_bytes", "What its segments take.", ssd.used_bytes);
        out.one("ssd_pinned_bytes", "What its pinned segments take.", ssd.pinned_bytes);
        out.one(
            "ssd_written_bytes_total",
            "Bytes written to it, index included.",
            status.ssd_written_bytes,
        );
        out.one("ssd_damaged_total", "Times that something stored was found damaged.", ssd.damaged);
        let rejected = ssd.rejected_bytes.iter().map(|(cause, &bytes)| (&**cause, bytes));
        out.by(
            "cause",
            "ssd_rejected_bytes_total",
            "Bytes that were read and not stored.",
            rejected,
        );
        ssd.budget.daily_bytes.inspect(|&it| {
            out.one("budget_daily_bytes", "The most that is written in 24 hours.", it)
        });
        out.one(
            "budget_spent_bytes",
            "What was written in the last 24, but for the first fill.",
            ssd.budget.spent_bytes,
        );
        out.one(
            "budget_first_fill_bytes",
            "What is left for the first fill.",
            ssd.budget.first_fill_bytes,
        );
    }
    if let Some(ahead) = &status.ahead {
        out.one(
            "ahead_on",
            "Whether titles are stored ahead of viewers now.",
            (ahead.state == "on").into(),
        );
        out.one("ahead_stored_bytes_total", "Bytes that were stored ahead.", ahead.stored_bytes);
        out.one("ahead_watched_bytes_total", "The part that has been read.", ahead.watched_bytes);
        out.one(
            "ahead_wasted_bytes_total",
            "The part that was evicted unread.",
            ahead.wasted_bytes,
        );
        let held = |reason| {
            ahead.titles.iter().filter(|it| it.reason == reason).map(|it| it.ssd_bytes).sum()
        };
        out.by(
            "reason",
            "ahead_bytes",
            "What the SSD holds of the likeliest titles, by why they are expected.",
            ["started", "follows", "arrived", "suggested"].map(|it| (it, held(it))),
        );
    }
    if !status.disks.is_empty() {
        let each = |figure: fn(&SsdStatus) -> u64| {
            status.disks.iter().map(move |it| (&*it.directory, figure(it)))
        };
        out.by(
            "directory",
            "disk_up",
            "Whether one cache directory is in use.",
            each(|it| it.healthy.into()),
        );
        out.by("directory", "disk_used_bytes", "What its segments take.", each(|it| it.used_bytes));
        out.by(
            "directory",
            "disk_budget_spent_bytes",
            "What it wrote in 24 hours.",
            each(|it| it.budget.spent_bytes),
        );
    }
    if let Some(cluster) = &status.cluster {
        out.one("cluster_up", "Whether etcd answers.", (cluster.state == "ok").into());
        let is_coordinator = cluster.coordinator.as_ref() == Some(&cluster.address);
        out.one(
            "cluster_coordinator",
            "Whether this node is the coordinator.",
            is_coordinator.into(),
        );
        out.one("cluster_received_bytes_total", "Bytes fetched from peers.", status.peer_bytes);
        out.one("cluster_sent_bytes_total", "Bytes served to peers.", cluster.sent_bytes);
        out.one(
            "cluster_hedged_pages_total",
            "Requests that a peer was too slow with.",
            cluster.hedged_pages,
        );
        let peers = cluster.peers.iter().map(|it| (&*it.address, (it.state == "ok").into()));
        out.by("peer", "peer_up", "Whether a peer can be asked.", peers);
    }
    out.0
}
