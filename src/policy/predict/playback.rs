//! Tells a viewer from other readers: it moves through a title in order, no faster than the title
//! could play, and by its own choice.
//!
//! Reads are joined by their offsets and not by their handles, since Samba and NFS open a file anew,
//! and a player of music may be silent for minutes.

use std::ops::Range;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::policy::ids::Moment;
use crate::policy::ssd::{CacheKey, HOUR, Name};
use crate::units::{KIB, MIB};

/// A viewer is told of again after so long.
pub(super) const PROGRESS_SECONDS: f64 = 60.0;
/// What is left after this share of a title is its credits.
pub(super) const FINISHED: f64 = 0.9;
/// A reader proves itself over an eighth of the title, within these times.
const PROOF_SECONDS: [f64; 2] = [6.0, 30.0];
/// The most that a title plays in a second: all of it in ten minutes, within these bounds. The greater
/// is that of a UHD Blu-ray.
const SHORTEST_TITLE: f64 = 600.0;
const TOP_RATES: [f64; 2] = [5.0 * MIB as f64, 16e6];
/// A read goes on with a run if it starts no further before or after its end.
const STEP_BACK: u64 = 4 * MIB;
const STEP_ON: u64 = 2 * MIB;
/// A run ends after a silence of this length.
const LONGEST_SILENCE: f64 = HOUR;
const PAUSE: f64 = 0.1;
/// A title in which so many runs have begun in the middle is being seeded or sampled. A run then
/// has to be longer than a torrent's piece.
const HOPS: u8 = 4;
const LONGEST_PIECE: u64 = 32 * MIB;
/// Some players take each track whole, and come for the next when it has played.
const TRACK_SECONDS: Range<f64> = 30.0..1800.0;
const TRACK_BYTES: Range<u64> = MIB..256 * MIB;
const TRACK_RATE: f64 = 0.7e6;
const MOST_RUNS: usize = 6;
const MOST_TITLES: usize = 4096;

/// Where a viewer is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Playback {
    pub offset: u64,
    /// How far it has come since it was last told of.
    pub advance: u64,
    pub is_new: bool,
}

/// An early sign of a player, long before it has proved to be one: it keeps coming back for more.
#[derive(Default)]
pub(crate) struct Trickle {
    steps: u8,
    at: Option<Moment>,
}

impl Trickle {
    const STEP_SECONDS: f64 = 0.5;
    const STEPS: u8 = 3;

    /// Takes in a read, and returns whether the handle has shown that sign.
    pub fn read(&mut self, now: Moment, plays_on: bool) -> bool {
        if plays_on && now.since(*self.at.get_or_insert(now)).as_secs_f64() >= Self::STEP_SECONDS {
            (self.steps, self.at) = (self.steps.saturating_add(1), Some(now));
        }
        self.steps >= Self::STEPS
    }
}

/// The part of a run that has been no faster than playing.
#[derive(Clone, Copy, Default)]
struct Stretch {
    at: f64,
    offset: u64,
    read: u64,
    /// The time in which the reader neither read nor waited.
    idle: f64,
}

struct Run {
    bytes: Range<u64>,
    began_at: f64,
    read_at: f64,
    pauses: u8,
    stretch: Stretch,
    /// When and where it was last told of, once it is a viewer's.
    told: Option<(f64, u64)>,
}

impl Run {
    fn new(now: f64, offset: u64) -> Self {
        let stretch = Stretch { at: now, offset, ..Stretch::default() };
        Self { bytes: offset..offset, began_at: now, read_at: now, pauses: 0, stretch, told: None }
    }

    fn leads_to(&self, now: f64, offset: u64) -> bool {
        let near = self.bytes.end.saturating_sub(STEP_BACK).max(self.bytes.start)
            ..=self.bytes.end + STEP_ON;
        let is_restart = offset == 0 && now - self.read_at > PAUSE;
        near.contains(&offset) && !is_restart && now - self.read_at < LONGEST_SILENCE
    }

    fn extend(&mut self, now: f64, bytes: &Range<u64>, idle: Option<f64>, top_rate: f64) {
        let (gap, Stretch { at, offset, .. }) = (now - self.read_at, self.stretch);
        if gap > 0.0 && (self.bytes.end - offset) as f64 > top_rate * (now - at) {
            self.stretch = Stretch { at: now, offset: self.bytes.end, ..Stretch::default() };
        } else {
            self.stretch.idle += idle.unwrap_or(gap).min(gap);
        }
        self.pauses = self.pauses.saturating_add((idle.unwrap_or(gap).min(gap) >= PAUSE).into());
        self.stretch.read += bytes.end - bytes.start;
        (self.bytes.end, self.read_at) = (self.bytes.end.max(bytes.end), now);
    }

