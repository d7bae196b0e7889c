//! One stream: tells from its reads whether it plays on, loops or seeks.

use std::ops::Range;

use smallvec::SmallVec;

use super::buffer::Bounds;
use super::cursor::{Cursor, Horizon};
use crate::policy::ids::{Geometry, Moment, PageIndex, Reader, TitleId};
use crate::units::{KIB, MIB};

/// An MP4 player alternates between two offsets, and threads may share a handle.
const MOST_CURSORS: usize = 8;
/// A shorter step back is a demuxer finding its place.
const SHORTEST_LOOP: u64 = 256 * KIB;
/// A stream that reads this much in one place no longer alternates.
const ALTERNATION_BYTES: u64 = 32 * MIB;

/// What one read says of its stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::policy) enum Motion {
    /// It plays on.
    Sequential,
    /// It went back by so many bytes, to where it has been before.
    Loop(u64),
    /// It began, or went somewhere new.
    Seek,
}

/// How soon a stream comes to a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::policy) enum Reach {
    /// Within a second or so.
    Near,
    /// After so many pages.
    Far(u64),
}

#[derive(Debug)]
pub(in crate::policy) struct Stream {
    pub title: TitleId,
    /// The handle that it reads through, or `None` between a close and a reopen.
    pub(super) reader: Option<Reader>,
    pub(super) last_active: Moment,
    pub(super) queued_for_read_ahead: bool,
    /// When it last had a page fetched.
    pub fetched_at: Option<Moment>,
    /// Most recently used first.
    pub(super) cursors: SmallVec<[Cursor; 2]>,
    /// How much more it may read before the second cursor counts as left behind.
    alternation: u64,
}

impl Stream {
    pub(super) fn new(now: Moment, title: TitleId) -> Self {
        Self {
            title,
            reader: None,
            last_active: now,
            queued_for_read_ahead: false,
            fetched_at: None,
            cursors: SmallVec::new(),
            alternation: 0,
        }
    }

    /// The cursor that a read at `offset` continues, and how far off it is.
    pub(super) fn continued_by(&self, offset: u64) -> Option<(u64, usize)> {
        // The current run wins while it is in reach, and over all that it has read. Else a
        // loop would be taken for a return to the run that it interrupted.
        let candidates = if self.cursors.first()?.has_read(offset) { 1 } else { MOST_CURSORS };
        let mut cursors = self.cursors.iter().take(candidates).enumerate();
        cursors.find_map(|(slot, cursor)| Some((cursor.reach(offset)?, slot)))
    }

    pub(super) fn has_read(&self, offset: u64) -> bool {
        self.cursors.iter().any(|cursor| cursor.has_read(offset))
    }

    pub(super) fn resume_at(&mut self, offset: u64) {
        if let Some((_, slot)) = self.continued_by(offset) {
            self.cursors[slot].resume_at(offset);
        }
    }

    pub(super) fn read(&mut self, now: Moment, bytes: &Range<u64>) -> Motion {
        let Some((_, slot)) = self.continued_by(bytes.start) else {
            return self.jump(now, bytes);
        };
        if slot > 0 {
            self.cursors[..=slot].rotate_right(1);
            self.alternation = ALTERNATION_BYTES;
        }
        self.alternation = self.alternation.saturating_sub(bytes.end - bytes.start);
        let reread = self.cursors[0].has_read(bytes.start);
        match self.cursors[0].advance(now, bytes) {
            rewound @ SHORTEST_LOOP.. if reread => Motion::Loop(rewound),
            _ => Motion::Sequential,
        }
    }

    fn jump(&mut self, now: Moment, bytes: &Range<u64>) -> Motion {
        let from = self.cursors.first().map_or(0, |cursor| cursor.span.end);
        let is_loop = bytes.start < from && self.has_read(bytes.start);
        self.cursors.truncate(MOST_CURSORS - 1);
        for left in &mut self.cursors {
            left.wanted.end = left.wanted.start;
            left.buffer.stop();
        }
        self.cursors.insert(0, Cursor::new(now, bytes.start));
        self.cursors[0].advance(now, bytes);
        self.alternation = 0;
        if is_loop { Motion::Loop(from - bytes.start) } else { Motion::Seek }
    }

