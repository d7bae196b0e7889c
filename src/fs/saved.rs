//! What the cache directory keeps of the origin's names: writing its entries, and deciding how far to
//! trust those that are read back. Any entry is good enough for an outage.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::catalog::stored::{ALIASES, About, Fact, OriginEntry};
use crate::catalog::{Alias, Seen, folded, stamp_of};
use crate::origin::{ACL, Attributes, Capacity, Identity, Question};
use crate::policy::costs::Profile;
use crate::policy::dispatch::{Basis, DeviceReport};
use crate::policy::predict::Memory;
use crate::policy::ssd::Name;
use crate::ssd::{Array, MetadataEntry, Tier};
use crate::threads::{TakeOnce, Timer, Workers};

/// How long a caller waits for an entry that may spare the origin, and for one that cannot.
const PATIENCE: [Duration; 2] = [Duration::from_secs(2), Duration::from_millis(50)];
/// Free space changes all the time, and each entry of it costs a commit.
const CAPACITY_INTERVAL: Duration = Duration::from_secs(600);
const MOST_DEVICES: usize = 64;

pub(crate) struct SavedMetadata {
    tier: Arc<Tier>,
    /// Each has the aliases and the moves, without which its renamed titles could not be found.
    disks: Array,
    /// Whether entries are trusted, and so must be withdrawn when something changes.
    is_lasting: bool,
    /// One instant on both clocks. A step of the wall clock must not reorder entries.
    epoch: (Instant, i64),
    invalid_until: AtomicI64,
    capacity_saved: Mutex<Option<Instant>>,
    readers: Workers,
    timer: Arc<Timer>,
    /// Reads of entries that their callers have given up on.
    overdue: AtomicUsize,
}

/// What a start needs.
#[derive(Default)]
pub(crate) struct Restored {
    pub identity: Identity,
    pub root: Option<Seen<Attributes>>,
    pub aliases: Vec<Alias>,
    pub moves: Vec<(PathBuf, PathBuf)>,
    pub devices: Vec<(String, Profile)>,
}

/// A folder has entries under each spelling of its path, and an invalidation covers them all. Earlier releases
/// put it under the path itself.
fn any_spelling(folder: &Path) -> PathBuf {
    OsString::from_vec(folded(folder)).into()
}

impl SavedMetadata {
    /// `None` if there is no disk.
    pub fn open(
        ssd: &Array,
        origin: &Path,
        is_lasting: bool,
        timer: &Arc<Timer>,
    ) -> Option<(Self, Restored)> {
        let mut aliases = Vec::from_iter(ssd.iter().flat_map(|tier| tier.metadata_group(ALIASES)));
        aliases.sort_by_key(|entry| entry.at);
        let aliases = aliases.iter().filter_map(|entry| Alias::decode(&entry.value));
        let aliases = FxHashMap::from_iter(aliases.map(|alias| (alias.name, alias)));
        let moves = ssd
            .iter()
            .filter_map(|it| it.metadata_entry(About::Moves.key()))
            .max_by_key(|it| it.at);
        let tier = ssd.metadata_disk(About::Origin.key())?;
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64;
        let saved = Self {
            tier,
            disks: ssd.clone(),
            is_lasting,
            epoch: (Instant::now(), wall),
            invalid_until: AtomicI64::new(wall),
            capacity_saved: Mutex::default(),
            readers: Workers::new("ssd-metadata", 2),
            timer: Arc::clone(timer),
            overdue: AtomicUsize::new(0),
        };
        let tier = &saved.tier;
        let mut restored = Restored::default();
        match saved.read::<OriginEntry>(About::Origin) {
            Some((entry, at)) if entry.path == origin.as_os_str().as_bytes() => {
                if !tier.has_unsaved_invalidations() {
                    saved.invalid_until.fetch_min(entry.invalid_until, Relaxed);
                }
                let is_trusted = saved.trusts(Path::new(""), at);
                restored.root = Some(saved.seen(entry.root.into(), at, is_trusted));
                restored.identity = entry.identity;
                restored.devices = saved.devices();
            }
            Some((entry, _)) => {
                restored.identity = entry.identity.elsewhere();
                return Some((saved, restored));
            }
            None if ssd.ask(|it, _| it.stored_names().next().is_none()).all(|it| it) => {}
            // The entries were lost, so inode numbers may have changed since the titles were stored.
            None => restored.identity = Identity::default().elsewhere(),
        }
        restored.moves = moves.and_then(|entry| Fact::decode(&entry.value)).unwrap_or_default();
        for alias in aliases.into_values() {
            if ssd.holds(&alias.cached_as) {
                restored.aliases.push(alias);
            } else {
                saved.keep_alias(alias.name, None);
            }
        }
        Some((saved, restored))
    }