    fn is_a_viewers(&self, now: f64, size: u64, (top_rate, least_length): (f64, u64)) -> bool {
        let Stretch { at, offset, read, idle } = self.stretch;
        let (time, advance, length) =
            (now - at, self.bytes.end - offset, self.bytes.end - self.bytes.start);
        if time < PROOF_SECONDS[0] || advance < (256 * KIB).min(size / 16).max(1) {
            return false;
        }
        // A copy that has stalled once is still a copy.
        let has_kept_pace = self.pauses > 1 || length as f64 <= top_rate * (now - self.began_at);
        (time >= PROOF_SECONDS[1] || advance >= size / 8)
            && length > least_length
            && read >= advance / 4 * 3
            && idle >= time / 4.0
            && has_kept_pace
    }
}

#[derive(Default)]
struct Runs {
    runs: SmallVec<[Run; 1]>,
    hops: u8,
    /// That of the version which they are in.
    size: u64,
}

impl Runs {
    fn read_at(&self) -> f64 {
        self.runs.iter().map(|run| run.read_at).fold(0.0, f64::max)
    }

    fn slot_for(&mut self, now: f64, offset: u64, size: u64) -> usize {
        if self.size != size {
            *self = Self { size, ..Self::default() };
        }
        let runs = self.runs.iter().enumerate().filter(|(_, run)| run.leads_to(now, offset));
        if let Some((slot, _)) = runs.min_by_key(|(_, run)| run.bytes.end.abs_diff(offset)) {
            return slot;
        }
        self.runs.retain(|run| now - run.read_at < LONGEST_SILENCE);
        let is_hop = offset > 0 && offset < size - size / 16;
        self.hops = if self.runs.is_empty() { 0 } else { self.hops }.saturating_add(is_hop.into());
        if self.runs.len() == MOST_RUNS {
            let standing = |run: &Run| run.read_at + run.told.map_or(0.0, |_| PROGRESS_SECONDS);
            let runs = self.runs.iter().enumerate();
            let stalest = runs.min_by(|a, b| standing(a.1).total_cmp(&standing(b.1)));
            self.runs.swap_remove(stalest.map_or(0, |it| it.0));
        }
        self.runs.push(Run::new(now, offset));
        self.runs.len() - 1
    }
}

#[derive(Default)]
pub(crate) struct Playbacks {
    titles: FxHashMap<Name, Runs>,
    /// By folder: the last small file that was read whole, its size, and when.
    tracks: FxHashMap<Name, (Name, u64, f64)>,
}

impl Playbacks {
    /// Takes in a read. `idle` is the time since its reader was last answered, if that is known.
    pub fn read(
        &mut self,
        now: f64,
        cache_key: &CacheKey,
        bytes: &Range<u64>,
        idle: Option<f64>,
    ) -> Option<Playback> {
        if self.titles.len().max(self.tracks.len()) > MOST_TITLES {
            self.forget_the_oldest();
        }
        let (title, size) =
            (self.titles.entry(cache_key.name).or_default(), cache_key.version.size.0);
        let slot = title.slot_for(now, bytes.start, size);
        let (run, top_rate) = (
            &mut title.runs[slot],
            (size as f64 / SHORTEST_TITLE).clamp(TOP_RATES[0], TOP_RATES[1]),
        );
        let before = run.bytes.end;
        run.extend(now, bytes, idle, top_rate);
        let (offset, credits) = (run.bytes.end, (FINISHED * size as f64) as u64);
        let is_due = match run.told {
            Some((at, _)) => now - at >= PROGRESS_SECONDS || (before..offset).contains(&credits),
            None if run.bytes == (0..size) && before < size && TRACK_BYTES.contains(&size) => {
                let last = self.tracks.insert(cache_key.folder, (cache_key.name, size, now));
                last.is_some_and(|(other, size, at)| {
                    let time = now - at;
                    other != cache_key.name
                        && TRACK_SECONDS.contains(&time)
                        && size as f64 <= TRACK_RATE * time
                })
            }
            None => {
                let least_length = match run.bytes.start {
                    0 => MIB.min(size / 8),
                    _ if title.hops >= HOPS => LONGEST_PIECE,
                    _ => (size / 100).clamp(4 * MIB, 16 * MIB).min(size / 8),
                };
                run.is_a_viewers(now, size, (top_rate, least_length))
            }
        };
        let told = is_due.then(|| run.told.replace((now, offset)))?;
        let advance = offset - told.map_or(run.bytes.start, |it| it.1);
        Some(Playback { offset, advance, is_new: told.is_none() })
    }

