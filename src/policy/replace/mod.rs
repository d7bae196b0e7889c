//! Replacement policies: which page leaves the arena next.
//!
//! A new policy is one file and one line of [`REPLACEMENTS`].

mod abm;
mod distance;
mod lru;

use super::ids::{Frame, PageIndex, StreamId, TitleId};

/// A page and the frame that holds it.
#[derive(Clone, Copy, Debug)]
pub struct Resident {
    pub(super) frame: Frame,
    pub(super) title: TitleId,
    pub(super) index: PageIndex,
}

/// Where a stream stands after a read.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub(super) stream: StreamId,
    pub(super) title: TitleId,
    /// The page that it will read next.
    pub(super) position: PageIndex,
    /// The title's looping indicator.
    pub(super) delta: f64,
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
    fn victim(&mut self) -> Option<Frame>;
    /// The name of the scheme that governs `title` now.
    fn manager(&self, title: Option<TitleId>) -> &'static str;

    /// A stream began or moved.
    fn stream_moved(&mut self, _step: Step) {}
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
    ("distance", |_| Box::new(distance::Distance::default())),
];

/// The policy of that name.
pub fn replacement(name: &str) -> Option<Build> {
    REPLACEMENTS.iter().find(|(known, _)| *known == name).map(|(_, build)| *build)
}