    /// Gives these to each disk, which writes only what it lacks. Unless the origin `is_restored`, any entries are of
    /// another, and go first.
    pub fn begin(&self, is_restored: bool, aliases: &[Alias], moves: &[(PathBuf, PathBuf)]) {
        if !is_restored {
            self.disks.iter().for_each(|tier| tier.clear_metadata());
        }
        if self.disks.len() > 1 || !is_restored {
            aliases.iter().for_each(|&alias| self.keep_alias(alias.name, Some(alias)));
            if !moves.is_empty() {
                self.keep_moves(moves);
            }
        }
    }

    fn wall(&self, at: Instant) -> i64 {
        let [after, before] = [at - self.epoch.0, self.epoch.0 - at].map(|it| it.as_nanos() as i64);
        self.epoch.1 + after - before
    }

    fn seen<T>(&self, value: T, wall: i64, is_trusted: bool) -> Seen<T> {
        let now = Instant::now();
        let age = u64::try_from(self.wall(now).saturating_sub(wall)).ok().map(Duration::from_nanos);
        match age.and_then(|age| now.checked_sub(age)) {
            Some(at) if is_trusted && self.is_lasting => Seen { value, at },
            at => Seen { value, at: at.unwrap_or(now) }.expired(),
        }
    }

    fn read<T: Fact>(&self, about: About) -> Option<(T, i64)> {
        let entry = self.tier.metadata_entry(about.key())?;
        Some((T::decode(&entry.value)?, entry.at))
    }

    fn write(&self, about: About, value: &impl Fact, at: i64) {
        self.tier.put_metadata(
            about.key(),
            Some(MetadataEntry { at, value: value.encode().into() }),
            self.is_lasting,
        );
    }

    /// Whether nothing is known to have changed in the folder since then.
    fn trusts(&self, folder: &Path, at: i64) -> bool {
        self.is_lasting
            && at > self.invalid_until.load(Relaxed)
            && [folder, &any_spelling(folder)].iter().all(|path| {
                self.tier
                    .metadata_entry(About::Invalidation(path).key())
                    .is_none_or(|invalidate| at > invalidate.at)
            })
    }

    /// An entry about `file`, or about what is in it. It may wait for the disk.
    pub(super) fn recall<T: Fact>(&self, about: About, file: &Attributes) -> Option<Seen<T>> {
        let ((stamp, value), at) = self.read::<(u64, T)>(about)?;
        let is_same = stamp == stamp_of(file);
        match about {
            About::Listing(folder) | About::Name(folder, _) => {
                Some(self.seen(value, at, is_same && self.trusts(folder, at)))
            }
            // An old ACL is a better guide in an outage than none.
            About::Answer(_, Question::Xattr(name)) if name == ACL => {
                Some(self.seen(value, at, is_same))
            }
            _ => is_same.then(|| self.seen(value, at, true)),
        }
    }

    pub(super) fn keep<T: Fact + Clone>(&self, about: About, file: &Attributes, seen: &Seen<T>) {
        self.write(about, &(stamp_of(file), seen.value.clone()), self.wall(seen.at));
    }

    pub(super) fn forget(&self, about: About) {
        self.tier.put_metadata(about.key(), None, true);
    }

    pub(super) fn recall_capacity(&self) -> Option<Seen<Capacity>> {
        self.read(About::Capacity).map(|(value, at)| self.seen(value, at, true))
    }

    pub(super) fn keep_capacity(&self, seen: &Seen<Capacity>) {
        let mut saved_at = self.capacity_saved.lock();
        if saved_at.is_none_or(|at| at.elapsed() >= CAPACITY_INTERVAL) {
            *saved_at = Some(seen.at);
            self.write(About::Capacity, &seen.value, self.wall(seen.at));
        }
    }

    fn devices(&self) -> Vec<(String, Profile)> {
        let saved: Vec<(String, Profile)> =
            self.read(About::Devices).map(|it| it.0).unwrap_or_default();
        saved.into_iter().filter(|(_, profile)| profile.is_sound()).collect()
    }