    fn forget_the_oldest(&mut self) {
        let mut times = Vec::from_iter(self.titles.values().map(Runs::read_at));
        let middle = times.len() / 2;
        let median = *times.select_nth_unstable_by(middle, f64::total_cmp).1;
        self.titles.retain(|_, title| title.read_at() > median);
        self.tracks.retain(|_, (name, ..)| self.titles.contains_key(name));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::ssd::Version;
    use crate::units::{Bytes, GIB};

    fn title(name: u64, size: u64) -> CacheKey {
        CacheKey {
            name: Name(name),
            folder: Name(0),
            version: Version { inode: 0, stamp: 0, size: Bytes(size) },
        }
    }

    /// When a reader is first taken for a viewer. Each burst is its time, its start in MiB and its
    /// length in KiB, and is read at 250 MiB/s.
    fn proved_at(
        size: u64,
        waits: bool,
        bursts: impl Iterator<Item = (f64, u64, u64)>,
    ) -> Option<u64> {
        let (mut playbacks, title) = (Playbacks::default(), title(1, size));
        let mut reads = bursts.flat_map(|(at, mib, kib)| {
            (0..kib / 256)
                .map(move |step| (at + step as f64 / 1000.0, mib * MIB + step * 256 * KIB))
        });
        let is_viewer = |&(at, start): &(f64, u64)| {
            playbacks.read(at, &title, &(start..start + 256 * KIB), waits.then_some(0.0)).is_some()
        };
        reads.find(is_viewer).map(|it| it.0 as u64)
    }

    /// From an offset in MiB, a burst of so many MiB at each interval, and a step on of so many.
    fn every(
        seconds: f64,
        from: u64,
        [mib, step]: [u64; 2],
    ) -> impl Iterator<Item = (f64, u64, u64)> {
        (0..200).map(move |k| (k as f64 * seconds, from + k * step, mib * 1024))
    }

    #[test]
    fn viewers_are_known_within_a_minute_of_paced_play() {
        let after = |mib: u64, seconds, burst| {
            let rest = every(seconds, mib, burst).map(move |(at, from, kib)| (at + 2.0, from, kib));
            [(0.0, 0, mib * 1024)].into_iter().chain(rest)
        };
        for (case, found, within) in [
            ("steady", proved_at(2 * GIB, false, every(1.0, 0, [1, 1])), 30..32),
            ("resumed", proved_at(2 * GIB, false, every(1.0, 900, [1, 1])), 30..32),
            ("UHD", proved_at(60 * GIB, false, every(1.0, 0, [10, 10])), 30..32),
            (
                "mpv, after filling its cache",
                proved_at(2 * GIB, false, after(150, 1.0, [1, 1])),
                30..35,
            ),
            (
                "a throttled transcode",
                proved_at(4 * GIB, false, after(300, 20.0, [30, 30])),
                30..60,
            ),
            ("an audiobook", proved_at(GIB / 2, false, every(600.0, 0, [4, 4])), 600..601),
            ("a clip", proved_at(40 * MIB, false, every(1.0, 0, [2, 2])), 6..8),
        ] {
            assert!(found.is_some_and(|at| within.contains(&at)), "{case}: {found:?}");
        }
    }

    #[test]
    fn other_readers_are_not() {
        let pieces = (0..800).map(|k| (k as f64 * 4.0, k / 16 * 997 % 4000 + 17 + k % 16, 1024));
        let stalled = [(0.0, 0, 1 << 20), (60.0, 1024, 1 << 20)];
        for (case, found) in [
            ("a probe each night", proved_at(2 * GIB, false, every(86_400.0, 0, [5, 0]))),
            ("a probe each minute", proved_at(2 * GIB, false, every(60.0, 0, [2, 0]))),
            ("a scan with pauses", proved_at(2 * GIB, false, every(0.2, 0, [1, 1]).take(64))),
            ("a backup", proved_at(8 * GIB, false, every(1.0, 0, [30, 30]))),
            ("a backup over a slow link", proved_at(2 * GIB, true, every(1.0, 0, [1, 1]))),
            ("a backup that stalls", proved_at(2 * GIB, false, stalled.into_iter())),
            ("trickplay", proved_at(8 * GIB, false, every(0.5, 0, [1, 10]))),
            ("trickplay in small steps", proved_at(2 * GIB, false, every(1.0, 0, [1, 2]))),
            ("seeding", proved_at(4 * GIB, false, pieces)),
        ] {
            assert_eq!(found, None, "{case}");
        }
    }

    #[test]
    fn a_run_does_not_go_on_in_a_shorter_version() {
        let (mut playbacks, [long, short]) =
            (Playbacks::default(), [40, 39].map(|it| title(1, it * MIB)));
        let plays = (0..40)
            .filter_map(|k| playbacks.read(k as f64, &long, &(k * MIB..(k + 1) * MIB), None));
        assert_eq!(
            Vec::from_iter(plays.map(|it| (it.offset / MIB, it.is_new))),
            [(7, true), (37, false)]
        );
        assert_eq!(playbacks.read(200.0, &short, &(38 * MIB..39 * MIB), None), None);
    }

    #[test]
    fn tracks_that_are_taken_whole_count_if_each_has_had_time_to_play() {
        for (interval, viewings) in [(200.0, 4), (2.0, 0), (86_400.0, 0)] {
            let (mut playbacks, all) = (Playbacks::default(), 0..8 * MIB);
            let read = |k: u64| playbacks.read(k as f64 * interval, &title(k, all.end), &all, None);
            assert_eq!((0..5).filter_map(read).count(), viewings, "{interval}");
        }
    }
}
