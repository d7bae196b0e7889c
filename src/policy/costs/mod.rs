//! What a device of the origin charges for a read, learnt from the times of the reads that it is
//! given anyway.
//!
//! Reads go to a share all at once, and there a disk shows itself by making each jump wait for the
//! last. That is only a suspicion. It is tested by reading in order, one page at a time, where a jump
//! and a page in order can be compared with nothing in the way.

mod overlap;
mod tally;
mod width;

use std::collections::VecDeque;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::ids::Moment;
use overlap::Overlap;
use width::Widths;

/// A jump that costs less than this is no seek. The fastest disks take 4 ms.
const LEAST_SEEK: f64 = 0.002;
/// One that costs more is a request to a server. The slowest disks take 25 ms.
const LEAST_REQUEST: f64 = 0.05;
/// A read that takes longer has met a hang or a spin-up.
const LONGEST_TIMED: Duration = Duration::from_secs(2);
/// A verdict takes so many times of a sort, or half as many if they are those of requests.
const ENOUGH: usize = 6;
const MOST_TIMES: usize = 15;
/// After a suspicion has proved false, the next waits this long, and twice as long each time.
const FIRST_RESPITE: Duration = Duration::from_secs(30);
const LONGEST_RESPITE: Duration = Duration::from_secs(600);
/// After so many jumps in a row, the device is being read at random.
const AT_RANDOM: u8 = 32;

/// How an origin wants to be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum OriginKind {
    /// A jump is a seek, so it gets long runs, one at a time.
    Disk,
    /// A jump is a new request, so each handle is read in order.
    Cloud,
    /// A jump costs nothing, so it gets many reads at once. An SSD is read this way too.
    Share,
}

impl OriginKind {
    const NAMES: [(Self, &str); 3] =
        [(Self::Disk, "disk"), (Self::Cloud, "cloud"), (Self::Share, "share")];
}

impl fmt::Display for OriginKind {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        to.write_str(Self::NAMES[*self as usize].1)
    }
}

impl FromStr for OriginKind {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named = Self::NAMES.iter().find(|(_, name)| *name == text);
        named.map(|it| it.0).ok_or_else(|| "no such kind; give disk, cloud or share".into())
    }
}

/// What is known of a device. It is saved, so its fields keep their order.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Profile {
    pub kind: OriginKind,
    /// What a jump adds to a read, in seconds.
    pub jump: f64,
    /// The bytes a second of one run in order.
    pub speed: f64,
    /// How many runs at once give the most.
    pub width: u8,
}

impl Profile {
    /// For a device that has not been timed. A cloud mount may stand on a local folder, so it gets
    /// no second handle until a jump has been seen to cost.
    pub fn usual(kind: OriginKind) -> Self {
        let (jump, speed) = match kind {
            OriginKind::Disk => (0.012, 150e6),
            OriginKind::Cloud => (0.0, 30e6),
            OriginKind::Share => (0.0, 100e6),
        };
        Self { kind, jump, speed, width: 1 }
    }

    /// What could be read in the time of a jump.
    pub fn jump_bytes(&self) -> u64 {
        (self.jump * self.speed) as u64
    }

    pub fn is_sound(&self) -> bool {
        (0.0..=LONGEST_TIMED.as_secs_f64()).contains(&self.jump)
            && (1.0..1e12).contains(&self.speed)
    }

    /// Whether either would do for the other.
    pub fn is_like(&self, other: &Self) -> bool {
        let is_near = |a: f64, b: f64| a.max(b) <= 1.5 * a.min(b);
        self.kind == other.kind
            && (self.kind == OriginKind::Share
                || is_near(self.jump + LEAST_SEEK, other.jump + LEAST_SEEK)
                    && is_near(self.speed, other.speed))
    }

    pub fn charges_for_requests(&self) -> bool {
        self.jump >= LEAST_REQUEST
    }
}

