//! The SSD tier's settings, and how a directory's size is divided.

use std::path::PathBuf;
use std::str::FromStr;

use super::CacheError;
use super::ledger::Shape;
use super::sums::{SECTOR, SUM_BYTES};
use crate::policy::Geometry;
use crate::policy::budget::Budget;
use crate::policy::ssd::{Layout, PBC_STABILITY, RULES, SsdSettings};
use crate::units::{Bytes, GIB, KIB, MIB};

/// A quarter of the free space is taken by default, up to this.
pub(crate) const MOST_DEFAULT_SIZE: u64 = 256 * GIB;
const SEGMENT_SIZES: std::ops::RangeInclusive<u64> = 64 * KIB..=256 * MIB;
const DEFAULT_SEGMENT: u64 = 16 * MIB;
/// A segment is filled by blocks of this size, or of a page if that is smaller.
const BLOCK: u64 = 64 * KIB;
/// Keeps the tables in RAM under a gigabyte, however small the files are.
const MOST_SEGMENTS: u64 = 4 << 20;

/// Settings for the SSD tier.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SsdConfig {
    /// An empty or absent folder, or one that an earlier mount used.
    pub directory: PathBuf,
    /// The most that it may take, index included: 4 MiB or more. `None` is the size that it
    /// had, or for a new one a quarter of the free space, up to 256 GiB.
    pub size: Option<Bytes>,
    /// The unit of eviction: a power of two from 64 KiB to 256 MiB, and at least a page.
    /// `None` is the size that the directory was made with, or 16 MiB.
    pub segment_size: Option<Bytes>,
    /// One of [`SsdConfig::policies`].
    pub policy: String,
    /// The most that may be written in any 24 hours, after the first fill.
    pub write_budget: WriteBudget,
    /// What its disk can read in a second, which matters beside other disks. `None` is measured.
    pub bandwidth: Option<Bytes>,
}

impl SsdConfig {
    /// The least [`SsdConfig::size`].
    pub const LEAST_SIZE: Bytes = Bytes(4 * MIB);

    /// The defaults, in this directory.
    pub fn new(directory: PathBuf) -> Self {
        let (policy, write_budget) = (RULES[0].0.into(), WriteBudget::Percent(20.0));
        Self { directory, size: None, segment_size: None, policy, write_budget, bandwidth: None }
    }

    /// The names that [`SsdConfig::policy`] takes, the default first.
    pub fn policies() -> impl Iterator<Item = &'static str> {
        RULES.iter().map(|(name, _)| *name)
    }

    /// What can be checked without touching the directory.
    pub(super) fn check(&self, page: u64) -> Result<(), CacheError> {
        let segment = self.segment_size.map_or(DEFAULT_SEGMENT, |size| size.0);
        if !SEGMENT_SIZES.contains(&segment) || !segment.is_power_of_two() || segment < page {
            return Err(CacheError::SegmentSize(segment, Bytes(page.max(*SEGMENT_SIZES.start()))));
        }
        match self.size {
            Some(size) if size < Self::LEAST_SIZE => Err(CacheError::TooSmall(size)),
            _ if self.bandwidth.is_some_and(|it| it.0 < 1_000_000) => Err(CacheError::Bandwidth),
            _ if Self::policies().all(|name| name != self.policy) => {
                Err(CacheError::Policy(self.policy.clone()))
            }
            _ => Ok(()),
        }
    }

    /// The shape for this mount, given the one that the directory had.
    pub(super) fn shape(
        &self,
        had: Option<Shape>,
        page: u64,
        free: u64,
    ) -> Result<Shape, CacheError> {
        let size = self.size.map(|size| size.0).or(had.map(|had| had.size));
        let size = size.unwrap_or((free / 4).min(MOST_DEFAULT_SIZE) / MIB * MIB);
        if size < Self::LEAST_SIZE.0 {
            return Err(CacheError::NoSpace(Bytes(free)));
        }
        let asked = self.segment_size.map(|size| size.0);
        let Some(had) = had else {
            return Ok(Shape {
                size,
                segment_bytes: asked.unwrap_or(DEFAULT_SEGMENT),
                block_bytes: BLOCK.min(page),
            });
        };
        if asked.is_some_and(|asked| asked != had.segment_bytes)
            || !(had.block_bytes..=had.segment_bytes).contains(&page)
        {
            return Err(CacheError::OtherShape {
                segment: Bytes(had.segment_bytes),
                block: Bytes(had.block_bytes),
            });
        }
        Ok(Shape { size, ..had })
    }

    /// The policy's settings and its budget, for a new directory that the simulator stands in for.
    pub(crate) fn simulated(&self, page: u64) -> Result<(SsdSettings, Budget), CacheError> {
        self.check(page)?;
        let shape = self.shape(None, page, u64::MAX)?;
        let budget = Budget::new(self.write_budget.bytes(shape.size), shape.size, <_>::default());
        Ok((self.divide(shape).0, budget))
    }

    /// The policy's settings, and the most that the index file may take.
    pub(super) fn divide(&self, shape: Shape) -> (SsdSettings, u64) {
        let Shape { size, segment_bytes, block_bytes } = shape;
        // Tables are assumed half full. A segment has its own row, a row of sums, and two titles.
        let row_bytes = 2 * (256 + segment_bytes / block_bytes / 8);
        let segments = ((192 * KIB + size / 256) / row_bytes)
            .max(2 * size.div_ceil(segment_bytes))
            .min(MOST_SEGMENTS);
        // Sums mostly fill whole pages, and are allowed half as much again.
        let index = 64 * KIB + segments * row_bytes + 3 * SUM_BYTES * (size / SECTOR) / 2;
        // The index's journal may be as large again, and a folder keeps the room of its entries.
        let reserve = 2 * index + index / 256 + 64 * KIB + 64 * segments;
        let settings = SsdSettings {
            layout: Layout {
                block: Geometry::new(Bytes(block_bytes)),
                segment: Geometry::new(Bytes(segment_bytes)),
            },
            rule: RULES.iter().find(|(name, _)| *name == self.policy).unwrap_or(&RULES[0]).1,
            capacity: size.saturating_sub(reserve),
            most_segments: segments as usize,
            stability: PBC_STABILITY,
            uses_rhythm: true,
        };
        (settings, index)
    }
}

/// A cap on the bytes written in any 24 hours. Parses from `50GiB`, `20%` or `unlimited`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum WriteBudget {
    /// So many bytes.
    Size(Bytes),
    /// This share of the cache's size.
    Percent(f64),
    /// No cap.
    Unlimited,
}

impl WriteBudget {
    pub(super) fn bytes(self, cache_size: u64) -> Option<u64> {
        match self {
            Self::Size(size) => Some(size.0),
            Self::Percent(percent) => Some((cache_size as f64 * percent / 100.0) as u64),
            Self::Unlimited => None,
        }
    }
}

impl FromStr for WriteBudget {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let budget = match text.trim().strip_suffix('%') {
            _ if text.trim() == "unlimited" => Some(Self::Unlimited),
            Some(number) => {
                number.trim().parse().ok().filter(|n| (0.0..1e9).contains(n)).map(Self::Percent)
            }
            None => text.parse().ok().map(Self::Size),
        };
        budget.ok_or_else(|| {
            "write a size like 50GiB, a share of the cache like 20%, or unlimited".into()
        })
    }
}
