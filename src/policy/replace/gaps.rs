//! Replacement by gaps. The streams of a title cut it into gaps, a [`Judge`] names the most
//! expendable page of each gap that has changed, and eviction takes the worst of all.

use std::ops::Range;

use slotmap::SecondaryMap;
use smallvec::SmallVec;

use super::pages::PageSet;
use super::tournament::{Seat, Tournament};
use super::{Replacement, Resident, Step, Victim};
use crate::policy::ids::{PageIndex, StreamId, TitleId};

/// Changed gaps wait to be ranked until an eviction, or until there are this many.
const MOST_UNRANKED: usize = 16;

/// The pages from one stream up to the next one ahead.
pub(super) struct Gap<'a> {
    pub title: TitleId,
    /// It stands at the start of `span`. The gap behind a title's last stream has none.
    pub follower: Option<StreamId>,
    /// It stands at the end of `span`. The gap before a title's first stream has none.
    pub leader: Option<StreamId>,
    pub span: Range<u64>,
    /// Those of the whole title.
    pub pages: &'a PageSet,
}

/// How soon a page is given up. The later kind goes first, and within a kind the greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    /// A stream is this far from it, in the judge's own unit.
    Awaited(u64),
    /// The page's number. A newcomer starts at the head, so deep pages go first.
    Unfollowed(u64),
}

/// Ranks the pages of a title that is being played.
pub(super) trait Judge: Send {
    const NAME: &'static str;

    /// The page of the gap that should go first, if it has any.
    fn worst(&self, gap: &Gap<'_>) -> Option<(Rank, u64)>;

    fn stream_moved(&mut self, _step: &Step) {}
    fn stream_ended(&mut self, _stream: StreamId) {}
    fn title_gone(&mut self, _title: TitleId) {}
}

/// A stream, and the seat of the gap ahead of it.
#[derive(Clone, Copy)]
struct Mark {
    position: u64,
    stream: StreamId,
    seat: Seat,
}

struct Timeline {
    pages: PageSet,
    /// Sorted by position.
    marks: SmallVec<[Mark; 2]>,
    unfollowed: Seat,
    left_at: u64,
}

impl Timeline {
    /// The gap that ends at `marks[slot]`.
    fn behind(&self, slot: usize) -> Seat {
        slot.checked_sub(1).map_or(self.unfollowed, |slot| self.marks[slot].seat)
    }
}

#[derive(Clone, Copy, Default)]
struct Entrant {
    title: TitleId,
    /// Where in its title's marks its leader is, or would be.
    ahead: usize,
    worst: u64,
    is_unranked: bool,
}

#[derive(Default)]
pub(super) struct Gaps<J> {
    judge: J,
    titles: SecondaryMap<TitleId, Timeline>,
    seats: SecondaryMap<StreamId, Seat>,
    tournament: Tournament,
    /// By seat.
    entrants: Vec<Entrant>,
    unranked: Vec<Seat>,
    streams_ended: u64,
}

impl<J: Judge> Gaps<J> {
    fn enter(&mut self, title: TitleId) -> Seat {
        let seat = self.tournament.take_seat();
        self.entrants.resize(self.tournament.seats(), Entrant::default());
        self.entrants[seat.index()] = Entrant { title, ..Entrant::default() };
        seat
    }

    fn leave(&mut self, seat: Seat) {
        self.unranked.retain(|&other| other != seat);
        self.tournament.leave(seat);
    }

    fn timeline(&mut self, title: TitleId) -> &mut Timeline {
        if !self.titles.contains_key(title) {
            let (unfollowed, (pages, marks, left_at)) = (self.enter(title), <_>::default());
            self.titles.insert(title, Timeline { pages, marks, unfollowed, left_at });
        }
        &mut self.titles[title]
    }

    /// The title's marks from `slot` on have shifted.
    fn renumber(&mut self, title: TitleId, slot: usize) {
        for (slot, mark) in self.titles[title].marks.iter().enumerate().skip(slot) {
            self.entrants[mark.seat.index()].ahead = slot + 1;
        }
    }

    fn page_changed(&mut self, page: Resident) {
        let timeline = &self.titles[page.title];
        let slot = timeline.marks.partition_point(|mark| mark.position <= page.index.0);
        self.changed(timeline.behind(slot));
    }

    fn changed(&mut self, seat: Seat) {
        if !std::mem::replace(&mut self.entrants[seat.index()].is_unranked, true) {
            self.unranked.push(seat);
            if self.unranked.len() >= MOST_UNRANKED {
                self.rank_changed_gaps();
            }
        }
    }

