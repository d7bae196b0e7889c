//! One sequential run of a stream: where it stands, how fast it goes, and how far ahead of
//! it to read.

use std::ops::Range;
use std::time::Duration;

use super::buffer::{Bounds, Buffer};
use crate::policy::ids::{Geometry, Moment, PageIndex};
use crate::units::MIB;

/// A read this near to where the run stands continues it. Kernel read-ahead arrives out
/// of order, and a reopen asks again for what the kernel had read ahead.
const SLACK: u64 = 2 * MIB;
/// The pace is an average over about this long.
const PACE_SPAN: Duration = Duration::from_secs(2);
/// Read-ahead covers two round trips and this much more, for the origin's jitter.
const CUSHION: Duration = Duration::from_millis(500);
/// Even the slowest run gets this window, once it has read as much.
const LEAST_WINDOW: u64 = MIB;
/// A run's last few reads earn no read-ahead: they may be the kernel's own guesses.
const UNPROVEN_READS: u64 = 6;
const MOST_UNPROVEN: u64 = 3 * MIB / 2;
/// Once a run has proved the first of these, its window rises quickly to the second. On a share
/// each doubling takes two round trips.
const SPURT: Range<u64> = MIB / 2..5 * MIB;
/// The trail is reported in pieces of at least this size.
const TRAIL_STEP: u64 = 2 * MIB;

/// What bounds a run's read-ahead.
#[derive(Clone, Copy, Debug)]
pub(in crate::policy) struct Horizon {
    pub geometry: Geometry,
    pub title_bytes: u64,
    pub most_bytes: u64,
    pub latency: Duration,
}

#[derive(Clone, Debug)]
pub(super) struct Cursor {
    /// From where the run began to just past its furthest read.
    pub span: Range<u64>,
    /// The bytes read in this run. Skipped ones earn no read-ahead.
    read: u64,
    longest_read: u64,
    /// Bytes skipped over lately, whose reads may yet arrive.
    owed: u64,
    /// From the start of the first of them to the end of the last.
    skipped: Range<u64>,
    /// Reads below this offset repeat what the kernel read ahead before a reopen.
    pub repeat_end: u64,
    trail: u64,
    pace_bytes: u64,
    pace_since: Moment,
    /// The pages to read ahead that have not been handed out yet.
    pub wanted: Range<PageIndex>,
    pub buffer: Buffer,
}

impl Cursor {
    pub fn new(now: Moment, offset: u64) -> Self {
        Self {
            span: offset..offset,
            read: 0,
            longest_read: 0,
            owed: 0,
            skipped: offset..offset,
            repeat_end: 0,
            trail: offset,
            pace_bytes: 0,
            pace_since: now,
            wanted: PageIndex(0)..PageIndex(0),
            buffer: Buffer::new(now),
        }
    }

    /// How far `offset` is from the run's end, if it continues the run.
    pub fn reach(&self, offset: u64) -> Option<u64> {
        Some(self.span.end.abs_diff(offset)).filter(|&distance| distance <= SLACK)
    }

    /// The offset from which it may still read. A page behind that is the first to be evicted, so it
    /// stays before a read that may be late.
    pub fn position(&self) -> u64 {
        let oldest = self.span.end.saturating_sub(SLACK);
        let is_awaited = self.owed > 0 && self.skipped.end > oldest;
        if is_awaited { self.skipped.start.clamp(oldest, self.span.end) } else { self.span.end }
    }

    /// Whether the run has played through `offset`, rather than hopped across it.
    pub fn has_read(&self, offset: u64) -> bool {
        self.span.contains(&offset) && 2 * self.read >= self.span.end - self.span.start
    }

    /// A new handle takes the run up at `offset`.
    pub fn resume_at(&mut self, offset: u64) {
        self.repeat_end = self.span.end;
        self.span.end = self.span.end.min(offset);
        self.span.start = self.span.start.min(offset);
    }

