//! What a viewer will need soon: the origin awake when the stored head runs out, and the head of
//! the next episode where the SSD's policy takes no [guesses](super::predict).

use std::ffi::OsStr;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use super::ids::Geometry;
use super::predict::is_video;
use super::ssd::{Needs, Pin};
use crate::units::MIB;

/// A viewer this near the end of what is stored wakes the origin: 25 s at 20 Mbit/s.
const WAKE_AHEAD: u64 = 64 * MIB;
/// Of a title that is not pinned, a scan reads less than this, and must wake nothing.
const PROBE_BYTES: u64 = 4 * MIB;
/// No disk goes to sleep sooner.
const AWAKE: Duration = Duration::from_secs(30);
/// A viewer has played this much, or a quarter of a smaller file.
const PLAYED_BYTES: u64 = 8 * MIB;
/// Of the next episode. It plays for 13 s at 20 Mbit/s, and takes at most 1/32 of the cache.
const HEAD_BYTES: u64 = 32 * MIB;

/// The bytes whose reading shows that the origin will be needed where they end.
pub(crate) struct WakeZone(Option<Range<u64>>);

impl WakeZone {
    /// For a title of this size, whose first `stored` bytes are on the SSD.
    pub fn new(size: u64, stored: u64, is_pinned: bool) -> Self {
        let start = if is_pinned { 0 } else { stored.saturating_sub(WAKE_AHEAD).max(PROBE_BYTES) };
        Self((start < stored && stored < size).then_some(start..stored))
    }

    /// Takes in a read. Returns the offset to wake the origin at, at most once. `idle` is the time
    /// since that last gave a page.
    pub fn read(&mut self, offset: u64, idle: Duration) -> Option<u64> {
        let zone = self.0.take_if(|zone| zone.contains(&offset))?;
        (zone.start == 0 || idle >= AWAKE).then_some(zone.end)
    }
}

/// How much of a title has been played in sequence.
#[derive(Clone, Copy, Default)]
pub(crate) struct PlayedBytes(u64);

impl PlayedBytes {
    /// That the next episode has been seen to.
    const DONE: u64 = 1 << 62;

    /// Takes in a read that plays on. Returns true, at most once, when the next episode is due.
    pub fn add(&mut self, bytes: &Range<u64>, size: u64) -> bool {
        self.0 += bytes.end - bytes.start;
        let is_due =
            (PLAYED_BYTES.min(size / 4)..Self::DONE).contains(&self.0) && bytes.end > size / 2;
        if is_due {
            self.0 = Self::DONE;
        }
        is_due
    }
}

pub(crate) fn is_episode(name: &OsStr) -> bool {
    let stem = Path::new(name).file_stem().unwrap_or_default();
    is_video(name.as_ref()) && stem.as_encoded_bytes().iter().any(u8::is_ascii_digit)
}

/// The episode that follows `name`, in the order that puts E2 before E10.
pub(crate) fn successor<'a>(
    name: &OsStr,
    names: impl Iterator<Item = &'a OsStr>,
) -> Option<&'a OsStr> {
    let order = |a: &OsStr, b: &OsStr| {
        natord::compare_ignore_case(&a.to_string_lossy(), &b.to_string_lossy())
    };
    names.filter(|other| is_episode(other) && order(other, name).is_gt()).min_by(|a, b| order(a, b))
}

/// How much of the next episode is stored.
#[derive(Clone, Copy)]
pub(crate) struct Head(u64);

impl Head {
    pub fn for_disk(size: u64) -> Self {
        Self(HEAD_BYTES.min(size / 32))
    }

    /// An index at the end is small beside so long a head.
    pub fn of(self, size: u64, pages: Geometry) -> Pin {
        match Pin::ends(self.0, size, pages) {
            Pin::WHOLE => Pin::WHOLE,
            ends => Pin { tail_start: Pin::ends(self.0 / 4, size, pages).tail_start, ..ends },
        }
    }

    /// A guess takes at most half of what is left of the budget.
    pub fn is_affordable(needs: Needs, budget_left: u64) -> bool {
        needs.missing > 0 && needs.written <= budget_left / 2
    }

    /// Whether a title of which so much is stored is little more than its head, and so worth holding.
    pub fn is_all_of(self, stored: u64) -> bool {
        stored <= 2 * self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::GIB;

    #[test]
    fn episodes_follow_in_natural_order() {
        let names = ["E10.mkv", "e2.MKV", "E1.mkv", "E1.srt", "E3.nfo", "trailer.mp4", "E11.mp4"]
            .map(OsStr::new);
        let next = |name: &str| successor(name.as_ref(), names.into_iter()).and_then(OsStr::to_str);
        let found = ["E1.mkv", "e2.MKV", "E10.mkv", "E11.mp4"].map(next);
        assert_eq!(found, [Some("e2.MKV"), Some("E10.mkv"), Some("E11.mp4"), None]);
    }

    #[test]
    fn the_origin_is_woken_once_and_not_by_a_probe() {
        for (case, stored, is_pinned, idle, wakes_at) in [
            ("a pinned head", 32, true, 0, Some(0)),
            ("a short head", 32, false, 30, Some(4)),
            ("a long head", 500, false, 30, Some(436)),
            ("awake anyway", 500, false, 29, None),
            ("what a scan left", 4, false, 30, None),
            ("all of it", 1024, true, 30, None),
        ] {
            let (mut zone, idle) =
                (WakeZone::new(GIB, stored * MIB, is_pinned), Duration::from_secs(idle));
            let wakes = (0..1024).filter_map(|at| Some((at, zone.read(at * MIB, idle)?)));
            assert_eq!(
                Vec::from_iter(wakes),
                Vec::from_iter(wakes_at.map(|at| (at, stored * MIB))),
                "{case}"
            );
        }
    }

    #[test]
    fn the_next_episode_is_due_once_for_one_who_plays_in_the_second_half() {
        for (case, plays, due_at) in [
            ("from the start", 0..100, Some(50)),
            ("resumed", 70..100, Some(77)),
            ("gave up", 0..50, None),
            ("a probe of the tail", 95..100, None),
        ] {
            let mut played = PlayedBytes::default();
            let due = plays.filter(|at| played.add(&(at * MIB..(at + 1) * MIB), 100 * MIB));
            assert_eq!(Vec::from_iter(due), Vec::from_iter(due_at), "{case}");
        }
    }

    #[test]
    fn a_guess_leaves_half_of_the_budget() {
        let needs = |missing| Needs { missing, written: missing, ..Needs::default() };
        assert_eq!([0, 50, 51].map(|it| Head::is_affordable(needs(it), 100)), [false, true, false]);
    }
}
