//! One version of one open file, and the descriptor that its pages are fetched through.
//! All handles of that version share it.

mod identify;
mod judge;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use crossbeam::atomic::AtomicCell;
use parking_lot::{Mutex, MutexGuard};

use self::identify::{Finding, Identifier};
use super::Shared;
use super::browse::Entry;
use super::first_byte::FirstByte;
use super::samples::Samples;
use crate::catalog::{Inode, Seen, is_lasting, tag_of, title_of};
use crate::error::{Error, Result};
use crate::fs::Stability;
use crate::origin::{Attributes, Location, OriginFile, Place, Stamp};
use crate::policy::Title;
use crate::policy::network::Tag;
use crate::policy::ssd::CacheKey;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Steady,
    /// It has been appended to. The title is its start, and the rest is read past the cache.
    Grown,
    /// It is being written through the mount, and all of it is read past the cache.
    Written,
    /// It keeps changing behind the mount, and all of it is read past the cache.
    Changing,
    /// It has changed while the kernel was reading the SSD's copy, which cannot follow.
    Gone,
    /// Its handles have moved on to a later version.
    Superseded,
}

impl Phase {
    /// Whether its title is read through the cache.
    pub fn is_cached(self) -> bool {
        matches!(self, Self::Steady | Self::Grown)
    }

    pub fn is_direct(self) -> bool {
        matches!(self, Self::Written | Self::Changing)
    }

    /// Whether a read that was under way when this began has to be made again.
    pub fn restarts_reads(self) -> bool {
        self.is_direct() || self == Self::Superseded
    }
}

/// What the origin's word on a source's pages is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    /// They are of the version that its edition names.
    Confirmed,
    /// They are right for its handles, and are neither stored nor shared.
    Private,
    /// The same, and the origin can no longer describe the file.
    Detached,
}

pub(super) struct Source {
    pub inode: Inode,
    pub generation: u64,
    pub title: Title,
    pub cache_key: CacheKey,
    pub tag: Tag,
    /// Where it was when it was opened.
    pub location: Location,
    pub samples: Mutex<Samples>,
    /// The kernel reads the SSD's copy itself, and so cannot follow the file as it grows.
    pub is_lent: AtomicCell<bool>,
    /// The cache above has dropped what it had of the file, and has had only these bytes since.
    pub owns_cache_above: AtomicCell<bool>,
    /// The bytes that have been read in sequence.
    pub played: AtomicU64,
    pub standing: AtomicCell<Standing>,
    pub stability: Mutex<Stability>,
    /// When the origin was last asked about it.
    pub checked_at: AtomicCell<Instant>,
    pub is_being_checked: AtomicCell<bool>,
    /// See [`may_be_arriving`](crate::fs::may_be_arriving).
    pub may_be_arriving: bool,
    /// The cache above may hold zeros that were only standing in for bytes to come.
    pub has_blanks: AtomicCell<bool>,
    /// How many writes inotify has told of that have yet to be judged. Its stamp may not show them.
    pub writes_heard: AtomicCell<u64>,
    pub first_byte: FirstByte,
    /// When its descriptor was last found to read the file that has its name.
    compared_at: AtomicCell<Option<Instant>>,
    /// See [`Source::repairing`].
    repairing: [Mutex<Option<Instant>>; 8],
    phase: AtomicCell<Phase>,
    state: Mutex<State>,
}

struct State {
    /// The latest attributes under which the bytes are known to be the same.
    accepted: Attributes,
    /// `None` until the first miss, where the open did not need the origin.
    file: Option<Arc<OriginFile>>,
    place: Option<Place>,
}

/// What stands in the way of a fetch.
#[derive(Clone, Copy, Debug)]
pub(super) enum Obstacle {
    NotOpen,
    DirectIoRefused,
    /// Seen after a read that had ended by then.
    NewStamp(Instant),
    /// The descriptor gave this error, and may be of a share that has gone.
    Outage(Error),
}