    /// Takes in a read within reach. Returns how far it went back over bytes already read.
    pub fn advance(&mut self, now: Moment, bytes: &Range<u64>) -> u64 {
        let len = bytes.end - bytes.start;
        let mut rewound = 0;
        if bytes.start >= self.span.end {
            if bytes.start > self.span.end {
                self.skipped = self.position()..bytes.start;
            }
            self.owed = (self.owed + bytes.start - self.span.end).min(SLACK);
            self.span.end = bytes.end;
        } else if bytes.start < self.span.start {
            // A later read overtook the run's first, and those between may be late too.
            self.owed = (self.owed + self.span.start.saturating_sub(bytes.end)).min(SLACK);
            self.span = bytes.start..self.span.end.max(bytes.end);
        } else if len <= self.owed {
            self.owed -= len;
            self.span.end = self.span.end.max(bytes.end);
        } else {
            rewound = self.span.end - bytes.start;
            self.span.end = bytes.end;
        }
        self.read = (self.read + len).min(self.span.end - self.span.start);
        self.longest_read = self.longest_read.max(len);
        let averaged = now.since(self.pace_since);
        if averaged > PACE_SPAN {
            let kept = PACE_SPAN / 2;
            self.pace_bytes = (self.pace_bytes as f64 * kept.div_duration_f64(averaged)) as u64;
            self.pace_since = Moment(now.0 - kept);
        }
        self.pace_bytes += len;
        self.buffer.read(now, len);
        rewound
    }

    fn proven(&self) -> u64 {
        self.read.saturating_sub((UNPROVEN_READS * self.longest_read).min(MOST_UNPROVEN))
    }

    /// Whether it is more than one read.
    pub fn has_played_on(&self) -> bool {
        self.read > self.longest_read
    }

    pub fn plan_buffer(&mut self, bounds: &Bounds) {
        let proven = self.proven().saturating_sub(SPURT.start);
        self.buffer.plan(bounds.geometry.page_from(self.span.end), proven, bounds);
    }

    /// What it wants within a second or so, or what it wants for its buffer.
    pub fn range(&mut self, is_near: bool) -> &mut Range<PageIndex> {
        if is_near { &mut self.wanted } else { &mut self.buffer.pages }
    }

    /// Whether it has pages to be fetched.
    pub fn wants_any(&self) -> bool {
        !self.wanted.is_empty() || !self.buffer.pages.is_empty()
    }

    /// Whether this page lies just behind it, where the kernel's read of it may be late.
    pub fn has_just_passed(&self, offset: u64) -> bool {
        (self.span.end.saturating_sub(SLACK)..self.span.end).contains(&offset)
    }

    /// Extends `wanted`. The window follows what the run has read, so a probe costs little, and a
    /// reader that waits on the origin doubles it with each fetch.
    pub fn plan(&mut self, now: Moment, horizon: &Horizon) {
        let Horizon { geometry, title_bytes, most_bytes, latency } = *horizon;
        let averaged = now.since(self.pace_since).max(Duration::from_millis(1));
        let needed = self.pace_bytes as f64 * (latency * 2 + CUSHION).div_duration_f64(averaged);
        let least = LEAST_WINDOW.max(geometry.page_bytes());
        let proven = self.proven();
        let earned = proven.max((8 * proven.saturating_sub(SPURT.start)).min(SPURT.end));
        let window = geometry.page_at((needed as u64).max(least).min(earned).min(most_bytes)).0;
        let first = geometry.page_from(self.span.end);
        let last_page = geometry.page_from(title_bytes);
        let end = PageIndex(first.0 + window).min(last_page);
        self.wanted.start = self.wanted.start.max(first);
        // Topping up a quarter of the window at a time gives a hard disk runs to read.
        if end.0 >= self.wanted.start.0 + window / 4 || end == last_page {
            self.wanted.end = end;
        }
    }

    /// At its pace up to `now`, and no more than an hour.
    pub fn time_to(&self, now: Moment, offset: u64) -> Duration {
        let paces = offset.saturating_sub(self.span.end) as f64 / self.pace_bytes.max(1) as f64;
        Duration::from_secs_f64((paces * now.since(self.pace_since).as_secs_f64()).min(3600.0))
    }

    /// The bytes that have fallen well behind the run since the last call.
    pub fn take_trail(&mut self) -> Option<Range<u64>> {
        let end = self.span.end.saturating_sub(SLACK);
        (end >= self.trail + TRAIL_STEP).then(|| std::mem::replace(&mut self.trail, end)..end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_stands_before_a_read_that_is_late_until_that_comes_or_is_far_behind() {
        for (reads, positions) in
            [([0, 2, 1, 3, 4], [1, 1, 3, 4, 5]), ([0, 2, 3, 4, 5], [1, 1, 1, 1, 6])]
        {
            let (now, step) = (Moment::default(), SLACK / 4);
            let mut cursor = Cursor::new(now, 0);
            let position_after = |read: u64| {
                cursor.advance(now, &(read * step..(read + 1) * step));
                cursor.position() / step
            };
            assert_eq!(reads.map(position_after), positions);
        }
    }
}