    /// Keeps what has been timed, if that differs much from what is kept. It may wait for the disk.
    pub(super) fn keep_devices(&self, devices: &[DeviceReport]) {
        let timed = devices.iter().filter(|it| it.basis == Basis::Timed);
        let (mut kept, mut is_news) = (self.devices(), false);
        for &DeviceReport { name, profile, .. } in timed {
            is_news |= !kept.iter().any(|it| it.0 == name && it.1.is_like(&profile));
            kept.retain(|it| it.0 != name);
            kept.insert(0, (name.into(), profile));
        }
        kept.truncate(MOST_DEVICES);
        if is_news {
            self.write(About::Devices, &kept, self.wall(Instant::now()));
        }
    }

    pub(super) fn guesses(&self) -> Option<Memory> {
        self.read(About::Guesses).map(|it| it.0)
    }

    pub(super) fn keep_guesses(&self, memory: &Memory) {
        self.write(About::Guesses, memory, self.wall(Instant::now()));
    }

    fn write_everywhere(&self, about: About, value: Option<&impl Fact>) {
        let at = self.wall(Instant::now());
        let entry = value.map(|value| MetadataEntry { at, value: value.encode().into() });
        self.disks.iter().for_each(|tier| tier.put_metadata(about.key(), entry.clone(), false));
    }

    pub(super) fn keep_alias(&self, Name(name): Name, alias: Option<Alias>) {
        self.write_everywhere(About::Alias(name), alias.as_ref());
    }

    pub(super) fn keep_moves(&self, moves: &[(PathBuf, PathBuf)]) {
        self.write_everywhere(About::Moves, Some(&moves.to_vec()));
    }

    /// Withdraws trust from a folder's entries so far.
    pub(super) fn invalidate(&self, folder: &Path) {
        if self.is_lasting {
            let entry = MetadataEntry { at: self.wall(Instant::now()), value: Arc::default() };
            self.tier.put_invalidation(About::Invalidation(&any_spelling(folder)).key(), entry);
            *self.capacity_saved.lock() = None;
        }
    }

    /// Runs `read` where it may wait for the SSD, and then `done`. A slow SSD is not waited for, and
    /// hardly at all unless the entry may spare the origin, or that `is_away`.
    pub(super) fn consult(
        self: &Arc<Self>,
        is_away: bool,
        read: impl FnOnce(&Self) + Send + 'static,
        done: impl FnOnce() + Send + 'static,
    ) {
        if self.overdue.load(Relaxed) > 0 {
            return done();
        }
        let is_vital = self.is_lasting || is_away;
        let ((done, late), saved) = (TakeOnce::pair(done), Arc::clone(self));
        let alarm = self.timer.after(PATIENCE[usize::from(!is_vital)], move || {
            if let Some(done) = late.take() {
                saved.overdue.fetch_add(is_vital.into(), Relaxed);
                done();
            }
        });
        self.readers.run_with(self, move |saved| {
            read(saved);
            saved.timer.cancel(alarm);
            match done.take() {
                Some(done) => done(),
                None => drop(saved.overdue.fetch_sub(is_vital.into(), Relaxed)),
            }
        });
    }

    /// Writes the entry on the origin itself. One that `withdraws` trust must not be lost.
    pub(super) fn keep_origin(
        &self,
        (path, identity): (&Path, Identity),
        (root, is_trusted): (Seen<Attributes>, bool),
        withdraws: bool,
    ) {
        let invalid_until =
            if self.is_lasting { self.invalid_until.load(Relaxed) } else { i64::MAX };
        let path = path.as_os_str().as_bytes().into();
        let value = OriginEntry { path, identity, root: root.value.into(), invalid_until };
        let at = if is_trusted && self.is_lasting { self.wall(root.at) } else { 0 };
        let is_news = || {
            let old = self.read::<OriginEntry>(About::Origin);
            old.is_some_and(|(old, _)| old.invalid_until != invalid_until)
        };
        if withdraws && (self.tier.has_unsaved_invalidations() || is_news()) {
            let entry = MetadataEntry { at, value: value.encode().into() };
            self.tier.put_invalidation(About::Origin.key(), entry);
        } else {
            self.write(About::Origin, &value, at);
        }
    }

    /// Withdraws trust from all entries so far. Returns whether they had any, and then the entry on the
    /// origin has to be written again.
    pub(super) fn invalidate_all(&self) -> bool {
        if self.is_lasting {
            self.invalid_until.store(self.wall(Instant::now()), Relaxed);
            self.invalidate(Path::new(""));
        }
        self.is_lasting
    }
}