    /// The offset from which pages are still ahead of the stream.
    pub fn position(&self) -> u64 {
        self.live().map(Cursor::position).min().unwrap_or(0)
    }

    fn live(&self) -> impl Iterator<Item = &Cursor> {
        self.cursors.iter().take(if self.alternation > 0 { 2 } else { 1 })
    }

    pub fn repeat_end(&self) -> u64 {
        self.cursors[0].repeat_end
    }

    pub fn take_trail(&mut self) -> Option<Range<u64>> {
        self.cursors[0].take_trail()
    }

    /// Updates the current run's read-ahead, and says whether it wants any.
    pub(super) fn plan(&mut self, now: Moment, mut horizon: Horizon) -> bool {
        if self.alternation > 0 {
            horizon.most_bytes /= 2;
        }
        self.cursors[0].plan(now, &horizon);
        !self.cursors[0].wanted.is_empty()
    }

    /// Updates the current run's buffer, and says whether it wants any page.
    pub(super) fn plan_buffer(&mut self, mut bounds: Bounds) -> bool {
        if self.alternation > 0 {
            bounds.most /= 2;
        }
        if !self.cursors[0].has_played_on() {
            bounds.window.least_bytes = 0;
        }
        self.cursors[0].plan_buffer(&bounds);
        self.cursors[0].wants_any()
    }

    /// Its last read has to wait for a fetch.
    pub fn waits(&mut self) {
        self.cursors[0].buffer.waits();
    }

    /// Whether it is more than a reader that hops about.
    pub fn plays_on(&self) -> bool {
        self.cursors.len() == 1 || self.cursors[0].has_played_on()
    }

    /// The bytes that it plays in a second, if it is a viewer's.
    pub fn rate(&self) -> Option<f64> {
        self.cursors[0].buffer.rate()
    }

    /// `None` if it does not want the page. One that `is_unearned` need only be on its way.
    pub fn reach(&self, index: PageIndex, pages: Geometry, is_unearned: bool) -> Option<Reach> {
        let far = |it: &Cursor| Reach::Far(index.0.saturating_sub(pages.page_at(it.span.end).0));
        let wanted = self.cursors.iter().find_map(|it| match it.wanted.contains(&index) {
            true => Some(Reach::Near),
            false => it.buffer.pages.contains(&index).then(|| far(it)),
        });
        let (current, offset) = (&self.cursors[0], index.0 * pages.page_bytes());
        let is_ahead =
            offset >= current.span.end && index < current.buffer.limit && self.plays_on();
        let is_on_the_way = is_ahead || current.has_just_passed(offset);
        wanted.or_else(|| (is_unearned && is_on_the_way).then(|| far(current)))
    }

    /// Whether its next fetch may be from here.
    pub fn is_headed_for(&self, index: PageIndex, pages: Geometry) -> bool {
        self.live().any(|it| {
            let first = pages.page_at(it.span.end);
            (first..=it.wanted.end.max(it.buffer.pages.end).max(PageIndex(first.0 + 1)))
                .contains(&index)
        })
    }

    /// There is no room for more of its buffers now.
    pub fn stop_buffering(&mut self) {
        self.cursors.iter_mut().for_each(|it| it.buffer.stop());
    }

    /// Its buffers stop at this page if they have passed it, and take it up again later.
    pub fn lacks_again(&mut self, index: PageIndex, pages: Geometry, has_failed: bool) {
        for Cursor { span, buffer, .. } in &mut self.cursors {
            if (pages.page_from(span.end)..=buffer.pages.start).contains(&index) {
                buffer.go_back_to(index, has_failed);
            }
        }
    }

    pub(super) fn take_wanted(&mut self) -> Option<PageIndex> {
        let cursor = self.cursors.iter_mut().find(|cursor| !cursor.wanted.is_empty())?;
        let page = cursor.wanted.start;
        cursor.wanted.start.0 += 1;
        Some(page)
    }
}
