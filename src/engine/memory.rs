//! What the cache directory remembers of the origin's names: writing notes, and deciding how far
//! to trust those that are read back. Any note is good enough for an outage.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::{Names, Shared};
use crate::catalog::stored::{ALIASES, About, Fact, OriginEntry};
use crate::catalog::{Alias, Inode, Seen, folded, stamp_of};
use crate::origin::{ACL, Attributes, Capacity, Identity, Question};
use crate::policy::ssd::Name;
use crate::ssd::{Array, MetadataEntry, Tier};
use crate::threads::{Prize, Workers};

/// How long a caller waits for a note that may spare the origin, and for one that cannot.
const PATIENCE: [Duration; 2] = [Duration::from_secs(2), Duration::from_millis(50)];
/// Free space changes all the time, and each note of it costs a commit.
const CAPACITY_INTERVAL: Duration = Duration::from_secs(600);

pub(super) struct Memory {
    tier: Arc<Tier>,
    /// Each has the aliases and the moves, without which its renamed titles could not be found.
    disks: Array,
    /// Whether notes are trusted, and so must be withdrawn when something changes.
    is_lasting: bool,
    /// One instant on both clocks. A step of the wall clock must not reorder notes.
    epoch: (Instant, i64),
    invalid_until: AtomicI64,
    capacity_noted: Mutex<Option<Instant>>,
    readers: Workers,
    /// Reads of notes that their callers have given up on.
    overdue: AtomicUsize,
}

/// What a start needs.
#[derive(Default)]
pub(super) struct Remembered {
    pub identity: Identity,
    pub root: Option<Seen<Attributes>>,
    pub aliases: Vec<Alias>,
    pub moves: Vec<(PathBuf, PathBuf)>,
}

/// A folder has notes under each spelling of its path, and a doubt covers them all. Earlier releases
/// put it under the path itself.
fn any_spelling(folder: &Path) -> PathBuf {
    OsString::from_vec(folded(folder)).into()
}

impl Memory {
    /// `None` if there is no disk.
    pub fn open(ssd: &Array, origin: &Path, is_lasting: bool) -> Option<(Self, Remembered)> {
        let mut aliases = Vec::from_iter(ssd.iter().flat_map(|tier| tier.metadata_group(ALIASES)));
        aliases.sort_by_key(|row| row.at);
        let aliases = aliases.iter().filter_map(|row| Alias::decode(&row.value));
        let aliases = FxHashMap::from_iter(aliases.map(|alias| (alias.name, alias)));
        let moves = ssd
            .iter()
            .filter_map(|it| it.metadata_entry(About::Moves.key()))
            .max_by_key(|it| it.at);
        let tier = ssd.metadata_disk(About::Origin.key())?;
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64;
        let memory = Self {
            tier,
            disks: ssd.clone(),
            is_lasting,
            epoch: (Instant::now(), wall),
            invalid_until: AtomicI64::new(wall),
            capacity_noted: Mutex::default(),
            readers: Workers::new("ssd-notes", 2),
            overdue: AtomicUsize::new(0),
        };
        let tier = &memory.tier;
        let mut remembered = Remembered::default();
        match memory.read::<OriginEntry>(About::Origin) {
            Some((row, at)) if row.path == origin.as_os_str().as_bytes() => {
                if !tier.has_unsaved_invalidations() {
                    memory.invalid_until.fetch_min(row.invalid_until, Relaxed);
                }
                let is_trusted = memory.trusts(Path::new(""), at);
                remembered.root = Some(memory.seen(row.root.into(), at, is_trusted));
                remembered.identity = row.identity;
            }
            Some((row, _)) => {
                remembered.identity = row.identity.elsewhere();
                return Some((memory, remembered));
            }
            None if ssd.ask(|it, _| it.stored_names().next().is_none()).all(|it| it) => {}
            // The notes were lost, so inode numbers may have changed since the titles were stored.
            None => remembered.identity = Identity::default().elsewhere(),
        }
        remembered.moves = moves.and_then(|row| Fact::decode(&row.value)).unwrap_or_default();
        for alias in aliases.into_values() {
            if ssd.holds(&alias.cached_as) {
                remembered.aliases.push(alias);
            } else {
                memory.keep_alias(alias.name, None);
            }
        }
        Some((memory, remembered))
    }

