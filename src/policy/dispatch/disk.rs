//! A hard disk gets long runs, one at a time, in order of deadline.
//!
//! A disk of speed `s` that seeks once for each run of `r` bytes gives `s·r / (r + j)`, where `j` is
//! what it could read in the time of a seek. So to carry a load `l`, no run may be shorter than
//! `j·l / (s − l)`, however urgent the next is. Else a late viewer would shorten the runs of all others,
//! and make them late too.
//!
//! Others than viewers get a run only if each viewer can still have its own in time. So a crowd starts one
//! by one, and those who play go on.

use std::time::Duration;

use super::LONG;
use super::order::{Candidate, Fill, Order, Scene};
use super::request::{Asker, FileSerial, Load, Window};
use crate::policy::costs::Profile;
use crate::policy::ids::Moment;
use crate::policy::pace::{USUAL_RATE, Urgency};
use crate::units::MIB;

/// Runs are this much longer than the load needs, so that buffers grow.
const MARGIN: f64 = 1.6;
/// One run in so many begins with single pages though nobody waits for it, so that seeks are timed.
const TIMED_RUNS: u32 = 8;
/// In seeks' worth of bytes: a run that yields to a waiting viewer alone, and one that yields to all.
const SHORT_RUN: u64 = 2;
const LONG_RUN: u64 = 10;
/// A viewer is served this long before it runs dry, since its pace is only a guess.
const SLACK: Duration = Duration::from_millis(750);
/// Two reads that are made closer together than this may reach the disk in either order.
const HEAD_START: Duration = Duration::from_millis(2);
/// The load is summed up no more often than this.
const LOAD_INTERVAL: Duration = Duration::from_millis(20);

/// Reads that follow each other in one file.
struct Run {
    file: FileSerial,
    position: u64,
    taken: u64,
    asker: Asker,
    begins_small: bool,
}

#[derive(Default)]
pub(super) struct Disk {
    runs: Vec<Run>,
    begun: u32,
    least_run: u64,
    summed_at: Option<Moment>,
    /// When it last began a run that no deadline called for.
    had_time_at: Moment,
}

fn long_run(profile: &Profile) -> u64 {
    (LONG_RUN * profile.jump_bytes()).clamp(4 * MIB, 32 * MIB)
}

impl Disk {
    /// A stream has to ask a round before it runs dry.
    pub fn window(&self, profile: &Profile) -> Window {
        Window { least_bytes: 2 * self.least_run, bulk_bytes: 2 * long_run(profile) }
    }

    /// How long it takes to give each viewer a run.
    pub fn round(&self) -> Duration {
        Duration::from_secs_f64(self.least_run as f64 / USUAL_RATE)
    }

    fn sum_up(&mut self, scene: &Scene, fill: &impl Fill) {
        if self.summed_at.is_none_or(|at| scene.now.since(at) >= LOAD_INTERVAL) {
            let profile = &scene.profile;
            let Load { bytes_a_second, newcomers } = fill.load();
            let load = bytes_a_second + f64::from(newcomers) * USUAL_RATE;
            let busy = (load / (profile.speed * f64::from(profile.width))).min(0.99);
            let needed = profile.jump_bytes() as f64 * busy / (1.0 - busy);
            self.least_run = ((MARGIN * needed) as u64).min(long_run(profile));
            self.summed_at = Some(scene.now);
        }
    }

    /// Starts a read, if the disk has room and anyone wants one. Returns whether it is a jump.
    pub fn start(
        &mut self,
        scene: &Scene,
        candidates: &mut Vec<Candidate>,
        fill: &mut impl Fill,
    ) -> Option<bool> {
        if scene.moving().count() >= scene.width {
            return self.queue_next(scene, candidates, fill);
        }
        let is_busy = |file| scene.moving().any(|read| read.file == file);
        candidates.retain(|it| !is_busy(it.file));
        if candidates.is_empty() && self.runs.iter().all(|run| run.taken >= self.least_run) {
            return None;
        }
        self.sum_up(scene, fill);
        self.rank(scene, candidates);
        let mut ended = None;
        while let Some(slot) = self.runs.iter().position(|run| !is_busy(run.file)) {
            if self.go_on(scene, slot, candidates, fill).is_some() {
                return Some(false);
            }
            let run = self.runs.swap_remove(slot);
            ended = Some((run.file, run.position));
        }
        // A run that has had its turn goes behind its equals.
        let is_own = |it: &Candidate| Some(it.file) == ended.map(|it| it.0);
        for equals in candidates.chunk_by_mut(|a, b| a.urgency == b.urgency) {
            equals.sort_by_key(is_own);
        }
        candidates.iter().find_map(|first| {
            let earliest = earliest_beside(first, candidates);
            let begins_small =
                matches!(earliest.asker, Asker::Miss(_)) || self.begun.is_multiple_of(TIMED_RUNS);
            let order =
                earliest.order(if begins_small { scene.page_bytes } else { scene.read_bytes });
            let (file, position) = (order.file, fill.fill(&order)?);
            let taken = position - order.bytes.start;
            self.runs.push(Run { file, position, taken, asker: order.asker, begins_small });
            self.begun = self.begun.wrapping_add(1);
            if !matches!(first.urgency, Urgency::Dry(_)) {
                self.had_time_at = scene.now;
            }
            Some(ended != Some((file, order.bytes.start)))
        })
    }

