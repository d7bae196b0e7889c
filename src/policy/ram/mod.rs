//! The RAM tier's decisions for one read, from top to bottom:
//!
//! 1. [`Ram::visit`] tells the stream tracker and the replacement policy of the read.
//! 2. [`Ram::claim`] pins its pages, all or none, and says which to fetch.
//! 3. [`ahead`] offers more to fetch while the origin has room.
//! 4. [`Ram::loaded`] and [`Ram::unpin`] give the frames back.

mod ahead;

use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;
use slotmap::SlotMap;
use smallvec::SmallVec;

pub use ahead::Load;

use super::frames::Frames;
use super::ids::{Frame, Geometry, Moment, PageIndex, Reader, StreamId, Title, TitleId, TitleKey};
use super::looping::Indicator;
use super::page_table::PageTable;
use super::replace::{Build, Step};
use super::stream::{Horizon, Motion, Tracker};
use crate::units::{Bytes, MIB};

/// The most that a stream reads ahead to fill a link: enough for a gigabit with a round trip of
/// 100 ms, and no fewer than so many pages.
const NEAR_BYTES: u64 = 32 * MIB;
const NEAR_PAGES: u64 = 32;

/// The shape of a RAM tier.
#[derive(Clone, Copy, Debug)]
pub struct RamSettings {
    /// The page size.
    pub geometry: Geometry,
    /// How many pages the arena holds.
    pub frames: u32,
    /// The most that one stream reads ahead.
    pub read_ahead: Bytes,
    /// The replacement policy.
    pub replacement: Build,
    /// ABM's δ*.
    pub loop_threshold: f64,
}

/// A read that the policy has seen and that has no pages yet.
#[derive(Clone, Debug)]
pub struct Visit {
    pub(crate) title: Title,
    pub(crate) bytes: Range<u64>,
    /// Bytes that the stream has left well behind. A cache above this one should drop
    /// them, or it would hide followers and loops.
    pub(crate) trail: Option<Range<u64>>,
    /// From the start of the first page that the stream has not just been in, to the end
    /// of the read's last page.
    pub(super) new_pages: Range<u64>,
    pub(crate) stream: StreamId,
    pub(crate) sequential: bool,
    id: TitleId,
    repeat_end: u64,
}

impl Visit {
    /// For a site that has no RAM tier. The stream reads on from the title's start.
    pub(crate) fn without_ram(stream: u32, title: Title, bytes: Range<u64>) -> Self {
        let stream = slotmap::KeyData::from_ffi(stream.into()).into();
        let (new_pages, sequential, id) = (bytes.clone(), bytes.start > 0, TitleId::default());
        Self { title, bytes, trail: None, new_pages, stream, sequential, id, repeat_end: 0 }
    }
}

/// What a pinned page still needs before it can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// It is ready.
    Nothing,
    /// A fetch is under way.
    Wait,
    /// The caller fetches it, and then calls [`Ram::loaded`].
    Fetch,
}

/// The pages of one read, in order, each pinned once.
#[derive(Debug, Default)]
pub struct Claim {
    /// Each frame and what it needs.
    pub pages: SmallVec<[(Frame, Need); 6]>,
    /// For each page, the bytes of the read that it was fetched for.
    fetched: SmallVec<[u32; 6]>,
    /// The bytes that cost no fetch of their own.
    pub hit_bytes: u64,
}

/// One title's standing, for `status`.
pub(crate) struct TitleReport {
    pub manager: &'static str,
    pub delta: f64,
    pub streams: u32,
    pub cached_bytes: u64,
}

struct TitleState {
    title: Title,
    pages: PageTable,
    loading: u64,
    indicator: Indicator,
    /// Whether some stream has had a buffer of it.
    is_buffered: bool,
}

/// The page table and the policies around it.
pub struct Ram {
    geometry: Geometry,
    read_ahead: Bytes,
    loop_threshold: f64,
    origin_latency: Duration,
    ids: FxHashMap<TitleKey, TitleId>,
    titles: SlotMap<TitleId, TitleState>,
    tracker: Tracker,
    frames: Frames,
}