/// One read, as it has landed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub bytes: u64,
    pub is_one_page: bool,
    pub is_jump: bool,
    pub took: Duration,
    /// The part of that since the read before it landed.
    pub took_after_last: Duration,
    /// Whether it has been queued with another read of its run.
    pub is_overlapped: bool,
    /// How many runs, or on a share reads, the device had meanwhile, on average and with this one.
    pub at_once: f64,
}

/// The last times of one sort, in seconds.
#[derive(Default)]
struct Times(VecDeque<f64>);

impl Times {
    fn push(&mut self, time: Duration) {
        self.0.truncate(MOST_TIMES - 1);
        self.0.push_front(time.as_secs_f64());
    }

    fn quantile(&self, share: f64) -> Option<f64> {
        let mut sorted = [0.0; MOST_TIMES];
        let sorted = &mut sorted[..self.0.len()];
        sorted.iter_mut().zip(&self.0).for_each(|(slot, time)| *slot = *time);
        sorted.sort_by(f64::total_cmp);
        sorted.get((sorted.len().checked_sub(1)? as f64 * share) as usize).copied()
    }

    /// The same, if there are enough for a verdict.
    fn firm(&self, share: f64) -> Option<f64> {
        let needed = |time: f64| if time >= LEAST_REQUEST { ENOUGH / 2 } else { ENOUGH };
        self.quantile(share).filter(|&time| self.0.len() >= needed(time))
    }
}

/// Of single pages that jump, and of those that go on in order.
#[derive(Default)]
struct Contrast {
    jumps: Times,
    in_order: Times,
}

impl Contrast {
    fn push(&mut self, is_jump: bool, time: Duration) {
        if is_jump { &mut self.jumps } else { &mut self.in_order }.push(time);
    }
}

pub(crate) struct Costs {
    profile: Profile,
    /// Whether the kind is known for sure, so that only the figures are learnt.
    is_fixed: bool,
    /// Of reads that had the device, or their handle, to themselves.
    alone: Contrast,
    /// Of reads whose round trip was over when the one before them landed.
    queued: Contrast,
    quickest: Duration,
    widths: Widths,
    overlap: Overlap,
    respite: (Moment, Duration),
    jumps_in_a_row: u8,
    is_timed: bool,
}

impl Costs {
    pub fn new(profile: Profile, is_fixed: bool) -> Self {
        Self {
            profile,
            is_fixed,
            alone: Contrast::default(),
            queued: Contrast::default(),
            quickest: Duration::MAX,
            widths: Widths::new(profile.width),
            overlap: Overlap::default(),
            respite: (Moment::default(), FIRST_RESPITE),
            jumps_in_a_row: 0,
            is_timed: false,
        }
    }

    pub fn profile(&self) -> Profile {
        self.profile
    }

    /// Whether the figures come from reads since the start.
    pub fn is_timed(&self) -> bool {
        self.is_timed
    }

    /// How many runs to have under way. It is one more than the best while that is tried.
    pub fn width(&self, now: Moment) -> usize {
        self.widths.to_use(now)
    }

    /// Whether a disk's run is to have its next read queued.
    pub fn overlaps(&self, now: Moment) -> bool {
        self.profile.kind == OriginKind::Disk && self.width(now) == 1 && self.overlap.is_on(now)
    }

    /// Whether it needs more single pages in order to be timed.
    pub fn is_on_trial(&self) -> bool {
        !self.is_fixed && self.alone.in_order.firm(0.5).is_none()
    }