    fn rank_changed_gaps(&mut self) {
        while let Some(seat) = self.unranked.pop() {
            let measured = self.measure(self.entrants[seat.index()]);
            let entrant = &mut self.entrants[seat.index()];
            (entrant.worst, entrant.is_unranked) = (measured.map_or(0, |(_, page)| page), false);
            self.tournament.set(seat, measured.map(|(score, _)| score));
        }
    }

    /// A gap's score and its worst page.
    fn measure(&self, Entrant { title, ahead, .. }: Entrant) -> Option<(u64, u64)> {
        const KIND: u64 = 1 << 62;
        let timeline = &self.titles[title];
        if timeline.marks.is_empty() {
            // Titles that nobody plays go before all others, the one that was left first first.
            return Some((3 * KIND - timeline.left_at, timeline.pages.last_in(0..u64::MAX)?));
        }
        let (follower, leader) = (timeline.marks[..ahead].last(), timeline.marks.get(ahead));
        let (rank, page) = self.judge.worst(&Gap {
            title,
            follower: follower.map(|mark| mark.stream),
            leader: leader.map(|mark| mark.stream),
            span: follower.map_or(0, |mark| mark.position)
                ..leader.map_or(u64::MAX, |mark| mark.position),
            pages: &timeline.pages,
        })?;
        Some(match rank {
            Rank::Awaited(far) => (far, page),
            Rank::Unfollowed(deep) => (KIND + deep, page),
        })
    }
}

impl<J: Judge> Replacement for Gaps<J> {
    fn insert(&mut self, page: Resident) {
        self.timeline(page.title).pages.insert(page.index.0);
        self.page_changed(page);
    }

    fn remove(&mut self, page: Resident) {
        self.titles[page.title].pages.remove(page.index.0);
        self.page_changed(page);
    }

    fn touch(&mut self, _: Resident) {}

    fn victim(&mut self) -> Option<Victim> {
        self.rank_changed_gaps();
        let Entrant { title, worst, .. } = self.entrants[self.tournament.winner()?.index()];
        Some(Victim::Page(title, PageIndex(worst)))
    }

    fn victims_interval(&mut self) -> Option<u64> {
        self.rank_changed_gaps();
        let Entrant { title, ahead, worst, .. } = self.entrants[self.tournament.winner()?.index()];
        let marks = &self.titles[title].marks;
        let end = marks.get(ahead).map_or(worst + 1, |leader| leader.position);
        Some(end - marks[..ahead.min(marks.len())].last()?.position)
    }

    fn room_for_buffers(&self) -> f64 {
        0.875
    }

    fn manager(&self, _: Option<TitleId>) -> &'static str {
        J::NAME
    }

    fn stream_moved(&mut self, step: &Step) {
        self.judge.stream_moved(step);
        let Step { stream, title, position: PageIndex(position), .. } = *step;
        let seat = match self.seats.get(stream) {
            Some(&seat) => seat,
            None => {
                let (seat, timeline) = (self.enter(title), self.timeline(title));
                let slot = timeline.marks.partition_point(|mark| mark.position < position);
                timeline.marks.insert(slot, Mark { position, stream, seat });
                self.seats.insert(stream, seat);
                self.renumber(title, slot);
                seat
            }
        };
        let (timeline, entrants) = (&mut self.titles[title], &mut self.entrants);
        let from = entrants[seat.index()].ahead - 1;
        let (was_behind, marks) = (timeline.behind(from), &mut timeline.marks[..]);
        marks[from].position = position;
        // A stream that plays on rarely passes another, so this seldom takes a step.
        let mut slot = from;
        loop {
            let other = match slot {
                1.. if marks[slot - 1].position > position => slot - 1,
                _ if marks.get(slot + 1).is_some_and(|next| next.position < position) => slot + 1,
                _ => break,
            };
            marks.swap(slot, other);
            entrants[marks[slot].seat.index()].ahead = slot + 1;
            slot = other;
        }
        entrants[seat.index()].ahead = slot + 1;
        for seat in [was_behind, timeline.behind(slot), seat] {
            self.changed(seat);
        }
    }

    fn stream_ended(&mut self, stream: StreamId, title: TitleId) {
        let Some(seat) = self.seats.remove(stream) else { return };
        self.judge.stream_ended(stream);
        self.streams_ended += 1;
        let (timeline, slot) = (&mut self.titles[title], self.entrants[seat.index()].ahead - 1);
        timeline.marks.remove(slot);
        timeline.left_at = self.streams_ended;
        let behind = timeline.behind(slot);
        self.leave(seat);
        self.renumber(title, slot);
        self.changed(behind);
    }

    fn title_gone(&mut self, title: TitleId) {
        self.judge.title_gone(title);
        if let Some(timeline) = self.titles.remove(title) {
            self.leave(timeline.unfollowed);
        }
    }
}