    fn go_on(
        &mut self,
        scene: &Scene,
        slot: usize,
        candidates: &[Candidate],
        fill: &mut impl Fill,
    ) -> Option<()> {
        let order = self.continuation(scene, &self.runs[slot], candidates)?;
        let (end, run) = (fill.fill(&order)?, &mut self.runs[slot]);
        (run.taken, run.position, run.asker) = (run.taken + end - run.position, end, order.asker);
        Some(())
    }

    /// Queues a run's next read behind the one that the disk is serving.
    fn queue_next(
        &mut self,
        scene: &Scene,
        candidates: &mut [Candidate],
        fill: &mut impl Fill,
    ) -> Option<bool> {
        let [read] = scene.reads else { return None };
        let is_under_way = scene.now.since(read.since) >= HEAD_START && !read.is_passed;
        (scene.overlaps && is_under_way && read.bytes.end - read.bytes.start > scene.page_bytes)
            .then_some(())?;
        let slot = self
            .runs
            .iter()
            .position(|it| (it.file, it.position) == (read.file, read.bytes.end))?;
        self.rank(scene, candidates);
        self.go_on(scene, slot, candidates, fill).map(|()| false)
    }

    /// Sorts them. A viewer counts as running dry if it, or one after it, could not wait for a run more.
    fn rank(&self, scene: &Scene, candidates: &mut [Candidate]) {
        let Profile { jump, speed, width, .. } = scene.profile;
        let run =
            Duration::from_secs_f64((jump + self.least_run as f64 / speed) / f64::from(width));
        let deadline = |it: &Candidate| match it.urgency {
            Urgency::Dry(time) | Urgency::Spare(time) => Some(time),
            _ => None,
        };
        let mut deadlines = Vec::from_iter(candidates.iter().filter_map(deadline));
        deadlines.sort_unstable();
        let late =
            deadlines.into_iter().zip(2..).filter(|&(time, runs)| time <= run * runs + SLACK);
        let last_late = late.last().map(|(time, _)| time);
        let is_others_turn = scene.now.since(self.had_time_at) >= LONG;
        for candidate in candidates.iter_mut() {
            candidate.urgency = match deadline(candidate) {
                Some(time) if Some(time) <= last_late => Urgency::Dry(time),
                Some(time) => Urgency::Spare(time),
                None => candidate.urgency,
            };
        }
        candidates
            .sort_by_key(|it| (!is_others_turn || it.urgency != Urgency::Overdue, it.urgency));
    }

    /// The next read of a run, unless it is another's turn.
    fn continuation(&self, scene: &Scene, run: &Run, candidates: &[Candidate]) -> Option<Order> {
        let is_next = |it: &&Candidate| (it.file, it.bytes.start) == (run.file, run.position);
        let is_own = |it: &&Candidate| {
            it.file == run.file && (run.position..=run.position + MIB).contains(&it.bytes.start)
        };
        let (own, rival) =
            (candidates.iter().find(is_next), candidates.iter().find(|it| !is_own(it)));
        let owed = self.least_run.saturating_sub(run.taken);
        let is_owed = owed > 0 && run.asker.reader().is_some();
        let goes_on = match (own, rival) {
            _ if is_owed => true,
            (None, _) => false,
            (_, None) => true,
            (Some(own), Some(rival)) => match rival.urgency {
                _ if run.taken >= long_run(&scene.profile) => false,
                Urgency::NOW | Urgency::Opening(Duration::ZERO) if own.urgency > rival.urgency => {
                    false
                }
                _ if run.taken < SHORT_RUN * scene.profile.jump_bytes() => true,
                Urgency::Spare(_) => true,
                rival => own.urgency <= rival && own.urgency != Urgency::NOW,
            },
        };
        let len = if run.begins_small { scene.next_read(run.taken) } else { scene.read_bytes };
        goes_on.then(|| Order {
            file: run.file,
            bytes: run.position..run.position + len,
            asker: own.map_or(run.asker, |it| it.asker),
            unearned_end: run.position + owed,
            handle: 0,
        })
    }
}

/// The kernel asks for neighbouring pages in any order, so a run begins at the first of them.
fn earliest_beside<'a>(first: &'a Candidate, all: &'a [Candidate]) -> &'a Candidate {
    let near = first.bytes.start.saturating_sub(MIB)..first.bytes.start;
    let earlier = all.iter().filter(|it| it.file == first.file && near.contains(&it.bytes.start));
    earlier.min_by_key(|it| it.bytes.start).unwrap_or(first)
}