    pub fn record(&mut self, now: Moment, timing: Timing) {
        let Timing { bytes, is_one_page, is_jump, took, took_after_last, is_overlapped, at_once } =
            timing;
        let kind = self.profile.kind;
        if took_after_last >= LONGEST_TIMED {
            return;
        }
        if kind == OriginKind::Share {
            self.widths.record_bytes(now, 1.0, bytes, took_after_last);
        } else if !is_jump {
            let took = if is_overlapped { took_after_last } else { took };
            self.widths.record_bytes(now, at_once, bytes, took);
            if at_once < 1.01 && !is_one_page {
                self.overlap.record(now, is_overlapped, bytes, took);
            }
        }
        self.jumps_in_a_row = if is_jump { self.jumps_in_a_row.saturating_add(1) } else { 0 };
        if is_one_page && !is_overlapped {
            self.quickest = self.quickest.min(took);
            if at_once < 1.01 || kind == OriginKind::Cloud {
                self.alone.push(is_jump, took);
            } else if kind == OriginKind::Share && took >= took_after_last + self.quickest {
                self.queued.push(is_jump, took_after_last);
            }
            let [jump, in_order] =
                [&self.alone.jumps, &self.alone.in_order].map(|it| it.quantile(0.5));
            // Readers who have to share a handle may never get a page in order.
            let usual = (kind == OriginKind::Cloud).then(|| bytes as f64 / self.profile.speed);
            if let Some((jump, in_order)) = jump.zip(in_order.or(usual)) {
                (self.profile.jump, self.is_timed) = ((jump - in_order).max(0.0), true);
            }
        }
        self.profile.speed = self.widths.speed().unwrap_or(self.profile.speed);
        self.profile.width = self.widths.best() as u8;
        match kind {
            _ if self.is_fixed || !is_one_page => {}
            OriginKind::Share if now >= self.respite.0 && self.jumps_in_a_row < AT_RANDOM => {
                self.suspect()
            }
            OriginKind::Share => {}
            _ => self.judge(now),
        }
    }

    /// Begins to read in order if jumps seem to cost.
    fn suspect(&mut self) {
        let in_order = self.queued.in_order.quantile(0.5).unwrap_or(0.0);
        let is_dear = |jump: &f64| *jump >= 2.0 * LEAST_SEEK.max(in_order);
        let queued = self.queued.jumps.firm(0.25).filter(is_dear);
        // Reading in order would leave a long link idle, so the seek must dwarf the round trip.
        let alone = (self.alone.jumps.firm(0.25).zip(self.alone.in_order.firm(0.5)))
            .and_then(|(jump, it)| (jump >= 3.0 * LEAST_SEEK.max(it)).then_some(jump - it));
        let Some(jump) = alone.or(queued) else { return };
        let Contrast { jumps, .. } = std::mem::take(&mut self.queued);
        if alone.is_none() {
            self.alone = Contrast { jumps, in_order: Times::default() };
        }
        self.turn_to(if jump >= LEAST_REQUEST { OriginKind::Cloud } else { OriginKind::Disk });
        (self.profile.jump, self.jumps_in_a_row) = (jump, 0);
    }

    /// Goes back to many reads at once unless a jump costs more than a page in order takes.
    fn judge(&mut self, now: Moment) {
        let Some(jump) = self.alone.jumps.firm(0.5) else { return };
        let in_order = self.alone.in_order.firm(0.5);
        let is_cheap = in_order.map_or(jump < LEAST_SEEK, |it| jump - it < LEAST_SEEK.max(it));
        // So many disks behind one name take jumps as a share does.
        if is_cheap || self.profile.kind == OriginKind::Disk && self.widths.is_widest() {
            self.respite =
                (Moment(now.0 + self.respite.1), LONGEST_RESPITE.min(2 * self.respite.1));
            self.turn_to(OriginKind::Share);
        } else if self.jumps_in_a_row >= AT_RANDOM
            && (in_order.is_none() || !self.profile.charges_for_requests())
        {
            // There is no order to keep, and a disk sorts what it is given at once.
            self.turn_to(OriginKind::Share);
        } else if in_order.is_some() {
            let is_cloud = self.profile.charges_for_requests();
            self.turn_to(if is_cloud { OriginKind::Cloud } else { OriginKind::Disk });
        }
    }

    fn turn_to(&mut self, kind: OriginKind) {
        if kind != self.profile.kind {
            (self.widths, self.is_timed) = (Widths::new(1), true);
            self.profile = Profile { jump: self.profile.jump, ..Profile::usual(kind) };
        }
    }
}

#[cfg(test)]
mod tests;