    /// Gives these to each disk, which writes only what it lacks. Unless the origin `is_remembered`, any notes are of
    /// another, and go first.
    pub fn begin(&self, is_remembered: bool, aliases: &[Alias], moves: &[(PathBuf, PathBuf)]) {
        if !is_remembered {
            self.disks.iter().for_each(|tier| tier.clear_metadata());
        }
        if self.disks.len() > 1 || !is_remembered {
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
        let row = self.tier.metadata_entry(about.key())?;
        Some((T::decode(&row.value)?, row.at))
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

    /// A note about `file`, or about what is in it. It may wait for the disk.
    pub fn recall<T: Fact>(&self, about: About, file: &Attributes) -> Option<Seen<T>> {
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

    pub fn keep<T: Fact + Clone>(&self, about: About, file: &Attributes, seen: &Seen<T>) {
        self.write(about, &(stamp_of(file), seen.value.clone()), self.wall(seen.at));
    }

    pub fn forget(&self, about: About) {
        self.tier.put_metadata(about.key(), None, true);
    }

    pub fn recall_capacity(&self) -> Option<Seen<Capacity>> {
        self.read(About::Capacity).map(|(value, at)| self.seen(value, at, true))
    }

    pub fn keep_capacity(&self, seen: &Seen<Capacity>) {
        let mut noted = self.capacity_noted.lock();
        if noted.is_none_or(|at| at.elapsed() >= CAPACITY_INTERVAL) {
            *noted = Some(seen.at);
            self.write(About::Capacity, &seen.value, self.wall(seen.at));
        }
    }

    fn write_everywhere(&self, about: About, value: Option<&impl Fact>) {
        let at = self.wall(Instant::now());
        let row = value.map(|value| MetadataEntry { at, value: value.encode().into() });
        self.disks.iter().for_each(|tier| tier.put_metadata(about.key(), row.clone(), false));
    }

    pub fn keep_alias(&self, Name(name): Name, alias: Option<Alias>) {
        self.write_everywhere(About::Alias(name), alias.as_ref());
    }

    pub fn keep_moves(&self, moves: &[(PathBuf, PathBuf)]) {
        self.write_everywhere(About::Moves, Some(&moves.to_vec()));
    }

    /// Withdraws trust from a folder's notes so far.
    pub fn invalidate(&self, folder: &Path) {
        if self.is_lasting {
            let row = MetadataEntry { at: self.wall(Instant::now()), value: Arc::default() };
            self.tier.put_invalidation(About::Invalidation(&any_spelling(folder)).key(), row);
            *self.capacity_noted.lock() = None;
        }
    }
}

impl Shared {
    /// Runs `read` where it may wait for the SSD, and then `done`. A slow SSD is not waited for.
    pub(super) fn recall(
        self: &Arc<Self>,
        read: impl FnOnce(&Self, &Memory) + Send + 'static,
        done: impl FnOnce(&Arc<Self>) + Send + 'static,
    ) {
        let Some(memory) = self.memory.as_ref().filter(|it| it.overdue.load(Relaxed) == 0) else {
            return done(self);
        };
        let is_vital = memory.is_lasting || self.presence.lock().away.is_some();
        let ((done, late), shared) = (Prize::pair(done), Arc::clone(self));
        let alarm = self.timer.after(PATIENCE[usize::from(!is_vital)], move || {
            if let (Some(done), Some(memory)) = (late.take(), &shared.memory) {
                memory.overdue.fetch_add(is_vital.into(), Relaxed);
                done(&shared);
            }
        });
        let shared = Arc::clone(self);
        memory.readers.run(move || {
            let Some(memory) = &shared.memory else { return };
            read(&shared, memory);
            shared.timer.cancel(alarm);
            match done.take() {
                Some(done) => done(&shared),
                None => drop(memory.overdue.fetch_sub(is_vital.into(), Relaxed)),
            }
        });
    }

    /// Writes the note on the origin itself. One that `withdraws` trust must not be lost.
    pub(super) fn remember_origin(&self, names: &Names, withdraws: bool) {
        let (Some(memory), Ok(root)) = (&self.memory, names.catalog.nodes.get(Inode::ROOT)) else {
            return;
        };
        let invalid_until =
            if memory.is_lasting { memory.invalid_until.load(Relaxed) } else { i64::MAX };
        let (path, identity) = (self.origin.as_os_str().as_bytes().into(), names.identity.clone());
        let value =
            OriginEntry { path, identity, root: root.attributes.value.into(), invalid_until };
        let is_trusted =
            names.catalog.is_trusted(root, &root.attributes) && !names.catalog.is_barren;
        let at = if is_trusted && memory.is_lasting { memory.wall(root.attributes.at) } else { 0 };
        let is_news = || {
            memory
                .read::<OriginEntry>(About::Origin)
                .is_some_and(|(old, _)| old.invalid_until != invalid_until)
        };
        if withdraws && (memory.tier.has_unsaved_invalidations() || is_news()) {
            memory.tier.put_invalidation(
                About::Origin.key(),
                MetadataEntry { at, value: value.encode().into() },
            );
        } else {
            memory.write(About::Origin, &value, at);
        }
    }

    /// Anything may have changed.
    pub(super) fn invalidate_all(&self, names: &mut Names) {
        names.catalog.nodes.changes.add_all();
        if let Some(memory) = self.memory.as_ref().filter(|memory| memory.is_lasting) {
            memory.invalid_until.store(memory.wall(Instant::now()), Relaxed);
            memory.invalidate(Path::new(""));
            self.remember_origin(names, false);
        }
    }
}
