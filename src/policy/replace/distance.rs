//! DISTANCE, as Ryu et al. (2002, section 2) describe it: the youngest page of the longest
//! interval between two streams of a title goes first.
//!
//! The streams of a title cut it into gaps. Each gap is ranked once it has changed, and
//! eviction takes the last page of the worst one.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use slotmap::SecondaryMap;

use super::{Replacement, Resident, Step};
use crate::policy::ids::{Frame, PageIndex, StreamId, TitleId};

/// Changed gaps wait to be ranked until an eviction, or until there are this many.
const MOST_UNRANKED: usize = 16;

/// The pages from one stream up to the next one ahead. With no follower, the pages
/// behind the title's last stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Gap {
    title: TitleId,
    follower: Option<StreamId>,
}

/// How soon a gap gives up pages. The greatest goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    /// A follower is this many pages behind its leader, or behind the gap's last page.
    Interval(u64),
    /// The paper's infinite distance. A newcomer starts at the head, so deep pages go first.
    Unfollowed(PageIndex),
    /// Nobody plays the title. The one that was left first goes first.
    Idle(Reverse<u64>),
}

#[derive(Default)]
struct Timeline {
    pages: BTreeMap<PageIndex, Frame>,
    /// Sorted by position.
    streams: Vec<(PageIndex, StreamId)>,
    unfollowed_rank: Option<Rank>,
    left_at: u64,
}

impl Timeline {
    /// The follower of the gap that ends at `streams[slot]`.
    fn behind(&self, slot: usize) -> Option<StreamId> {
        slot.checked_sub(1).map(|slot| self.streams[slot].1)
    }

    fn slot(&self, position: PageIndex, stream: StreamId) -> usize {
        self.streams.partition_point(|&other| other < (position, stream))
    }
}

struct Follower {
    position: PageIndex,
    rank: Option<Rank>,
}

#[derive(Default)]
pub(super) struct Distance {
    titles: SecondaryMap<TitleId, Timeline>,
    followers: SecondaryMap<StreamId, Follower>,
    /// Each gap that holds a page, with its last page.
    ranked: BTreeMap<(Rank, Gap), Frame>,
    unranked: Vec<Gap>,
    streams_ended: u64,
}

impl Distance {
    fn timeline(&mut self, title: TitleId) -> &mut Timeline {
        self.titles.entry(title).expect("a live title").or_default()
    }

    fn page_changed(&mut self, page: Resident) {
        let timeline = &self.titles[page.title];
        let slot = timeline.streams.partition_point(|&(at, _)| at <= page.index);
        self.changed(page.title, timeline.behind(slot));
    }

    fn changed(&mut self, title: TitleId, follower: Option<StreamId>) {
        let gap = Gap { title, follower };
        if !self.unranked.contains(&gap) {
            self.unranked.push(gap);
        }
        if self.unranked.len() >= MOST_UNRANKED {
            self.rank_changed_gaps();
        }
    }

    fn rank_changed_gaps(&mut self) {
        while let Some(gap) = self.unranked.pop() {
            let new = self.measure(gap);
            let rank = match gap.follower {
                Some(stream) => &mut self.followers[stream].rank,
                None => &mut self.titles[gap.title].unfollowed_rank,
            };
            if let Some(old) = std::mem::replace(rank, new.map(|(rank, _)| rank)) {
                self.ranked.remove(&(old, gap));
            }
            if let Some((rank, last)) = new {
                self.ranked.insert((rank, gap), last);
            }
        }
    }

    fn measure(&self, gap: Gap) -> Option<(Rank, Frame)> {
        let timeline = &self.titles[gap.title];
        let (start, leader_slot) = gap.follower.map_or((PageIndex(0), 0), |stream| {
            let position = self.followers[stream].position;
            (position, timeline.slot(position, stream) + 1)
        });
        let leader = timeline.streams.get(leader_slot).map(|&(at, _)| at);
        let end = leader.unwrap_or(PageIndex(u64::MAX));
        let (&last, &frame) = timeline.pages.range(..end).next_back()?;
        if last < start {
            return None;
        }
        let rank = match (gap.follower, leader) {
            (Some(_), _) => Rank::Interval(leader.unwrap_or(last).0 - start.0),
            (None, Some(_)) => Rank::Unfollowed(last),
            (None, None) => Rank::Idle(Reverse(timeline.left_at)),
        };
        Some((rank, frame))
    }

    fn drop_gap(&mut self, gap: Gap, rank: Option<Rank>) {
        self.unranked.retain(|other| *other != gap);
        if let Some(rank) = rank {
            self.ranked.remove(&(rank, gap));
        }
    }
}

impl Replacement for Distance {
    fn insert(&mut self, page: Resident) {
        self.timeline(page.title).pages.insert(page.index, page.frame);
        self.page_changed(page);
    }

    fn remove(&mut self, page: Resident) {
        self.titles[page.title].pages.remove(&page.index);
        self.page_changed(page);
    }

    fn touch(&mut self, _: Resident) {}

    fn victim(&mut self) -> Option<Frame> {
        self.rank_changed_gaps();
        self.ranked.last_key_value().map(|(_, &frame)| frame)
    }

    fn manager(&self, _: Option<TitleId>) -> &'static str {
        "distance"
    }

    fn stream_moved(&mut self, Step { stream, title, position, .. }: Step) {
        let old = match self.followers.get_mut(stream) {
            Some(follower) if follower.position == position => return,
            Some(follower) => Some(std::mem::replace(&mut follower.position, position)),
            None => {
                self.followers.insert(stream, Follower { position, rank: None });
                None
            }
        };
        let timeline = self.timeline(title);
        let mut slot = match old {
            Some(old) => timeline.slot(old, stream),
            None => {
                timeline.streams.push((position, stream));
                timeline.streams.len() - 1
            }
        };
        let was_behind = timeline.behind(slot);
        // A stream that plays on rarely passes another, so this seldom takes a step.
        let streams = &mut timeline.streams;
        streams[slot].0 = position;
        while slot > 0 && streams[slot - 1] > streams[slot] {
            streams.swap(slot - 1, slot);
            slot -= 1;
        }
        while slot + 1 < streams.len() && streams[slot] > streams[slot + 1] {
            streams.swap(slot, slot + 1);
            slot += 1;
        }
        for follower in [was_behind, timeline.behind(slot), Some(stream)] {
            self.changed(title, follower);
        }
    }

    fn stream_ended(&mut self, stream: StreamId, title: TitleId) {
        let Some(ended) = self.followers.remove(stream) else { return };
        self.drop_gap(Gap { title, follower: Some(stream) }, ended.rank);
        self.streams_ended += 1;
        let timeline = &mut self.titles[title];
        let slot = timeline.slot(ended.position, stream);
        timeline.streams.remove(slot);
        timeline.left_at = self.streams_ended;
        let follower = timeline.behind(slot);
        self.changed(title, follower);
    }

    fn title_gone(&mut self, title: TitleId) {
        if let Some(timeline) = self.titles.remove(title) {
            self.drop_gap(Gap { title, follower: None }, timeline.unfollowed_rank);
        }
    }
}