impl Ram {
    /// An empty tier.
    pub fn new(settings: RamSettings) -> Self {
        Self {
            geometry: settings.geometry,
            read_ahead: settings.read_ahead,
            loop_threshold: settings.loop_threshold,
            origin_latency: Duration::ZERO,
            ids: FxHashMap::default(),
            titles: SlotMap::default(),
            tracker: Tracker::default(),
            frames: Frames::new(settings.frames, settings.replacement),
        }
    }

    /// Notes a read of `bytes`, which is not empty and lies within the title.
    pub fn visit(&mut self, now: Moment, reader: Reader, title: Title, bytes: Range<u64>) -> Visit {
        self.expire(now);
        let id = self.intern(title);
        let (stream, motion, elapsed) = self.tracker.read(now, reader, id, &bytes);
        let page_bytes = self.geometry.page_bytes();
        let playing = self.tracker.playing() as u64;
        let indicator = &mut self.titles[id].indicator;
        indicator.played(bytes.end - bytes.start, elapsed, self.tracker.streams_of(id));
        // Equation 1 asks whether the loop fits in the pages that the title holds. Under
        // DISTANCE a lone viewer holds none and would never switch, so ask of its share.
        let fair_share = u64::from(self.frames.count()) * page_bytes / playing;
        if matches!(motion, Motion::Loop(length) if length <= fair_share) {
            indicator.looped();
        }
        let is_looped = indicator.delta() >= self.loop_threshold;

        // One page of each stream's share is the page that it is in the middle of.
        let share = (u64::from(self.frames.reserve_limit()) / playing).saturating_sub(1);
        let horizon = Horizon {
            geometry: self.geometry,
            title_bytes: title.size.0,
            most_bytes: (self.read_ahead.0.min(share * page_bytes))
                .min(NEAR_BYTES.max(NEAR_PAGES * page_bytes)),
            latency: self.origin_latency,
        };
        self.tracker.plan_read_ahead(now, stream, horizon);

        let state = self.tracker.stream(stream);
        let position = match state.position() {
            end if end >= title.size.0 => self.geometry.page_from(end),
            offset => self.geometry.page_at(offset),
        };
        let rewound = match motion {
            Motion::Loop(length) => Some(
                self.geometry.page_at(bytes.start).0
                    ..self.geometry.page_from(bytes.start + length).0,
            ),
            _ => None,
        };
        let pages = (bytes.end - bytes.start) as f32 / page_bytes as f32;
        let step = Step { now, stream, title: id, position, pages, rewound, is_looped };
        self.frames.replacement.stream_moved(&step);
        let sequential = motion != Motion::Seek;
        let (from, at) = (self.geometry.page_from(bytes.start), self.geometry.page_at(bytes.start));
        let first_new = if sequential { from } else { at };
        Visit {
            title,
            new_pages: first_new.0 * page_bytes
                ..bytes.end.next_multiple_of(page_bytes).min(title.size.0),
            bytes,
            trail: state.take_trail(),
            stream,
            sequential,
            id,
            repeat_end: state.repeat_end(),
        }
    }

    /// Whether the read needs no new frame.
    pub(crate) fn has_frames_for(&self, visit: &Visit) -> bool {
        let id = self.ids.get(&visit.title.key);
        let pages = id.map(|&id| &self.titles[id].pages);
        pages.is_some_and(|pages| self.geometry.pages(&visit.bytes).all(|i| pages.get(i).is_some()))
    }

