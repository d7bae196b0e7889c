//! Replacement policies: which page leaves the arena next.
//!
//! A new policy is one file and one line of [`REPLACEMENTS`].

mod abm;
mod distance;
mod gaps;
mod lru;
mod next_use;
mod pages;
mod tournament;

use std::ops::Range;

use super::ids::{Frame, Moment, PageIndex, StreamId, TitleId};
use gaps::Gaps;

/// A page and the frame that holds it.
#[derive(Clone, Copy, Debug)]
pub struct Resident {
    pub(super) frame: Frame,
    pub(super) title: TitleId,
    pub(super) index: PageIndex,
}

/// Where a stream stands after a read.
#[derive(Clone, Debug)]
pub struct Step {
    pub(super) now: Moment,
    pub(super) stream: StreamId,
    pub(super) title: TitleId,
    /// The page that it will read next.
    pub(super) position: PageIndex,
    /// The length of the read, in pages.
    pub(super) pages: f32,
    /// The pages that it jumped back over, to make this read.
    pub(super) rewound: Option<Range<u64>>,
    /// Whether the title's looping indicator has reached δ*.
    pub(super) is_looped: bool,
}

/// The page that should go first, by whichever name its policy knows.
#[derive(Clone, Copy, Debug)]
pub enum Victim {
    /// Its frame.
    Frame(Frame),
    /// Its title and its number.
    Page(TitleId, PageIndex),
}

/// Orders the pages that may be evicted. No method may scan the arena.
pub trait Replacement: Send {
    /// The page may be evicted from now on, and counts as just used.
    fn insert(&mut self, page: Resident);
    /// An inserted page is withdrawn.
    fn remove(&mut self, page: Resident);
    /// An inserted page was read.
    fn touch(&mut self, page: Resident);
    /// The inserted page that should go first. It stays inserted.
    fn victim(&mut self) -> Option<Victim>;
    /// The name of the scheme that governs `title` now.
    fn manager(&self, title: Option<TitleId>) -> &'static str;

    /// If a stream is coming to the victim, the pages that must be held for it to find that there.
    fn victims_interval(&mut self) -> Option<u64> {
        None
    }
    /// The part of the arena that viewers' buffers can have and last until they are read. Under
    /// LRU each page also stays for as long again after its reading.
    fn room_for_buffers(&self) -> f64 {
        0.4
    }

    /// A stream began or moved.
    fn stream_moved(&mut self, _step: &Step) {}
    /// A stream's handle was closed. It may move again.
    fn stream_closed(&mut self, _stream: StreamId, _title: TitleId) {}
    /// A stream ended.
    fn stream_ended(&mut self, _stream: StreamId, _title: TitleId) {}
    /// The title has no page and no stream left.
    fn title_gone(&mut self, _title: TitleId) {}
}

/// Makes a policy for an arena of so many frames.
pub type Build = fn(u32) -> Box<dyn Replacement>;

/// Every policy, by the name that `--ram-policy` takes.
pub const REPLACEMENTS: &[(&str, Build)] = &[
    ("abm", |frames| Box::new(abm::Abm::new(frames))),
    ("lru", |frames| Box::new(lru::Lru::new(frames))),
    ("distance", |_| Box::new(Gaps::<distance::Distance>::default())),
    ("next-use", |_| Box::new(Gaps::<next_use::NextUse>::default())),
];

/// The policy of that name.
pub fn replacement(name: &str) -> Option<Build> {
    REPLACEMENTS.iter().find(|(known, _)| *known == name).map(|(_, build)| *build)
}
