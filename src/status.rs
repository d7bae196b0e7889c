//! A snapshot of what the engine is doing. Its field names are the keys of `status --json`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Counts since the engine started, and its state now.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// Bytes delivered to readers.
    pub requested_bytes: u64,
    /// The part of them that RAM held without a fetch for that reader.
    pub ram_hit_bytes: u64,
    /// The part of them that the SSD held.
    pub ssd_hit_bytes: u64,
    /// The part of them that a peer held.
    pub peer_hit_bytes: u64,
    /// Bytes fetched from peers, read-ahead included.
    pub peer_bytes: u64,
    /// Bytes fetched from the origin, read-ahead included.
    pub origin_bytes: u64,
    /// Bytes written to the SSD, index and ledger included.
    pub ssd_written_bytes: u64,
    /// The RAM tier.
    pub ram: RamStatus,
    /// The SSD tier, if there is one: all of its disks, under the first one's directory.
    pub ssd: Option<SsdStatus>,
    /// Each of its cache directories. One that could not be started has a size of zero.
    pub disks: Vec<SsdStatus>,
    /// The cluster, if this is a node of one.
    pub cluster: Option<ClusterStatus>,
    /// The origin.
    pub origin: OriginStatus,
    /// The trace, if one is being recorded.
    pub trace: Option<TraceStatus>,
    /// How many files and folders the kernel holds.
    pub inodes: u64,
    /// The open files, by path.
    pub files: Vec<FileStatus>,
    /// The handles that have read something, by path.
    pub viewers: Vec<Viewer>,
    /// What is cached of the file or folder that was asked about. The engine leaves it empty.
    pub coverage: Option<Coverage>,
    /// Where the status page is, if there is one. The engine leaves it empty.
    pub http: Option<String>,
}

/// One handle that reads.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Viewer {
    /// Its file, as in [`FileStatus::path`].
    pub path: String,
    /// That file's length.
    pub size_bytes: u64,
    /// The name or number of the user who opened it, if that is known.
    pub user: String,
    /// The name of the program, if that is known.
    pub program: String,
    /// Where its last read ended.
    pub offset: u64,
    /// Over the last few seconds.
    pub bytes_a_second: u64,
    /// Where most of its last bytes came from: `ram`, `ssd`, `peer` or `origin`. `passthrough` if the
    /// kernel reads the SSD for it, which leaves its offset and its rate unknown.
    pub source: String,
}

/// How much of a file, or of all that is in a folder, is cached.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Coverage {
    /// As in [`FileStatus::path`].
    pub path: String,
    /// The regular files that were counted.
    pub files: u64,
    /// Their length.
    pub size_bytes: u64,
    /// What either tier holds.
    pub cached_bytes: u64,
    /// What RAM holds.
    pub ram_bytes: u64,
    /// What the SSD holds.
    pub ssd_bytes: u64,
    /// What pins cover.
    pub pinned_bytes: u64,
    /// Of a single file, the start and the end of each run in RAM. Past 256 runs, the smallest
    /// gaps are left out.
    pub ram_ranges: Vec<[u64; 2]>,
    /// The same for the SSD.
    pub ssd_ranges: Vec<[u64; 2]>,
    /// What the SSD lacks, by cause: those of [`SsdStatus::rejected_bytes`], `not_read`, `evicted`,
    /// `not_kept`, `changed`, `being_written` and `no_ssd`.
    pub missing_bytes: BTreeMap<String, u64>,
    /// Why not every file was counted, if that is so.
    pub incomplete: Option<String>,
}

/// The state of the RAM tier.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RamStatus {
    /// The replacement policy's name.
    pub policy: String,
    /// The size of the arena.
    pub size_bytes: u64,
    /// How much of it holds pages.
    pub used_bytes: u64,
    /// The size of a page.
    pub page_bytes: u64,
    /// Pages that are being filled or replied from.
    pub busy_pages: u64,
    /// Reads that wait for a fetch or for a free page.
    pub waiting_reads: u64,
}

