//! `next-use`: the page whose predicted next read is furthest away goes first.
//!
//! Three things may read a page again: the nearest follower, the stream ahead if it is looping
//! over it, and that stream's next jump back. Each gives a rate of reads, and the time to the
//! next is one over their sum.

use std::ops::Range;

use slotmap::SecondaryMap;

use super::Step;
use super::gaps::{Gap, Judge, Rank};
use crate::policy::ids::{Moment, StreamId, TitleId};

/// A pace is an average over about this many seconds, since players read in bursts.
const PACE_SECONDS: f32 = 30.0;
/// A title's habits fade by half after this many loops.
const REMEMBERED_LOOPS: f32 = 32.0;
const REMEMBERED_JUMPS: usize = 8;
/// Rounds of a loop from this one on are taken to be alike.
const ROUNDS: usize = 12;

/// How often and how far the viewers of one title jump back. Lengths are in pages.
#[derive(Default)]
struct Habits {
    read: f32,
    /// The part of `read` that went over a loop again.
    reread: f32,
    loops: f32,
    /// The lengths of the last loops, newest first, and zero where there were none.
    jumps: [u32; REMEMBERED_JUMPS],
    longest: u32,
    /// For each page played, the chance of a jump like one of `jumps`.
    jump_chance: f32,
    /// Pages read again for each page played.
    delay: f32,
    /// What `read` was when those two were worked out.
    read_then: f32,
    /// How many loops began each round.
    rounds: [f32; ROUNDS + 1],
    /// How many loops were left after each round.
    exits: [f32; ROUNDS],
}

impl Habits {
    fn loop_began(&mut self, pages: u64) {
        if self.loops >= 2.0 * REMEMBERED_LOOPS {
            let sums = [&mut self.read, &mut self.reread, &mut self.loops];
            sums.into_iter().chain(&mut self.rounds).chain(&mut self.exits).for_each(|n| *n /= 2.0);
        }
        self.loops += 1.0;
        self.jumps.rotate_right(1);
        self.jumps[0] = pages.min(u32::MAX.into()) as u32;
        self.longest = self.jumps.into_iter().max().unwrap_or(0);
        self.work_out();
    }

    /// The chance that a loop in this round has another.
    fn again(&self, round: usize) -> f32 {
        (self.rounds[round + 1] + 0.5) / (self.rounds[round + 1] + self.exits[round] + 1.0)
    }

    fn rounds_left(&self, round: usize) -> f32 {
        let chances = (round..ROUNDS).scan(1.0, |chance, round| {
            *chance *= self.again(round);
            Some(*chance)
        });
        chances.sum()
    }

    /// The chance, for each page played, of a jump back by `pages` or more.
    fn hazard(&self, pages: u64) -> f32 {
        let pages = pages.min(u32::MAX.into()) as u32;
        self.jump_chance * self.jumps.iter().map(|&it| u32::from(it >= pages)).sum::<u32>() as f32
    }

    fn work_out(&mut self) {
        let played = (self.read - self.reread).max(1.0);
        let jumps = self.jumps.iter().filter(|&&it| it > 0).count().max(1) as f32;
        (self.jump_chance, self.delay) = (self.loops / played / jumps, self.reread / played);
        self.read_then = self.read;
    }
}

struct Loop {
    pages: Range<u64>,
    round: usize,
    again: f32,
    rounds_left: f32,
}

/// How one stream moves.
struct Gait {
    at: Moment,
    pages: f32,
    seconds: f32,
    /// The one over the other.
    pace: f32,
    looping: Option<Loop>,
}

impl Gait {
    /// Reads a second of a page that lies ahead, as it stands at `from`.
    fn comes_to(&self, from: u64, page: u64, habits: Option<&Habits>) -> f32 {
        let pages = match &self.looping {
            Some(it) if page < it.pages.end => (page - from + 1) as f32,
            looping => {
                let rounds = |it: &Loop| it.rounds_left * (it.pages.end - it.pages.start) as f32;
                (page - from + 1) as f32 * (1.0 + habits.map_or(0.0, |it| it.delay))
                    + looping.as_ref().map_or(0.0, rounds)
            }
        };
        self.pace / pages
    }

    /// Reads a second of a page that it has passed, as it stands at `from`.
    fn returns_to(&self, from: u64, page: u64, habits: &Habits) -> f32 {
        let for_each_page = match &self.looping {
            Some(it) if it.pages.contains(&page) => {
                let to_go = it.pages.end.saturating_sub(from) + page - it.pages.start + 1;
                it.again / to_go as f32
            }
            _ => 0.0,
        };
        let is_free = self.looping.as_ref().map_or(1.0, |it| 1.0 - it.again);
        (for_each_page + is_free * habits.hazard(from - page)) * self.pace
    }
}

