//! The names and units that the policies share.

use std::ops::Range;
use std::time::Duration;

use crate::units::Bytes;

/// A point in time, as the span since the caller's own zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub Duration);

impl Moment {
    /// The time since `earlier`, or zero if that is later.
    pub fn since(self, earlier: Moment) -> Duration {
        self.0.saturating_sub(earlier.0)
    }

    pub(crate) fn seconds(self) -> f64 {
        self.0.as_secs_f64()
    }
}

/// A page's number within its title.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageIndex(pub u64);

/// A place in the arena that holds one page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Frame(pub u32);

impl Frame {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// An open file handle. A stream may outlive several.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Reader(pub u64);

/// Names one version of one file. Equal keys promise equal bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TitleKey(pub u128);

/// One version of one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Title {
    /// Its name.
    pub key: TitleKey,
    /// Its length.
    pub size: Bytes,
}

slotmap::new_key_type! {
    /// A title that has pages or streams. Cheaper to look up than its key.
    pub struct TitleId;
    /// One viewer moving through one title.
    pub struct StreamId;
}

/// The arithmetic between byte offsets and pages.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    shift: u32,
}

impl Geometry {
    /// For pages of `page_size`, a power of two.
    pub fn new(page_size: Bytes) -> Self {
        assert!(page_size.0.is_power_of_two());
        Self { shift: page_size.0.ilog2() }
    }

    pub(crate) fn page_bytes(self) -> u64 {
        1 << self.shift
    }

    pub(crate) fn page_at(self, offset: u64) -> PageIndex {
        PageIndex(offset >> self.shift)
    }

    /// The first page that starts at or after `offset`.
    pub(crate) fn page_from(self, offset: u64) -> PageIndex {
        PageIndex(offset.div_ceil(self.page_bytes()))
    }

    /// The pages that a non-empty range touches.
    pub(crate) fn pages(self, bytes: &Range<u64>) -> impl Iterator<Item = PageIndex> + use<> {
        (self.page_at(bytes.start).0..self.page_from(bytes.end).0).map(PageIndex)
    }

    /// Where bytes that lie in one page are within it.
    pub(crate) fn within_page(self, bytes: &Range<u64>) -> Range<usize> {
        let start = (bytes.start % self.page_bytes()) as usize;
        start..start + (bytes.end - bytes.start) as usize
    }

    /// The part of `bytes` that lies in `page`.
    pub(crate) fn clip(self, page: PageIndex, bytes: &Range<u64>) -> Range<u64> {
        let start = page.0 << self.shift;
        start.max(bytes.start)..(start + self.page_bytes()).min(bytes.end)
    }
}