    /// Pins every page of the read, or none if too many frames are busy. A read never
    /// holds some pages while it waits for more, so reads cannot deadlock.
    pub fn claim(&mut self, now: Moment, visit: &Visit) -> Option<Claim> {
        // A read that waited may find that its title has gone meanwhile.
        let id =
            if self.titles.contains_key(visit.id) { visit.id } else { self.intern(visit.title) };
        // Pin what is there first, so that making room for the rest cannot evict it.
        let mut missing = 0;
        for index in self.geometry.pages(&visit.bytes) {
            match self.titles[id].pages.get(index) {
                Some(frame) => self.frames.pin(frame),
                None => missing += 1,
            }
        }
        if missing > self.frames.count() - self.frames.pinned() {
            let pages = &self.titles[id].pages;
            let pinned = self.geometry.pages(&visit.bytes).filter_map(|index| pages.get(index));
            pinned.for_each(|frame| self.frames.unpin(frame));
            self.forget_if_unused(id);
            return None;
        }
        let mut claim = Claim::default();
        for index in self.geometry.pages(&visit.bytes) {
            let (frame, need) = match self.titles[id].pages.get(index) {
                Some(frame) if self.frames[frame].loading => (frame, Need::Wait),
                Some(frame) => (frame, Need::Nothing),
                None => {
                    let frame = self.allocate(now, id, index, visit.stream);
                    self.frames.pin(frame);
                    (frame, Need::Fetch)
                }
            };
            let (hit, fetched) = self.take_bytes(now, visit, frame);
            claim.hit_bytes += hit;
            claim.fetched.push(fetched as u32);
            claim.pages.push((frame, need));
        }
        // A read that waited may find that its stream has ended.
        if claim.pages.iter().any(|it| it.1 != Need::Nothing)
            && let Some(stream) = self.tracker.get_mut(visit.stream)
        {
            stream.waits();
            stream.fetched_at = Some(now);
        }
        Some(claim)
    }

    /// Marks the read's part of a page as read, and returns how much of it is a hit and
    /// how much it was fetched for.
    fn take_bytes(&mut self, now: Moment, visit: &Visit, frame: Frame) -> (u64, u64) {
        let index = self.frames[frame].index;
        let part = self.geometry.clip(index, &visit.bytes);
        let page_end = self.geometry.clip(index, &(0..visit.title.size.0)).end;
        let remaining = if visit.sequential { page_end - part.end } else { 0 };
        let len = part.end - part.start;
        self.frames.read(now, frame, len as u32, remaining as u32);

        let (fetcher, untaken) = &mut self.frames[frame].fetched_for;
        if *fetcher != visit.stream {
            return (len, 0);
        }
        let new = part.end.saturating_sub(part.start.max(visit.repeat_end));
        let fetched = new.min(u64::from(*untaken));
        *untaken -= fetched as u32;
        (new - fetched, fetched)
    }

    /// Ends a fetch. A page that failed leaves the table, so the next read tries again.
    pub fn loaded(&mut self, frame: Frame, succeeded: bool) {
        if !self.frames.is_discarded(frame) {
            let id = self.frames[frame].title;
            self.titles[id].loading -= 1;
            self.frames[frame].loading = false;
            if !succeeded {
                self.discard(frame);
                self.forget_if_unused(id);
            }
        }
        self.frames.unpin(frame);
    }

    pub(crate) fn mark(&mut self, frame: Frame, from: super::frames::Provenance) {
        self.frames[frame].provenance = from;
    }

    /// The bytes of a loaded claim that were fetched for it from there.
    pub(crate) fn bytes_from(&self, claim: &Claim, from: super::frames::Provenance) -> u64 {
        let pages = claim.pages.iter().zip(&claim.fetched);
        pages
            .filter(|(page, _)| self.frames[page.0].provenance == from)
            .map(|it| u64::from(*it.1))
            .sum()
    }

    /// Pins a page if it is there and whole, without counting as a read.
    pub(crate) fn pin(&mut self, key: TitleKey, index: PageIndex) -> Option<Frame> {
        let frame = self.titles[*self.ids.get(&key)?].pages.get(index)?;
        (!self.frames[frame].loading).then(|| self.frames.pin(frame))?;
        Some(frame)
    }

    /// Lets go of a frame of a [`Claim`].
    pub fn unpin(&mut self, frame: Frame) {
        self.frames.unpin(frame);
    }

    /// The handle was closed. Its stream waits a while for a reopen.
    pub fn close(&mut self, now: Moment, reader: Reader) -> Option<StreamId> {
        let stream = self.tracker.close(now, reader)?;
        self.frames.replacement.stream_closed(stream, self.tracker.stream(stream).title);
        Some(stream)
    }

    /// A fetch may never end, so the next read of its page gets another frame.
    pub(crate) fn abandon(&mut self, frame: Frame) {
        if !self.frames.is_discarded(frame) {
            let id = self.frames[frame].title;
            self.titles[id].loading -= 1;
            self.discard(frame);
            self.forget_if_unused(id);
        }
    }

