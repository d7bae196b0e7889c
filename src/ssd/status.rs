//! What the SSD tier reports. The field names are keys of `status --json`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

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