impl Source {
    /// `checked_at` is when the origin gave the attributes.
    pub fn new(
        (file, checked_at): (&Entry, Instant),
        (cache_key, standing): (CacheKey, Standing),
        (location, place): (Location, Place),
        may_be_arriving: bool,
    ) -> Self {
        Self {
            inode: file.inode,
            generation: file.generation,
            title: title_of(&cache_key),
            cache_key,
            tag: tag_of(&location.path, &file.attributes),
            location,
            samples: Mutex::default(),
            is_lent: AtomicCell::new(false),
            owns_cache_above: AtomicCell::new(false),
            played: AtomicU64::new(0),
            standing: AtomicCell::new(standing),
            stability: Mutex::default(),
            checked_at: AtomicCell::new(checked_at),
            is_being_checked: AtomicCell::new(false),
            may_be_arriving,
            has_blanks: AtomicCell::new(false),
            writes_heard: AtomicCell::new(0),
            first_byte: FirstByte::default(),
            compared_at: AtomicCell::new(None),
            repairing: Default::default(),
            phase: AtomicCell::new(Phase::Steady),
            state: Mutex::new(State { accepted: file.attributes, file: None, place: Some(place) }),
        }
    }

    /// Held across origin calls, by pool threads alone. It holds when the version was last found to
    /// stand. Each mounting has its own, since a call on the last one may never return.
    pub fn repairing(&self, shared: &Shared) -> MutexGuard<'_, Option<Instant>> {
        self.repairing[shared.tree.root.mounting() as usize % self.repairing.len()].lock()
    }

    pub fn phase(&self) -> Phase {
        self.phase.load()
    }

    /// Returns false if it is in a phase that is never left.
    pub fn enter(&self, phase: Phase) -> bool {
        let may_leave = |now: Phase| now.is_cached() || now == Phase::Changing;
        self.phase.fetch_update(|now| may_leave(now).then_some(phase)).is_ok()
    }

    /// Whether its pages may go to the SSD and to peers, and come from them.
    pub fn is_shareable(&self) -> bool {
        self.phase() == Phase::Steady
            && self.standing.load() == Standing::Confirmed
            && !self.was_written()
    }

    pub fn was_written(&self) -> bool {
        self.writes_heard.load() > 0
    }

    fn place(&self) -> Option<Place> {
        self.state.lock().place.clone()
    }

    pub fn attributes(&self) -> Attributes {
        self.state.lock().accepted
    }

    /// Its bytes are the same under these attributes, and it is now in that place.
    pub fn accept(&self, attributes: Attributes, place: Option<Place>) {
        let mut state = self.state.lock();
        (state.accepted, state.place) = (attributes, place);
    }

    pub fn file(&self) -> Result<Option<Arc<OriginFile>>> {
        if matches!(self.phase(), Phase::Gone | Phase::Superseded) {
            Err(Error::Stale)
        } else {
            Ok(self.state.lock().file.clone())
        }
    }

    /// Its descriptor, unless that is of an earlier mounting.
    pub fn live_file(&self, shared: &Shared) -> Result<Option<Arc<OriginFile>>> {
        Ok(self.file()?.filter(|file| file.mounting() == shared.tree.root.mounting()))
    }

    pub fn set_file(self: &Arc<Self>, shared: &Shared, file: Arc<OriginFile>) {
        let old = self.state.lock().file.replace(file);
        if old.is_none() {
            shared.descriptors.count(self);
        }
    }

    /// Gives the source of a later state of the file its descriptor, and what it knows of the bytes.
    pub fn bequeath(&self, shared: &Shared, heir: &Arc<Self>) {
        let file = self.state.lock().file.clone().filter(|_| self.phase() != Phase::Gone);
        // A descriptor of rclone's goes on with the size that the file had when it was opened.
        let is_outdated = |it: &Arc<OriginFile>| {
            self.phase() == Phase::Written && it.filesystem.reads_by_path() && !it.is_adrift()
        };
        if let (Ok(None), Some(file)) = (heir.file(), file.filter(|it| !is_outdated(it))) {
            heir.set_file(shared, file);
        }
        if self.phase() == Phase::Superseded {
            let stability = *self.stability.lock();
            *heir.stability.lock() = stability;
        }
        let samples = self.samples.lock().clone();
        let samples = if self.phase() == Phase::Written { samples.outdated() } else { samples };
        heir.samples.lock().inherit(samples);
    }

    /// Sets [`Source::is_lent`], unless the file has changed since the loan was asked for.
    pub fn lend(&self) -> bool {
        let _no_giving_way = self.samples.lock();
        let is_steady = self.is_shareable();
        self.is_lent.fetch_or(is_steady);
        is_steady
    }

    pub fn take_file(&self) -> Option<Arc<OriginFile>> {
        self.state.lock().file.take()
    }

    /// Whether it could be opened again by its name.
    pub fn has_name(&self) -> bool {
        self.attributes().links > 0 && self.standing.load() == Standing::Confirmed
    }

    /// Whether bytes that were read before this stamp was taken are of this version.
    pub fn vouches_for(&self, stamp: Stamp) -> bool {
        self.phase().is_cached()
            && self.standing.load() != Standing::Detached
            && self.attributes().stamp() == stamp
            && !self.was_written()
    }

    /// On some origins only a descriptor can tell whether a file was changed or replaced. A long ttl
    /// asks for the origin to be left alone.
    pub fn lacks_descriptor(&self, shared: &Shared) -> bool {
        self.attributes().filesystem.goes_by_path()
            && !is_lasting(shared.config.ttl)
            && self.phase() == Phase::Steady
            && matches!(self.file(), Ok(None))
    }

    /// Takes in what has become of the file. Blocks on the origin.
    pub fn catch_up(self: &Arc<Self>, shared: &Arc<Shared>) -> Result<()> {
        let file = self.repair(shared, Obstacle::NewStamp(Instant::now()))?;
        if self.standing.load() == Standing::Detached {
            self.measure(shared, &file)
        } else {
            Ok(())
        }
    }

    /// The same, but a file that is served from the cache is not opened to see that it is as it was.
    pub fn revalidate(self: &Arc<Self>, shared: &Arc<Shared>) -> Result<()> {
        // A cloud mount has no file to read until a writer has closed it.
        let may_open = self.lacks_descriptor(shared) && !shared.names.lock().may_write(self.inode);
        if self.file()?.is_none() && !may_open {
            let at = Instant::now();
            let found =
                shared.locate(self.inode).and_then(|(held, _)| held.attributes_from_server());
            if let Some(value) = found.ok().filter(|it| self.vouches_for(it.stamp())) {
                self.checked_at.store(at);
                return shared.with_names(|names| {
                    names.catalog.nodes.accept(self.inode, Seen { value, at })
                });
            } else if let Err(error) = found
                && error.is_outage()
            {
                return Err(error);
            }
        }
        self.catch_up(shared)
    }

    /// Clears the obstacle and returns the descriptor to go on with, or finds that this version
    /// is gone. Blocks on the origin.
    pub fn repair(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        obstacle: Obstacle,
    ) -> Result<Arc<OriginFile>> {
        let mut checked = self.repairing(shared);
        let at = Instant::now();
        let (identifier, is_detached) =
            (Identifier::new(shared, self), self.standing.load() == Standing::Detached);
        let finding = match (obstacle, self.live_file(shared)?) {
            (Obstacle::DirectIoRefused, Some(file)) if file.is_direct() && !is_detached => {
                let buffered = match self.phase() {
                    Phase::Written => OriginFile::open_buffered(file.held()),
                    _ => file.without_direct_io(),
                };
                let file = match buffered {
                    // SMB does not open a file again that is to be deleted at its close.
                    Err(Error::Origin(libc::ENOENT | libc::ESTALE)) => return Ok(file),
                    opened => Arc::new(opened?),
                };
                self.set_file(shared, Arc::clone(&file));
                return Ok(file);
            }
            (Obstacle::Outage(Error::Origin(libc::ESTALE)), _) | (_, None) if is_detached => {
                return Err(Error::Stale);
            }
            (Obstacle::NewStamp(seen), Some(_)) if is_detached && *checked < Some(seen) => {
                Finding::Detached
            }
            (_, Some(file)) if is_detached => return Ok(file),
            (_, None) => identifier.by_name()?,
            (Obstacle::Outage(error), Some(file)) => identifier.after_failure(file, error)?,
            (Obstacle::NewStamp(seen), Some(file)) if *checked < Some(seen) => {
                match identifier.by_descriptor(file) {
                    Err(error) if error.is_outage() => identifier.by_name()?,
                    found => found?,
                }
            }
            // Another fetch got here first.
            (_, Some(file)) => return Ok(file),
        };
        let file = self.judge(shared, finding, at)?;
        *checked = Some(at);
        self.checked_at.store(at);
        Ok(file)
    }
}
