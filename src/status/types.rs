//! A snapshot of what the engine is doing. Its field names are the keys of `status --json`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::ahead::AheadStatus;
use crate::cluster::ClusterStatus;
use crate::recorder::TraceStatus;
use crate::ssd::SsdStatus;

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
    /// What is stored ahead of viewers, unless that is off or the SSD's policy takes no guesses.
    pub ahead: Option<AheadStatus>,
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
    /// The time since it was last asked for anything.
    pub idle_seconds: f64,
    /// The time in which a disk that sleeps after 30 idle minutes could have slept.
    pub left_alone_seconds: f64,
    /// The same, in hours for each day that the engine has run.
    pub left_alone_hours_a_day: f64,
    /// Its disks, shares and cloud mounts that have been read from.
    pub devices: Vec<DeviceStatus>,
}

/// What is known of one disk, share or cloud mount of the origin.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DeviceStatus {
    /// Where it is mounted, as [`printable`](crate::printable) writes it.
    pub path: String,
    /// How it is read: `disk`, `cloud` or `share`. See [`OriginKind`](crate::OriginKind).
    pub kind: String,
    /// Why: `assumed` from its filesystem's type, `timed`, `remembered` from an earlier mount, or `flag`.
    pub basis: String,
    /// What a jump adds to a read.
    pub jump_seconds: f64,
    /// What one run in order gives, or on a share all reads together.
    pub bytes_a_second: u64,
    /// How many reads at once have been found to help.
    pub depth: u32,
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
