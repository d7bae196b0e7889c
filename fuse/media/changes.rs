//! Which changed folders the server is told of, and when. It has no clock, and does no I/O.
//!
//! A server that scans may write artwork beside the titles, and that is a change too. So a folder
//! is told of a second time only if its [`fingerprint`] is another.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// In each stage.
const MOST_FOLDERS: usize = 10_000;
/// How long a scan may take to reach a folder and write in it.
const MEMORY: Duration = Duration::from_secs(6 * 3600);
/// The endings of what servers write.
const METADATA: [&str; 12] =
    ["nfo", "xml", "json", "jpg", "jpeg", "png", "webp", "svg", "tbn", "bif", "trickplay", "tmp"];

/// Of the names and sizes in a folder, but for what a server writes. Times are left out, since some
/// origins move them for no reason.
pub fn fingerprint<'a>(entries: impl Iterator<Item = (&'a OsStr, u64)>) -> u64 {
    let is_metadata = |name: &OsStr| {
        let ending = Path::new(name).extension().unwrap_or_default();
        name.as_encoded_bytes().starts_with(b".")
            || METADATA.iter().any(|it| ending.eq_ignore_ascii_case(it))
    };
    let mut hasher = DefaultHasher::new();
    BTreeSet::from_iter(entries.filter(|(name, _)| !is_metadata(name))).hash(&mut hasher);
    hasher.finish()
}

struct Record {
    fingerprint: u64,
    /// When it was taken, or told of.
    at: Instant,
    /// It is not told of before this.
    rests_until: Instant,
}

pub struct Changes {
    /// A folder has settled once it has not changed for so long.
    quiet: Duration,
    /// The least time between two tellings of one folder, and the most that one may take to settle.
    gap: Duration,
    /// With the times of the first change and the last.
    unsettled: HashMap<PathBuf, (Instant, Instant)>,
    untold: BTreeSet<PathBuf>,
    records: HashMap<PathBuf, Record>,
}

impl Changes {
    pub fn new(quiet: Duration, gap: Duration) -> Self {
        let (unsettled, untold, records) = Default::default();
        Self { quiet, gap, unsettled, untold, records }
    }

    pub fn is_empty(&self) -> bool {
        self.unsettled.is_empty() && self.untold.is_empty()
    }

    /// False if there is no room for it.
    pub fn note(&mut self, folder: PathBuf, now: Instant) -> bool {
        let has_room = self.unsettled.len() + self.untold.len() < MOST_FOLDERS
            || self.unsettled.contains_key(&folder);
        if has_room {
            self.unsettled.entry(folder).or_insert((now, now)).1 = now;
        }
        has_room
    }

    /// Each stays until it is given to [`Self::settle`].
    pub fn settled(&self, now: Instant) -> Vec<PathBuf> {
        let is_due = |(first, last)| now - last >= self.quiet || now - first >= self.gap;
        let due = self.unsettled.iter().filter(|(_, times)| is_due(**times));
        due.map(|(folder, _)| folder.clone()).collect()
    }

    /// With no fingerprint, the folder is not the server's.
    pub fn settle(&mut self, folder: PathBuf, fingerprint: Option<u64>, now: Instant) {
        self.unsettled.remove(&folder);
        let Some(fingerprint) = fingerprint else { return };
        if self.records.len() >= MOST_FOLDERS {
            self.records
                .retain(|folder, it| now - it.at < self.gap || self.untold.contains(folder));
        }
        let before = self.records.get(&folder);
        if before.is_none_or(|it| it.fingerprint != fingerprint || now - it.at >= MEMORY) {
            let rests_until = before.map_or(now, |it| it.rests_until);
            self.records.insert(folder.clone(), Record { fingerprint, at: now, rests_until });
            self.untold.insert(folder);
        }
    }

    /// Each stays until it is given to [`Self::told`].
    pub fn due(&self, now: Instant) -> impl Iterator<Item = &PathBuf> {
        self.untold.iter().filter(move |folder| self.records[*folder].rests_until <= now)
    }

    pub fn told(&mut self, folder: &Path, now: Instant) {
        self.untold.remove(folder);
        if let Some(record) = self.records.get_mut(folder) {
            (record.at, record.rests_until) = (now, now + self.gap);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which a folder is told of, if it changes to these fingerprints at these.
    fn tellings(events: &[(u64, u64)]) -> Vec<u64> {
        let (start, mut told) = (Instant::now(), Vec::new());
        let mut changes = Changes::new(Duration::from_secs(5), Duration::from_secs(300));
        let mut fingerprint = None;
        for second in 0..30_000 {
            let now = start + Duration::from_secs(second);
            if let Some((_, new)) = events.iter().find(|(at, _)| *at == second) {
                fingerprint = Some(*new);
                changes.note("a".into(), now);
            }
            changes.settled(now).into_iter().for_each(|it| changes.settle(it, fingerprint, now));
            if changes.due(now).count() > 0 {
                changes.told("a".as_ref(), now);
                told.push(second);
            }
        }
        assert!(changes.is_empty());
        told
    }

    #[test]
    fn a_burst_is_told_once_and_a_later_change_waits_for_the_gap() {
        assert_eq!(tellings(&[(0, 1), (3, 2), (6, 3), (20, 4), (40, 5)]), [11, 311]);
    }

    #[test]
    fn a_folder_that_never_rests_is_still_told_of() {
        assert_eq!(tellings(&Vec::from_iter((0..400).map(|it| (it, it)))), [300, 600]);
    }

    #[test]
    fn what_a_scan_writes_is_not_told_of() {
        assert_eq!(tellings(&[(0, 1), (70, 1), (4000, 1), (25_000, 1)]), [5, 25_005]);
        let of =
            |entries: &[(&str, u64)]| fingerprint(entries.iter().map(|it| (it.0.as_ref(), it.1)));
        let film = of(&[("a.mkv", 9)]);
        assert_eq!(film, of(&[("a.NFO", 1), ("a.mkv", 9), ("a.trickplay", 0), (".a", 1)]));
        assert!(film != of(&[("a.mkv", 8)]) && film != of(&[("a.mkv", 9), ("a.srt", 1)]));
    }
}
