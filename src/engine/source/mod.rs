//! One version of one open file, and the descriptor that its pages are fetched through.
//! All handles of that version share it.

mod judge;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use crossbeam::atomic::AtomicCell;
use parking_lot::{Mutex, MutexGuard};

use super::Shared;
use super::browse::Entry;
use super::samples::Samples;
use crate::catalog::{Inode, tag_of, title_of};
use crate::error::{Error, Result};
use crate::origin::{Attributes, Location, OriginFile, Place, Stamp};
use crate::policy::Title;
use crate::policy::network::Tag;
use crate::policy::ssd::Edition;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Steady,
    /// It has been appended to. The title is its start, and the rest is read past the cache.
    Grown,
    /// It is being written through the mount, and all of it is read past the cache.
    Written,
    /// It has been overwritten behind the mount.
    Gone,
    /// It changed before anything had been read, and its handles have moved on to the new version.
    Superseded,
}

impl Phase {
    /// Whether a read that was under way when this began has to be made again.
    pub fn restarts_reads(self) -> bool {
        matches!(self, Self::Written | Self::Superseded)
    }
}

pub(super) struct Source {
    pub inode: Inode,
    pub generation: u64,
    pub title: Title,
    pub edition: Edition,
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
    pub fn new(file: &Entry, edition: Edition, location: Location, place: Place) -> Self {
        Self {
            inode: file.inode,
            generation: file.generation,
            title: title_of(&edition),
            edition,
            tag: tag_of(&location.path, &file.attributes),
            location,
            samples: Mutex::default(),
            is_lent: AtomicCell::new(false),
            owns_cache_above: AtomicCell::new(false),
            played: AtomicU64::new(0),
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

    /// Only [`Phase::Steady`] and [`Phase::Grown`] are ever left.
    pub fn enter(&self, phase: Phase) {
        let _ = self
            .phase
            .fetch_update(|now| matches!(now, Phase::Steady | Phase::Grown).then_some(phase));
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
        if let (Ok(None), Some(file)) = (heir.file(), file) {
            heir.set_file(shared, file);
        }
        let samples = self.samples.lock().clone();
        let samples = if self.phase() == Phase::Written { samples.outdated() } else { samples };
        heir.samples.lock().inherit(samples);
    }

    /// Sets [`Source::is_lent`], unless the file has changed since the loan was asked for.
    pub fn lend(&self) -> bool {
        let _no_giving_way = self.samples.lock();
        let is_steady = self.phase() == Phase::Steady;
        self.is_lent.fetch_or(is_steady);
        is_steady
    }

    pub fn take_file(&self) -> Option<Arc<OriginFile>> {
        self.state.lock().file.take()
    }

    /// Whether it could be opened again by its name.
    pub fn has_name(&self) -> bool {
        self.attributes().links > 0
    }

    /// Whether bytes that were read before this stamp was taken are of this version.
    pub fn vouches_for(&self, stamp: Stamp) -> bool {
        matches!(self.phase(), Phase::Steady | Phase::Grown) && self.attributes().stamp() == stamp
    }

    /// Takes in what has become of the file. Blocks on the origin.
    pub fn catch_up(self: &Arc<Self>, shared: &Arc<Shared>) -> Result<()> {
        self.repair(shared, Obstacle::NewStamp(Instant::now())).map(drop)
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
        let file = match (obstacle, self.live_file(shared)?) {
            (_, None) => self.reopen(shared)?,
            (Obstacle::Outage(error), Some(file)) => match self.reopen(shared) {
                // It has lost its name, so the descriptor is all that there is.
                Err(Error::Stale) if error.is_outage() => {
                    return self.live_file(shared)?.and(Some(file)).ok_or(Error::Stale);
                }
                reopened => reopened?,
            },
            (Obstacle::DirectIoRefused, Some(file)) if file.is_direct() => {
                let file = Arc::new(OriginFile::open_buffered(file.held())?);
                self.set_file(shared, Arc::clone(&file));
                return Ok(file);
            }
            (Obstacle::NewStamp(seen), Some(file)) if *checked < Some(seen) => {
                match self.judge(shared, Arc::clone(&file), file.place()) {
                    Err(error) if error.is_outage() || error == Error::Origin(libc::ESTALE) => {
                        self.reopen(shared)?
                    }
                    judged => judged?,
                }
            }
            // Another fetch got here first.
            (_, Some(file)) => return Ok(file),
        };
        *checked = Some(at);
        Ok(file)
    }

    fn reopen(self: &Arc<Self>, shared: &Arc<Shared>) -> Result<Arc<OriginFile>> {
        let (held, location) = shared.locate(self.inode)?;
        let is_it = location.attributes.id == self.attributes().id && held.attributes()?.is_file();
        let file = Arc::new(is_it.then(|| OriginFile::open(&held)).ok_or(Error::Stale)??);
        let place = shared.names.lock().catalog.nodes.place(self.inode)?;
        self.judge(shared, file, Some(place))
    }
}
