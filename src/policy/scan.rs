//! Tells a scan of the library from browsing and playing, and says what it will ask for next.
//!
//! A walker lists one folder after its sibling. A scanner also opens one file after another, and reads
//! only the ends of each.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::ids::Moment;
use crate::units::MIB;

/// A longer pause ends a scan.
const PAUSE: Duration = Duration::from_secs(3);
/// So many in a row are no chance.
const STEPS: u32 = 3;
/// A folder and those above it are being walked at once, and so may some other trees be.
const MOST_WALKS: usize = 16;
/// A probe reads no more than this at either end.
const END_BYTES: u64 = 2 * MIB;
/// The kernel's requests come this far out of order.
const DISORDER: u64 = MIB;
const MOST_SUFFIXES: usize = 16;
/// A folder is listed again once its names have been asked for so often, and one in so many of them.
const LOOKUPS: (usize, usize) = (3, 16);

/// Which way a scan goes through names that are sorted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// The items that follow the one with this name.
    pub fn after<'a, T>(
        self,
        sorted: &'a [T],
        name: &OsStr,
        name_of: impl Fn(&T) -> &OsStr,
    ) -> Box<dyn Iterator<Item = &'a T> + 'a> {
        match self {
            Self::Forward => {
                Box::new(sorted[sorted.partition_point(|it| name_of(it) <= name)..].iter())
            }
            Self::Backward => {
                Box::new(sorted[..sorted.partition_point(|it| name_of(it) < name)].iter().rev())
            }
        }
    }
}

/// How much of a file's head and of its tail has been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ends {
    head: u64,
    tail: u64,
    has_more: bool,
}

impl Ends {
    pub fn read(&mut self, bytes: &Range<u64>, size: u64) {
        if bytes.start <= self.head + DISORDER && bytes.end <= END_BYTES && bytes.start < size / 2 {
            self.head = self.head.max(bytes.end);
        } else if bytes.start + END_BYTES >= size {
            self.tail = self.tail.max(size - bytes.start);
        } else {
            self.has_more = true;
        }
    }

    /// Whether it is all that was read of a file of this size, and not all of that.
    pub fn is_probe(self, size: u64) -> bool {
        !self.has_more && self.head > 0 && self.head + self.tail < size
    }

    /// The same of another file.
    pub fn of(self, size: u64) -> [Range<u64>; 2] {
        [0..self.head.min(size), size.saturating_sub(self.tail)..size]
    }
}

/// One thing after another, with no long pause.
#[derive(Clone, Debug)]
struct Series {
    last: PathBuf,
    at: Moment,
    steps: u32,
    direction: Direction,
}

impl Series {
    fn new(now: Moment, first: &Path) -> Self {
        Self { last: first.into(), at: now, steps: 1, direction: Direction::Forward }
    }

    fn goes_on(&self, now: Moment) -> Option<Direction> {
        (self.steps >= STEPS && now.since(self.at) < PAUSE).then_some(self.direction)
    }

    fn step(&mut self, now: Moment, next: &Path) {
        if now.since(self.at) >= PAUSE {
            *self = Self::new(now, next);
        } else if next != self.last {
            self.direction =
                if *next < self.last { Direction::Backward } else { Direction::Forward };
            (self.last, self.at, self.steps) = (next.into(), now, self.steps.saturating_add(1));
        }
    }
}

#[derive(Default)]
pub(crate) struct Scan {
    /// Each is of the folders in one folder. The latest comes first.
    walks: VecDeque<Series>,
    probes: Option<Series>,
    /// The two files before the last.
    earlier: [PathBuf; 2],
    /// What was last read of a file with each suffix.
    ends: VecDeque<(OsString, Ends)>,
    /// The folder in which the origin was last asked for names, when, and for how many.
    lookups: Option<(PathBuf, Moment, usize)>,
}

impl Scan {
    /// A folder has been listed. Returns the way in which its siblings are being walked, if they are.
    pub fn listed(&mut self, now: Moment, folder: &Path) -> Option<Direction> {
        let slot = self.walks.iter().position(|it| it.last.parent() == folder.parent());
        let mut walk =
            slot.and_then(|it| self.walks.remove(it)).unwrap_or(Series::new(now, folder));
        walk.step(now, folder);
        self.walks.truncate(MOST_WALKS - 1);
        self.walks.push_front(walk);
        self.walk_through(now, folder)
    }

    /// The way in which a folder and its siblings are being walked.
    pub fn walk_through(&self, now: Moment, folder: &Path) -> Option<Direction> {
        self.walks.iter().find(|it| it.last.parent() == folder.parent())?.goes_on(now)
    }

    /// Whether the walker has lately gone into a folder within one of this folder's siblings.
    pub fn descends(&self, now: Moment, folder: &Path) -> bool {
        let is_below = |it: &Series| it.last.ancestors().nth(2) == folder.parent();
        self.walks.iter().any(|it| now.since(it.at) < PAUSE && is_below(it))
    }

