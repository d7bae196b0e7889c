//! What the SSD tier knows of a title and of each of its segments.

use std::ops::Range;

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;
use serde::{Deserialize, Serialize};

use super::pins::Pin;
use super::popularity::Popularity;
use crate::policy::ids::Geometry;
use crate::units::Bytes;

/// Names a path. Popularity belongs to it, and outlives the file's versions.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Name(pub u64);

/// One version of the file at a path, in terms that hold across restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    /// The origin's inode number.
    pub inode: u64,
    /// A hash of its size, mtime and ctime.
    pub stamp: u64,
    /// Its length.
    #[serde(with = "BytesAsNumber")]
    pub size: Bytes,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Bytes")]
struct BytesAsNumber(u64);

/// A title as the SSD tier names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheKey {
    /// Which path.
    pub name: Name,
    /// The path of its folder.
    pub folder: Name,
    /// Which version.
    pub version: Version,
}

/// Names the sparse file that holds a title's segments. A new version gets a new number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileNumber(pub u64);

/// A segment's number within its title.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SegmentId(pub u32);

/// The sizes that titles are cut by. A page is whole blocks and lies in one segment.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// The unit of filling.
    pub block: Geometry,
    /// The unit of eviction.
    pub segment: Geometry,
}

impl Layout {
    pub(crate) fn segment_at(self, offset: u64) -> SegmentId {
        SegmentId(self.segment.page_at(offset).0 as u32)
    }

    /// The bytes of a title of `size` that lie in the segment.
    pub(crate) fn span(self, id: SegmentId, size: Bytes) -> Range<u64> {
        let start = u64::from(id.0) * self.segment.page_bytes();
        start..size.0.min(start + self.segment.page_bytes())
    }

    /// The blocks that `bytes` touches, counted from the start of its one segment.
    pub(crate) fn blocks(self, bytes: &Range<u64>) -> Range<usize> {
        let base = bytes.start - bytes.start % self.segment.page_bytes();
        self.block.page_at(bytes.start - base).0 as usize
            ..self.block.page_from(bytes.end - base).0 as usize
    }

    /// Cuts `bytes` at the boundaries of segments.
    pub(crate) fn split(self, bytes: &Range<u64>) -> impl Iterator<Item = (SegmentId, Range<u64>)> {
        self.segment
            .pages(bytes)
            .map(move |id| (SegmentId(id.0 as u32), self.segment.clip(id, bytes)))
    }
}

/// Which blocks of a segment are stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Blocks {
    /// Every one.
    All,
    /// One bit for each, lowest first.
    Some(Box<[u8]>),
}

impl Blocks {
    pub(super) fn none(count: usize) -> Self {
        Self::Some(vec![0; count.div_ceil(8)].into())
    }

    pub(crate) fn has(&self, block: usize) -> bool {
        match self {
            Self::All => true,
            Self::Some(bits) => {
                bits.get(block / 8).is_some_and(|byte| byte >> (block % 8) & 1 == 1)
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        matches!(self, Self::Some(bits) if bits.iter().all(|&byte| byte == 0))
    }

    pub(super) fn add(&mut self, blocks: Range<usize>, count: usize) {
        if let Self::Some(bits) = self {
            blocks.for_each(|block| bits[block / 8] |= 1 << (block % 8));
            let (whole, rest) = bits.split_at(count / 8);
            let is_full = whole.iter().rev().all(|&byte| byte == u8::MAX)
                && rest.iter().all(|byte| byte.trailing_ones() as usize >= count % 8);
            if is_full {
                *self = Self::All;
            }
        }
    }

    pub(super) fn remove(&mut self, blocks: Range<usize>, count: usize) {
        let mut rest = Self::none(count);
        for block in (0..count).filter(|block| self.has(*block) && !blocks.contains(block)) {
            rest.add(block..block + 1, count);
        }
        *self = rest;
    }

    /// How many bytes of `part`, which starts on a block and lies in this segment, are stored.
    pub(crate) fn bytes_in(&self, layout: Layout, part: &Range<u64>) -> u64 {
        if *self == Self::All {
            return part.end - part.start;
        }
        let stored =
            layout.block.pages(part).zip(layout.blocks(part)).filter(|&(_, block)| self.has(block));
        stored
            .map(|(block, _)| layout.block.clip(block, part))
            .map(|bytes| bytes.end - bytes.start)
            .sum()
    }
}

/// The two parts of the cache of Agrawal et al. (section III-B), and the user's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Partition {
    /// Every segment enters here.
    Primary,
    /// For those that have proved their worth.
    Secondary,
    /// For those that hold nothing but pinned bytes.
    Pinned,
}

/// A segment that is at least partly stored, or about to be.
#[derive(Clone, Debug, PartialEq)]
pub struct Segment {
    /// Its number.
    pub id: SegmentId,
    /// What of it can be read.
    pub blocks: Blocks,
    /// Where it is.
    pub partition: Partition,
    /// How often a stream has come to it.
    pub requests: u32,
    /// How much of it those streams read, in whole segments.
    pub played: f32,
    /// When it was admitted, in seconds.
    pub admitted_at: f64,
    /// When it was last read, in seconds.
    pub read_at: f64,
    /// The space that it is charged, fills under way included.
    pub charge: u32,
    /// What its policy made of it when it last looked. A start works it out afresh.
    pub worth: f32,
}

/// Records lie side by side, as a hash table would leave half of their room empty.
pub type Titles = IndexMap<Name, TitleRecord, FxBuildHasher>;

/// A title that has segments, or a history, or both.
#[derive(Clone, Debug, PartialEq)]
pub struct TitleRecord {
    /// The version that the segments are of.
    pub version: Version,
    /// The file that holds them. It means nothing while there are none.
    pub file: FileNumber,
    /// Its viewings.
    pub popularity: Popularity,
    /// What of it may not be displaced.
    pub pin: Option<Box<Pin>>,
    /// Sorted by number.
    pub segments: Vec<Segment>,
}

impl TitleRecord {
    /// Appends a segment that follows all the others.
    pub(crate) fn push_segment(&mut self, segment: Segment) {
        self.insert_segment(self.segments.len(), segment);
    }

    pub(super) fn insert_segment(&mut self, slot: usize, segment: Segment) {
        // Most small files have one segment, and should not pay for four.
        self.segments.reserve_exact(usize::from(self.segments.is_empty()));
        self.segments.insert(slot, segment);
    }

    pub(super) fn slot(&self, id: SegmentId) -> Result<usize, usize> {
        // What is stored is mostly one run, so its first or its last segment gives the place.
        let (Some(first), Some(last)) = (self.segments.first(), self.segments.last()) else {
            return Err(0);
        };
        let Some(from_last) = last.id.0.checked_sub(id.0) else { return Err(self.segments.len()) };
        let guesses = [
            id.0.wrapping_sub(first.id.0) as usize,
            (self.segments.len() - 1).wrapping_sub(from_last as usize),
        ];
        let guess =
            guesses.into_iter().find(|&at| self.segments.get(at).is_some_and(|it| it.id == id));
        guess.map_or_else(|| self.segments.binary_search_by_key(&id, |segment| segment.id), Ok)
    }

    pub(super) fn segment(&self, id: SegmentId) -> Option<&Segment> {
        self.slot(id).ok().map(|slot| &self.segments[slot])
    }
}
