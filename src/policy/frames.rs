//! The state of each frame of the arena, and who may take it next.
//!
//! A page is first *reserved* for the stream that is about to read it, where no policy can
//! evict it. Once read it is *managed* by the replacement policy. A pinned frame is being
//! filled or replied from, and is never handed out.

use std::time::Duration;

use super::ids::{Frame, Moment, PageIndex, StreamId, TitleId};
use super::list::{Links, List};
use super::replace::{Build, Replacement, Resident, Victim};

/// Reserved pages, which are those that streams come to within a second or so, take at most this part of the arena.
const RESERVE_DIVISOR: u32 = 4;
/// A page that stays unread this long was read ahead for a stream that went elsewhere.
const RESERVE_LIFE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Place {
    #[default]
    Free,
    /// Until `unread` more bytes of it have been read.
    Reserved {
        unread: u32,
        since: Moment,
    },
    Managed,
    /// It was picked as a victim while pinned, and is managed again once it is let go.
    Withdrawn,
    /// It belongs to no title any more, and is free once it is let go.
    Discarded,
}

/// Where a page was fetched from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Provenance {
    #[default]
    Origin,
    Ssd,
    Peer,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Slot {
    pub title: TitleId,
    pub index: PageIndex,
    pub loading: bool,
    pub provenance: Provenance,
    /// The stream whose read fetched the page, and the bytes that it has yet to take.
    /// Those bytes are no hits.
    pub fetched_for: (StreamId, u32),
    pins: u32,
    place: Place,
}

pub(super) struct Frames {
    slots: Vec<Slot>,
    free: Vec<Frame>,
    pinned: u32,
    links: Links,
    reserved: List,
    pub replacement: Box<dyn Replacement>,
}

impl std::ops::Index<Frame> for Frames {
    type Output = Slot;

    fn index(&self, frame: Frame) -> &Slot {
        &self.slots[frame.index()]
    }
}

impl std::ops::IndexMut<Frame> for Frames {
    fn index_mut(&mut self, frame: Frame) -> &mut Slot {
        &mut self.slots[frame.index()]
    }
}

impl Frames {
    pub fn new(count: u32, replacement: Build) -> Self {
        Self {
            slots: vec![Slot::default(); count as usize],
            free: (0..count).rev().map(Frame).collect(),
            pinned: 0,
            links: Links::new(count),
            reserved: List::default(),
            replacement: replacement(count),
        }
    }

    pub fn count(&self) -> u32 {
        self.slots.len() as u32
    }

    pub fn used(&self) -> u32 {
        self.count() - self.free.len() as u32
    }

    pub fn pinned(&self) -> u32 {
        self.pinned
    }

    pub fn reserve_limit(&self) -> u32 {
        self.count() / RESERVE_DIVISOR
    }

    pub fn is_pinned(&self, frame: Frame) -> bool {
        self[frame].pins > 0
    }

    pub fn is_discarded(&self, frame: Frame) -> bool {
        self[frame].place == Place::Discarded
    }

    pub fn pin(&mut self, frame: Frame) {
        self.pinned += u32::from(self[frame].pins == 0);
        self[frame].pins += 1;
    }

    pub fn unpin(&mut self, frame: Frame) {
        self[frame].pins -= 1;
        if self[frame].pins == 0 {
            self.pinned -= 1;
            match self[frame].place {
                Place::Withdrawn => self.relocate(frame, Place::Managed),
                Place::Discarded => self.relocate(frame, Place::Free),
                _ => {}
            }
        }
    }

    /// The page to discard so that a frame is free, or `None` if one is free already.
    /// Some frame must be unpinned.
    pub fn victim(
        &mut self,
        now: Moment,
        frame_of: impl Fn(TitleId, PageIndex) -> Frame,
    ) -> Option<Frame> {
        if !self.free.is_empty() {
            return None;
        }
        while let Some(oldest) = self.reserved.oldest()
            && let Place::Reserved { since, .. } = self[oldest].place
            && now.since(since) >= RESERVE_LIFE
        {
            self.relocate(oldest, Place::Managed);
        }
        loop {
            let victim = self.replacement.victim().map(|victim| match victim {
                Victim::Frame(frame) => frame,
                Victim::Page(title, index) => frame_of(title, index),
            });
            match victim {
                Some(frame) if self.is_pinned(frame) => self.relocate(frame, Place::Withdrawn),
                Some(frame) => return Some(frame),
                None => self.end_oldest_reservation(),
            }
        }
    }

    /// See [`Replacement::victims_interval`]. `None` too if a frame is free.
    pub fn victims_interval(&mut self) -> Option<u64> {
        self.free.is_empty().then(|| self.replacement.victims_interval())?
    }

    /// Takes a free frame for a page, pinned for its fetch.
    pub fn allocate(&mut self, title: TitleId, index: PageIndex) -> Frame {
        let frame = self.free.pop().expect("the caller made room");
        let place = Place::Withdrawn;
        self[frame] = Slot { title, index, loading: true, place, ..Slot::default() };
        self.pin(frame);
        frame
    }

    pub fn discard(&mut self, frame: Frame) {
        self.relocate(frame, if self.is_pinned(frame) { Place::Discarded } else { Place::Free });
    }

    /// Keeps the page until `unread` more bytes of it have been read.
    pub fn reserve(&mut self, now: Moment, frame: Frame, unread: u32) {
        self.relocate(frame, Place::Reserved { unread, since: now });
        if self.reserved.len() > self.reserve_limit() {
            self.end_oldest_reservation();
        }
    }

    /// `bytes` of the page were read, and the reader is expected back for `remaining` more.
    pub fn read(&mut self, now: Moment, frame: Frame, bytes: u32, remaining: u32) {
        match &mut self.slots[frame.index()].place {
            Place::Reserved { unread, .. } if *unread > bytes => *unread -= bytes,
            Place::Reserved { .. } => self.relocate(frame, Place::Managed),
            _ if remaining > 0 => self.reserve(now, frame, remaining),
            Place::Managed => self.replacement.touch(self.resident(frame)),
            _ => self.relocate(frame, Place::Managed),
        }
    }

    fn end_oldest_reservation(&mut self) {
        let oldest = self.reserved.oldest().expect("an unpinned page is managed or reserved");
        self.relocate(oldest, Place::Managed);
    }

    fn resident(&self, frame: Frame) -> Resident {
        Resident { frame, title: self[frame].title, index: self[frame].index }
    }

    fn relocate(&mut self, frame: Frame, to: Place) {
        let page = self.resident(frame);
        match std::mem::replace(&mut self[frame].place, to) {
            Place::Reserved { .. } => self.links.remove(&mut self.reserved, frame),
            Place::Managed => self.replacement.remove(page),
            Place::Withdrawn | Place::Discarded => {}
            Place::Free => unreachable!("a free frame holds no page"),
        }
        match to {
            Place::Reserved { .. } => self.links.push_newest(&mut self.reserved, frame),
            Place::Managed => self.replacement.insert(page),
            Place::Withdrawn | Place::Discarded => {}
            Place::Free => self.free.push(frame),
        }
    }
}