    /// A file has been probed. If files are being scanned, returns which way, and the two before this one.
    pub fn probed(
        &mut self,
        now: Moment,
        file: &Path,
        ends: Ends,
    ) -> Option<(Direction, [PathBuf; 2])> {
        let suffix = file.extension()?;
        let probes = self.probes.get_or_insert_with(|| Series::new(now, file));
        if probes.last != file {
            self.earlier = [std::mem::take(&mut self.earlier[1]), probes.last.clone()];
        }
        probes.step(now, file);
        let is_first = probes.steps == 1;
        self.ends.retain(|it| it.0 != suffix && !is_first);
        self.ends.truncate(MOST_SUFFIXES - 1);
        self.ends.push_front((suffix.into(), ends));
        Some((probes.goes_on(now)?, self.earlier.clone()))
    }

    /// What the scanner will read of a file, if it reads such files.
    pub fn ends_of(&self, name: &OsStr) -> Option<Ends> {
        let suffix = Path::new(name).extension()?;
        self.ends.iter().find(|it| it.0 == suffix).map(|it| it.1)
    }

    /// The origin has been asked for a name in a folder that had so many. Returns true, once, when one
    /// listing would be cheaper than more of that.
    pub fn looked_up(&mut self, now: Moment, folder: &Path, entries: usize) -> bool {
        let last = self.lookups.take().filter(|it| it.0 == folder && now.since(it.1) < PAUSE);
        let count = last.map_or(0, |it| it.2) + 1;
        self.lookups = Some((folder.into(), now, count));
        count == LOOKUPS.0.max(entries / LOOKUPS.1) && entries > 2 * count
    }
}

#[cfg(test)]
mod tests {
    use super::Direction::{Backward, Forward};
    use super::*;

    fn at(seconds: u64) -> Moment {
        Moment(Duration::from_secs(seconds))
    }

    fn ends(size: u64, reads: &[Range<u64>]) -> Ends {
        let mut ends = Ends::default();
        reads.iter().for_each(|bytes| ends.read(bytes, size));
        ends
    }

    #[test]
    fn three_siblings_in_a_row_are_a_walk_and_browsing_is_not() {
        let mut scan = Scan::default();
        let steps =
            [(0, "tv/a"), (0, "tv/a/1"), (1, "tv/b"), (1, "tv/b"), (2, "tv/c"), (9, "tv/d")];
        let found = steps.map(|(time, path)| scan.listed(at(time), path.as_ref()));
        assert_eq!(found, [None, None, None, None, Some(Forward), None]);
        assert_eq!([2, 9].map(|time| scan.descends(at(time), "tv/e".as_ref())), [true, false]);
        let found = ["tv/c", "tv/b"].map(|path| scan.listed(at(9), path.as_ref()));
        assert_eq!(found, [None, Some(Backward)]);
        let names = ["a", "b", "c"].map(OsStr::new);
        assert!(Backward.after(&names, names[2], |it| it).eq([&names[1], &names[0]]));
        assert!(Forward.after(&names, names[1], |it| it).eq([&names[2]]));
    }

    #[test]
    fn a_probe_reads_the_ends_and_nothing_else() {
        const SIZE: u64 = 100 * MIB;
        let probe = ends(SIZE, &[4096..8192, 0..4096, SIZE - 100..SIZE]);
        assert!(probe.is_probe(SIZE));
        assert_eq!(probe.of(MIB), [0..8192, MIB - 100..MIB]);
        assert!(!ends(SIZE, &[0..MIB, MIB..2 * MIB, 2 * MIB..3 * MIB]).is_probe(SIZE), "playing");
        assert!(!ends(MIB, &[0..MIB / 2, MIB / 2..MIB]).is_probe(MIB), "all of it");
    }

    #[test]
    fn only_files_like_those_that_were_probed_are_expected() {
        let (mut scan, probe) = (Scan::default(), ends(MIB, &[0..10, MIB - 1..MIB]));
        let found = ["a.mkv", "b.mp4", "c.mkv"].map(|it| scan.probed(at(0), it.as_ref(), probe));
        assert_eq!(found, [None, None, Some((Forward, ["a.mkv", "b.mp4"].map(PathBuf::from)))]);
        assert_eq!(["d.mp4", "d.nfo"].map(|it| scan.ends_of(it.as_ref())), [Some(probe), None]);
        assert_eq!(scan.probed(at(60), "e.mkv".as_ref(), probe), None);
        assert_eq!(scan.ends_of("d.mp4".as_ref()), None);
    }

    #[test]
    fn a_large_folder_takes_more_lookups_before_it_is_listed() {
        let first_due = |entries| {
            let mut scan = Scan::default();
            (1..100).find(|_| scan.looked_up(at(0), "a".as_ref(), entries))
        };
        assert_eq!([4, 20, 800].map(first_due), [None, Some(3), Some(50)]);
    }
}