    /// Drops the pages of a version that no longer exists.
    pub(crate) fn retire(&mut self, key: TitleKey) {
        if let Some(&id) = self.ids.get(&key) {
            let state = &mut self.titles[id];
            state.loading = 0;
            for frame in std::mem::take(&mut state.pages).into_frames() {
                self.frames.discard(frame);
            }
            self.forget_if_unused(id);
        }
    }

    pub(crate) fn set_origin_latency(&mut self, latency: Duration) {
        self.origin_latency = latency;
    }

    /// Ends the streams whose time has run out.
    pub(crate) fn expire(&mut self, now: Moment) {
        while let Some((stream, title)) = self.tracker.pop_ended(now) {
            self.frames.replacement.stream_ended(stream, title);
            self.forget_if_unused(title);
        }
    }

    pub(crate) fn report(&self, key: TitleKey) -> TitleReport {
        let id = self.ids.get(&key).copied();
        let state = id.map(|id| &self.titles[id]);
        TitleReport {
            manager: self.frames.replacement.manager(id),
            delta: state.map_or(0.0, |state| state.indicator.delta()),
            streams: id.map_or(0, |id| self.tracker.streams_of(id)),
            cached_bytes: state.map_or(0, |state| self.cached_bytes(state)),
        }
    }

    /// The title's pages that are whole, in no order.
    pub(crate) fn pages_of(&self, key: TitleKey) -> Vec<PageIndex> {
        let pages = self.ids.get(&key).into_iter().flat_map(|&id| self.titles[id].pages.iter());
        pages.filter(|&(_, frame)| !self.frames[frame].loading).map(|(index, _)| index).collect()
    }

    fn cached_bytes(&self, state: &TitleState) -> u64 {
        let (size, page_bytes) = (state.title.size.0, self.geometry.page_bytes());
        let last = state.pages.get(self.geometry.page_at(size));
        let has_short_page = last.is_some_and(|frame| !self.frames[frame].loading);
        let slack = if has_short_page { page_bytes - size % page_bytes } else { 0 };
        (state.pages.len() - state.loading) * page_bytes - slack
    }

    pub(crate) fn streams(&self) -> usize {
        self.tracker.playing()
    }

    pub(crate) fn page_in(&self, frame: Frame) -> PageIndex {
        self.frames[frame].index
    }

    pub(crate) fn frames(&self) -> u32 {
        self.frames.count()
    }

    pub(crate) fn used_frames(&self) -> u32 {
        self.frames.used()
    }

    pub(crate) fn pinned_frames(&self) -> u32 {
        self.frames.pinned()
    }

    fn intern(&mut self, title: Title) -> TitleId {
        *self.ids.entry(title.key).or_insert_with(|| {
            let (pages, indicator) = Default::default();
            self.titles.insert(TitleState {
                title,
                pages,
                loading: 0,
                indicator,
                is_buffered: false,
            })
        })
    }

    fn page_len(&self, id: TitleId, index: PageIndex) -> u32 {
        let page = self.geometry.clip(index, &(0..self.titles[id].title.size.0));
        (page.end - page.start) as u32
    }

    fn allocate(&mut self, now: Moment, id: TitleId, index: PageIndex, stream: StreamId) -> Frame {
        let frame_of = |id, index| self.titles[id].pages.get(index).expect("a managed page");
        if let Some(victim) = self.frames.victim(now, frame_of) {
            let owner = self.frames[victim].title;
            self.fetch_again_later(victim, false);
            self.discard(victim);
            if owner != id {
                self.forget_if_unused(owner);
            }
        }
        let frame = self.frames.allocate(id, index);
        self.frames[frame].fetched_for = (stream, self.page_len(id, index));
        self.titles[id].pages.insert(index, frame);
        self.titles[id].loading += 1;
        frame
    }

    fn discard(&mut self, frame: Frame) {
        self.titles[self.frames[frame].title].pages.remove(self.frames[frame].index);
        self.frames.discard(frame);
    }

    fn forget_if_unused(&mut self, id: TitleId) {
        if self.titles[id].pages.len() == 0 && self.tracker.streams_of(id) == 0 {
            let state = self.titles.remove(id).expect("a live title");
            self.ids.remove(&state.title.key);
            self.frames.replacement.title_gone(id);
        }
    }
}
