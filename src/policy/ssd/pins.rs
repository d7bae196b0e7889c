//! Pins: the bytes of a title that nothing may displace.
//!
//! A segment that holds pinned bytes alone is in a partition of its own. One that holds more is
//! in line like any other, and eviction cuts it back to what is pinned.

use std::ops::Range;

use super::records::{CacheKey, Name, Partition, SegmentId};
use super::{Erasure, Ssd, charge_for};
use crate::policy::ids::Geometry;

/// All before `head_end`, and all from `tail_start`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pin {
    /// In bytes.
    pub head_end: u64,
    /// In bytes.
    pub tail_start: u64,
}

impl Pin {
    pub(crate) const WHOLE: Self = Self { head_end: 0, tail_start: 0 };

    /// So much of the start, and a quarter as much of the end, where MP4 and Matroska keep
    /// their indexes. Both are whole pages.
    pub(crate) fn ends(head: u64, size: u64, pages: Geometry) -> Self {
        let head_end = head.min(size).next_multiple_of(pages.page_bytes());
        let tail_start =
            pages.page_at(size.saturating_sub(head.div_ceil(4))).0 * pages.page_bytes();
        if head_end < tail_start { Self { head_end, tail_start } } else { Self::WHOLE }
    }

    /// All that either pins.
    pub(crate) fn with(self, other: Self) -> Self {
        let (head_end, tail_start) =
            (self.head_end.max(other.head_end), self.tail_start.min(other.tail_start));
        if head_end < tail_start { Self { head_end, tail_start } } else { Self::WHOLE }
    }

    pub(crate) fn ranges(self, size: u64) -> [Range<u64>; 2] {
        [0..self.head_end.min(size), self.tail_start.min(size)..size]
    }

    /// The part of `bytes` that is not pinned.
    pub(super) fn loose(self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start.max(self.head_end)..bytes.end.min(self.tail_start)
    }
}

impl Ssd {
    pub fn pin_of(&self, cache_key: &CacheKey) -> Option<Pin> {
        self.title(cache_key)?.pin.as_deref().copied()
    }

    pub fn pinned_names(&self) -> impl Iterator<Item = Name> {
        self.stored_titles
            .titles()
            .iter()
            .filter(|(_, title)| title.pin.is_some())
            .map(|(&name, _)| name)
    }

    pub fn pin(&mut self, cache_key: &CacheKey, pin: Pin) {
        self.opened(cache_key);
        self.remember(cache_key);
        self.set_pin(cache_key.name, Some(pin));
    }

    pub fn set_pin(&mut self, name: Name, pin: Option<Pin>) {
        let Some(title) =
            self.stored_titles.title(name).filter(|it| it.pin.as_deref() != pin.as_ref())
        else {
            return;
        };
        let layout = self.settings.layout;
        let partition = |segment: &super::Segment| {
            let loose = pin.map(|pin| pin.loose(&layout.span(segment.id, title.version.size)));
            match loose.map(|it| it.is_empty() || segment.blocks.bytes_in(layout, &it) == 0) {
                Some(true) => Partition::Pinned,
                _ if segment.partition == Partition::Pinned => Partition::Primary,
                _ => segment.partition,
            }
        };
        let moves = Vec::from_iter(title.segments.iter().map(|it| (it.id, partition(it))));
        self.stored_titles.edit_title(name, |title, _| title.pin = pin.map(Box::new));
        for (id, partition) in moves {
            self.stored_titles.edit_segment(name, id, |segment| segment.partition = partition);
        }
    }

    /// The space that the pins of the titles that `counts` accepts take, once they are filled.
    pub fn pinned_space(&self, counts: impl Fn(Name) -> bool) -> u64 {
        let titles = self.stored_titles.titles().iter().filter(|(name, _)| counts(**name));
        let pinned =
            titles.filter_map(|(_, title)| Some(title.pin.as_ref()?.ranges(title.version.size.0)));
        pinned.flatten().map(|bytes| self.space_for(&bytes)).sum()
    }

    /// Evicts all of a title that is not pinned. Returns how many bytes that was.
    pub fn evict_loose(&mut self, name: Name) -> u64 {
        let stored =
            |ssd: &Self| ssd.stored_titles.title(name).map_or(0, |title| ssd.bytes_of(title));
        let segments = self.stored_titles.title(name).into_iter().flat_map(|title| &title.segments);
        let loose = segments.filter(|segment| segment.partition != Partition::Pinned);
        let (before, ids) = (stored(self), Vec::from_iter(loose.map(|segment| segment.id)));
        ids.into_iter().rev().for_each(|id| self.give_up(name, id));
        before - stored(self)
    }

    /// Evicts all of a segment that is not pinned.
    pub(super) fn give_up(&mut self, name: Name, id: SegmentId) {
        let (layout, Some(subject)) = (self.settings.layout, self.stored_titles.subject(name, id))
        else {
            return;
        };
        let (span, file) = (layout.span(id, subject.title.version.size), subject.title.file);
        let loose = subject.title.pin.as_ref().map_or(span.clone(), |pin| pin.loose(&span));
        let mut blocks = subject.segment.blocks.clone();
        if !loose.is_empty() {
            blocks.remove(layout.blocks(&loose), layout.blocks(&span).end);
        }
        if blocks.is_empty() {
            return self.remove(name, id);
        }
        self.cancel_fills(file, id);
        self.stored_titles.edit_segment(name, id, |segment| {
            segment.charge = charge_for(blocks.bytes_in(layout, &span)) as u32;
            (segment.blocks, segment.partition) = (blocks, Partition::Pinned);
        });
        self.stored_titles.stale.pressing = true;
        self.stored_titles.erasures.extend((!loose.is_empty()).then_some(Erasure {
            name,
            file,
            bytes: Some(loose),
        }));
    }
}
