//! Frames for pages that no reader has asked for yet.
//!
//! A page that its stream comes to within a second or so is reserved. One further on belongs to the
//! stream's buffer, and is left to the replacement policy, which sees that a stream is coming to it.

use std::time::Duration;

use super::{Ram, Visit};
use crate::policy::dispatch::{self, Terms, Window};
use crate::policy::ids::{Frame, Moment, PageIndex, Reader, StreamId, Title};
use crate::policy::stream::{Bounds, Reach, Wanted};
use crate::units::MIB;

/// A buffer is taken to save at least a jump of this much, for the hangs that it hides.
const LEAST_JUMP_BYTES: u64 = MIB;
/// A stream that has had no fetch for this long is no load on the origin.
const AT_REST: Duration = Duration::from_secs(20);

/// A page to fetch ahead of its reader.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// The frame to fill.
    pub frame: Frame,
    /// The page to fill it with.
    pub index: PageIndex,
    /// The handle whose title it is.
    pub reader: Reader,
    /// Whether the reader comes to it within a second or so.
    pub is_near: bool,
}

impl Ram {
    /// Read-ahead leaves half the arena to demand reads, however slow the origin is.
    fn may_read_ahead(&self) -> bool {
        self.frames.pinned() < self.frames.count() / 2
    }

    /// Sizes the buffer of a read's stream.
    pub(crate) fn plan_buffer(&mut self, visit: &Visit, window: Window) {
        let arena = f64::from(self.frames.count()) * self.geometry.page_bytes() as f64;
        let share =
            arena * self.frames.replacement.room_for_buffers() / self.tracker.playing() as f64;
        // A copier's speed is not worth all that the arena holds for others.
        let window = Window { bulk_bytes: window.bulk_bytes.min((arena / 4.0) as u64), ..window };
        let most = self.read_ahead.0.min(share as u64);
        let bounds = Bounds { geometry: self.geometry, title: visit.title.size.0, most, window };
        self.titles[visit.id].is_buffered |= self.tracker.plan_buffer(visit.stream, bounds);
    }

    /// Shows `is_lacking` each stream's first absent page that is near, and its first that is far. If
    /// it says no, that page is passed over.
    pub(crate) fn survey(&mut self, now: Moment, mut is_lacking: impl FnMut(&Wanted) -> bool) {
        if !self.may_read_ahead() {
            return;
        }
        let Self { tracker, titles, frames, geometry, .. } = self;
        tracker.survey(now, *geometry, |wanted| {
            let (state, index) = (&titles[wanted.title], wanted.pages.start);
            let Some(frame) = state.pages.get(index) else { return is_lacking(wanted) };
            // A page that is there already is reserved too, or it might be gone on arrival.
            if wanted.is_near {
                let page = geometry.clip(index, &(0..state.title.size.0));
                frames.reserve(now, frame, (page.end - page.start) as u32);
            }
            false
        });
    }

    /// Gives the reader's page a frame that is pinned for its fetch, if it is absent and wanted.
    pub(crate) fn read_ahead(
        &mut self,
        now: Moment,
        (reader, index): (Reader, PageIndex),
        terms: Option<Terms>,
    ) -> Option<Load> {
        let (id, stream) = self.tracker.stream_of(reader).filter(|_| self.may_read_ahead())?;
        let (title, is_unearned) = (stream.title, terms.is_some_and(|it| it.is_unearned));
        let state = &self.titles[title];
        let is_absent =
            state.pages.get(index).is_none() && index < self.geometry.page_from(state.title.size.0);
        let reach = stream.reach(index, self.geometry, is_unearned).filter(|_| is_absent)?;
        if let Reach::Far(pages) = reach
            && !self.is_worth_a_frame(pages, terms?.jump_bytes)
        {
            self.tracker.stream(id).stop_buffering();
            return None;
        }
        self.tracker.stream(id).fetched_at = Some(now);
        let (frame, is_near) = (self.allocate(now, title, index, id), reach == Reach::Near);
        if is_near {
            self.frames.reserve(now, frame, self.page_len(title, index));
        }
        Some(Load { frame, index, reader, is_near })
    }

    /// Gives an absent page that no stream wants yet a frame, which is pinned for its fetch.
    pub(crate) fn take_for_nobody(
        &mut self,
        now: Moment,
        title: Title,
        index: PageIndex,
    ) -> Option<Frame> {
        (self.frames.pinned() < self.frames.reserve_limit()).then_some(())?;
        let id = self.intern(title);
        self.titles[id].pages.get(index).is_none().then(|| {
            let frame = self.allocate(now, id, index, StreamId::default());
            self.frames.reserve(now, frame, 0);
            frame
        })
    }

    /// Whether a buffer of so many pages should have one more, at the cost of the next victim.
    ///
    /// For each byte played, a buffer of `b` costs the origin `j / b` in jumps, so its last byte saves
    /// `j / b²`. An interval of `i` saves its follower's every byte, which is `1 / i` for each that it holds.
    fn is_worth_a_frame(&mut self, pages: u64, jump_bytes: u64) -> bool {
        let jump = jump_bytes.max(LEAST_JUMP_BYTES) as f64 / self.geometry.page_bytes() as f64;
        self.frames.victims_interval().is_none_or(|interval| {
            let cannot_be_held = interval > u64::from(self.frames.count()) * 3 / 4;
            pages < interval && (cannot_be_held || (pages as f64).powi(2) < jump * interval as f64)
        })
    }

    /// The frame is about to lose its page, which a buffer may have passed.
    pub(crate) fn fetch_again_later(&mut self, frame: Frame, has_failed: bool) {
        let (title, index) = (self.frames[frame].title, self.frames[frame].index);
        if !self.frames.is_discarded(frame) && self.titles[title].is_buffered {
            self.tracker.lost((title, index), self.geometry, has_failed);
        }
    }

    /// Adds what the reader plays, if it has been fetching that.
    pub(crate) fn add_load(&self, now: Moment, reader: Reader, load: &mut dispatch::Load) {
        if let Some((_, stream)) = self.tracker.stream_of(reader)
            && stream.fetched_at.is_some_and(|at| now.since(at) < AT_REST)
        {
            load.bytes_a_second += stream.rate().unwrap_or(0.0);
            load.newcomers += u32::from(stream.rate().is_none() && stream.plays_on());
        }
    }

    /// Whether the reader's next fetch may be from here.
    pub(crate) fn is_headed_for(&self, reader: Reader, offset: u64) -> bool {
        let (stream, index) = (self.tracker.stream_of(reader), self.geometry.page_at(offset));
        stream.is_some_and(|it| it.1.is_headed_for(index, self.geometry))
    }

    /// For an origin that answers at once: the next page that is near, in a frame pinned for its fetch.
    /// Absent pages that `skip` accepts are passed over.
    pub fn next_read_ahead(
        &mut self,
        now: Moment,
        skip: impl Fn(Reader, PageIndex) -> bool,
    ) -> Option<Load> {
        while self.may_read_ahead() {
            let (stream, reader, index) = self.tracker.next_wanted()?;
            let id = self.tracker.stream(stream).title;
            let present = self.titles[id].pages.get(index);
            if present.is_none() && skip(reader, index) {
                continue;
            }
            let frame = present.unwrap_or_else(|| self.allocate(now, id, index, stream));
            self.frames.reserve(now, frame, self.page_len(id, index));
            if present.is_none() {
                return Some(Load { frame, index, reader, is_near: true });
            }
        }
        None
    }
}