#[derive(Default)]
pub(super) struct NextUse {
    gaits: SecondaryMap<StreamId, Gait>,
    /// Boxed, since most titles never see a loop: for them `read` is all there is.
    habits: SecondaryMap<TitleId, (f32, Option<Box<Habits>>)>,
}

impl Judge for NextUse {
    const NAME: &'static str = "next-use";

    fn worst(&self, gap: &Gap<'_>) -> Option<(Rank, u64)> {
        let Range { start, end } = gap.span;
        let last = gap.pages.last_in(start..end)?;
        let habits = self.habits.get(gap.title).and_then(|(_, habits)| habits.as_deref());
        let follower = gap.follower.map(|stream| &self.gaits[stream]);
        let leader = gap.leader.map(|stream| &self.gaits[stream]).zip(habits);
        let rank = |page: u64| {
            let rate = follower.map_or(0.0, |it| it.comes_to(start, page, habits))
                + leader.map_or(0.0, |(it, habits)| it.returns_to(end, page, habits));
            // The bits of a positive float sort as it does, so their complement sorts as the wait.
            let wait = (rate > 0.0).then(|| Rank::Awaited((!rate.to_bits()).into()));
            (wait.unwrap_or(Rank::Unfollowed(page)), page)
        };
        let Some((leader, habits)) = leader else { return Some(rank(last)) };

        // The wait grows with the distance from the follower, and shrinks again within the
        // leader's reach. So the worst page is the last, or lies at the edge of that reach.
        let edge = match &leader.looping {
            Some(it) if it.again > 0.5 => it.pages.start,
            _ => end.saturating_sub(habits.longest.into()),
        };
        let edge = edge.clamp(start, last);
        let mut worst = rank(last);
        if let Some(before) = gap.pages.last_in(start..edge) {
            worst = worst.max(rank(before));
        }
        if let (Rank::Awaited(_), Some(within)) = (worst.0, gap.pages.first_in(edge..last)) {
            worst = worst.max(rank(within));
        }
        Some(worst)
    }

    fn stream_moved(&mut self, step: &Step) {
        let gait = self.gaits.entry(step.stream).expect("a live stream");
        let gait = gait.or_insert(Gait {
            at: step.now,
            pages: 0.0,
            seconds: 1.0,
            pace: 0.0,
            looping: None,
        });
        gait.seconds += step.now.since(std::mem::replace(&mut gait.at, step.now)).as_secs_f32();
        gait.pages += step.pages;
        gait.pace = gait.pages / gait.seconds;
        if gait.seconds > 2.0 * PACE_SECONDS {
            (gait.pages, gait.seconds) = (gait.pace * PACE_SECONDS, PACE_SECONDS);
        }

        let (read, habits) = self.habits.entry(step.title).expect("a live title").or_default();
        *read += step.pages;
        if step.rewound.is_some() && habits.is_none() {
            *habits = Some(Box::default());
        }
        let Some(habits) = habits else { return };
        habits.read += std::mem::take(read);
        if habits.read > 1.05 * habits.read_then {
            habits.work_out();
        }
        let goes_on = |it: &Loop| match &step.rewound {
            Some(pages) => {
                pages.start.abs_diff(it.pages.start) <= (it.pages.end - it.pages.start) / 4
            }
            None => (it.pages.start..=it.pages.end).contains(&step.position.0),
        };
        if let Some(left) = gait.looping.take_if(|it| !goes_on(it)) {
            habits.exits[left.round] += 1.0;
        }
        if let Some(pages) = step.rewound.clone() {
            let round = gait.looping.as_ref().map_or(0, |it| it.round + 1);
            if round == 0 {
                habits.loop_began(pages.end - pages.start);
            }
            habits.rounds[round] += 1.0;
            let round = round.min(ROUNDS - 1);
            let (again, rounds_left) = (habits.again(round), habits.rounds_left(round));
            gait.looping = Some(Loop { pages, round, again, rounds_left });
        }
        if gait.looping.is_some() {
            habits.reread += step.pages;
        }
    }

    fn stream_ended(&mut self, stream: StreamId) {
        self.gaits.remove(stream);
    }

    fn title_gone(&mut self, title: TitleId) {
        self.habits.remove(title);
    }
}