/// The state of the SSD tier.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SsdStatus {
    /// The cache directory, as [`printable`](crate::printable) writes it.
    pub directory: String,
    /// The policy's name.
    pub policy: String,
    /// The most that the directory may take, index included.
    pub size_bytes: u64,
    /// What its segments take.
    pub used_bytes: u64,
    /// The size of a segment.
    pub segment_bytes: u64,
    /// How many are at least partly stored.
    pub segments: u64,
    /// Pages that are on their way to the disk.
    pub filling_pages: u64,
    /// Whether changes are waiting for the index, and would be lost in a crash.
    pub unsaved: bool,
    /// The partition that every segment enters.
    pub primary: PartitionStatus,
    /// The partition for segments that have proved their worth.
    pub secondary: PartitionStatus,
    /// What the segments take that hold pinned bytes alone.
    pub pinned_bytes: u64,
    /// The pinned paths, as [`printable`](crate::printable) writes them, each with the size of its
    /// heads if only those are pinned.
    pub pins: BTreeMap<String, Option<u64>>,
    /// Why some of what they hold is not stored.
    pub pin_error: Option<String>,
    /// The write budget.
    pub budget: BudgetStatus,
    /// Bytes that were read and not stored, by cause: `unpopular`, `budget`, `in_play`,
    /// `slow_disk` and `disk_error`.
    pub rejected_bytes: BTreeMap<String, u64>,
    /// How fast interest in a title fades, as `predictive` has learnt it.
    pub half_life_seconds: f64,
    /// The bytes that it can read in a second, if that was given or has been measured.
    pub bandwidth: Option<u64>,
    /// What has been read from it. This is counted only where there are several disks.
    pub read_bytes: u64,
    /// What it has taken over from the other disks, to share their load.
    pub copied_bytes: u64,
    /// False while the disk is left alone after a fault.
    pub healthy: bool,
    /// How often something stored was found damaged, and dropped.
    pub damaged: u64,
    /// The last fault.
    pub last_error: Option<String>,
}

/// The fill of one partition of the SSD tier.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PartitionStatus {
    /// Its share. Except under `utility`, the primary also uses what the secondary does not.
    pub size_bytes: u64,
    /// What its segments take.
    pub used_bytes: u64,
}

/// The state of the write budget.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BudgetStatus {
    /// The most that may be written in any 24 hours. `None` is no limit.
    pub daily_bytes: Option<u64>,
    /// What has been, apart from the first fill.
    pub spent_bytes: u64,
    /// The difference.
    pub remaining_bytes: Option<u64>,
    /// What is left of the one-time allowance for the first fill, which is spent first.
    pub first_fill_bytes: u64,
}

/// This node's view of its cluster.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// Where peers find this node.
    pub address: String,
    /// `ok`, `joining`, or `no_etcd` while it goes on with the peers that it last knew.
    pub state: String,
    /// What is wrong with etcd.
    pub error: Option<String>,
    /// The coordinator's address.
    pub coordinator: Option<String>,
    /// Bytes served to peers.
    pub sent_bytes: u64,
    /// Bytes stored on the coordinator's orders.
    pub placed_bytes: u64,
    /// Requests that a peer was too slow with, so that another or the origin was asked.
    pub hedged_pages: u64,
    /// The other nodes, by address.
    pub peers: Vec<PeerStatus>,
}

/// Another node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PeerStatus {
    /// Where it serves.
    pub address: String,
    /// `ok`, `joining`, `slow`, `failing`, or `refused` if it has another secret.
    pub state: String,
    /// Why it is failing or refused.
    pub error: Option<String>,
    /// How many titles it lists.
    pub titles: u64,
    /// How much of them it has.
    pub held_bytes: u64,
    /// What it has sent here.
    pub received_bytes: u64,
    /// What each page takes of its link, once one has come.
    pub latency_seconds: Option<f64>,
}

/// The state of the origin.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct OriginStatus {
    /// Its path, as [`printable`](crate::printable) writes it.
    pub path: String,
    /// `ok`; `away` while it does not answer or is not mounted; `failing` while only reads fail.
    pub state: String,
    /// Why it is away.
    pub away_cause: Option<String>,
    /// For how long it has been.
    pub away_seconds: f64,
    /// `io_uring` or `pread`.
    pub engine: String,
    /// How long one page takes while the origin is lightly loaded.
    pub latency_seconds: f64,
    /// Fetches that are under way.
    pub in_flight: u64,
    /// Reads that ended in an error.
    pub failed_reads: u64,
    /// The file and the cause of the last of them.
    pub last_error: Option<String>,
}

/// The state of a trace that is being recorded.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TraceStatus {
    /// Its path, as [`printable`](crate::printable) writes it.
    pub path: String,
    /// Its length.
    pub size_bytes: u64,
    /// The length at which recording stops.
    pub limit_bytes: u64,
    /// Why recording has stopped, if it has.
    pub stopped: Option<String>,
}

/// The state of one open file.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FileStatus {
    /// Its path within the mount, as [`printable`](crate::printable) writes it.
    pub path: String,
    /// Its length.
    pub size_bytes: u64,
    /// How much of it is in RAM.
    pub ram_bytes: u64,
    /// How much of it is on the SSD.
    pub ssd_bytes: u64,
    /// The scheme that governs its pages now: `distance` or `lru`.
    pub policy: String,
    /// ABM's looping indicator δ.
    pub delta: f64,
    /// Its viewers, including those that are expected to reopen it.
    pub streams: u32,
    /// Its open handles.
    pub handles: u32,
}
