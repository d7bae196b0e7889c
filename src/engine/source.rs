//! One version of one open file, and the descriptor that its pages are fetched through.
//! All handles of that version share it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use crossbeam::atomic::AtomicCell;
use parking_lot::{Mutex, MutexGuard};

use super::browse::Entry;
use super::inquiry::Inquiry;
use super::samples::Samples;
use super::{Hint, Shared};
use crate::catalog::{Change, Inode, Seen, tag_of, title_of};
use crate::error::{Error, Result};
use crate::origin::{Attributes, Location, OriginFile, Place, Stamp};
use crate::policy::Title;
use crate::policy::network::Tag;
use crate::policy::ssd::Edition;

/// An append moves the mtime before the size, and so looks like an overwrite for a moment.
const SECOND_LOOKS: [Duration; 3] =
    [Duration::from_millis(2), Duration::from_millis(10), Duration::from_millis(50)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Steady,
    /// It has been appended to. The title is its start, and the rest is read past the cache.
    Grown,
    /// It is being written through the mount, and all of it is read past the cache.
    Written,
    /// It has been overwritten behind the mount.
    Gone,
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
    inquiry: Inquiry,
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
        let (accepted, inquiry) = (file.attributes, Inquiry::needless());
        Self {
            inode: file.inode,
            generation: file.generation,
            title: title_of(&edition),
            edition,
            tag: tag_of(&location.path, &file.attributes),
            location,
            samples: Mutex::default(),
            is_lent: AtomicCell::new(false),
            played: AtomicU64::new(0),
            repairing: Default::default(),
            phase: AtomicCell::new(Phase::Steady),
            state: Mutex::new(State { accepted, file: None, place: Some(place), inquiry }),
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

    /// Nothing follows [`Phase::Written`] or [`Phase::Gone`].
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
        if self.phase() == Phase::Gone {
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
        let (mut state, mounting) = (self.state.lock(), file.mounting());
        let old = state.file.replace(file);
        if old.as_ref().is_none_or(|old| old.mounting() != mounting) {
            // One that is stuck on the old share would hold up every fetch.
            state.inquiry = Inquiry::needless();
        }
        drop(state);
        if old.is_none() {
            shared.descriptors.count(self);
        }
    }

    pub fn take_file(&self) -> Option<Arc<OriginFile>> {
        self.state.lock().file.take()
    }

    /// Whether it could be opened again by its name.
    pub fn has_name(&self) -> bool {
        self.attributes().links > 0
    }

    /// The inquiry for a fetch that starts now. A file system on a block device needs none.
    pub fn inquiry(&self, shared: &Shared, file: &Arc<OriginFile>) -> Inquiry {
        let mut state = self.state.lock();
        if file.is_remote(state.accepted.id) && !state.inquiry.is_running() {
            state.inquiry = Inquiry::start(&shared.checks, Arc::clone(file));
        }
        state.inquiry.clone()
    }

    /// Whether bytes that were read before this stamp was taken are of this version.
    pub fn vouches_for(&self, stamp: Stamp) -> bool {
        matches!(self.phase(), Phase::Steady | Phase::Grown) && self.attributes().stamp() == stamp
    }

    /// Takes in what has become of the file. Blocks on the origin.
    pub fn catch_up(self: &Arc<Self>, shared: &Shared) -> Result<()> {
        self.repair(shared, Obstacle::NewStamp(Instant::now())).map(drop)
    }

    /// Clears the obstacle and returns the descriptor to go on with, or finds that this version
    /// is gone. Blocks on the origin.
    pub fn repair(
        self: &Arc<Self>,
        shared: &Shared,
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
                match self.judge(shared, &file, file.place()) {
                    Err(error) if error.is_outage() || error == Error::Origin(libc::ESTALE) => {
                        self.reopen(shared)?
                    }
                    judged => judged.map(|()| file)?,
                }
            }
            // Another fetch got here first.
            (_, Some(file)) => return Ok(file),
        };
        *checked = Some(at);
        Ok(file)
    }

    fn reopen(self: &Arc<Self>, shared: &Shared) -> Result<Arc<OriginFile>> {
        let (held, location) = shared.locate(self.inode)?;
        let is_it = location.attributes.id == self.attributes().id && held.attributes()?.is_file();
        let file = Arc::new(is_it.then(|| OriginFile::open(&held)).ok_or(Error::Stale)??);
        let place = shared.names.lock().catalog.nodes.place(self.inode)?;
        self.judge(shared, &file, Some(place))?;
        self.set_file(shared, Arc::clone(&file));
        Ok(file)
    }

    fn judge(&self, shared: &Shared, file: &OriginFile, place: Option<Place>) -> Result<()> {
        let (old, at) = (self.attributes(), Instant::now());
        let mut new = file.held().attributes_from_server()?;
        for pause in SECOND_LOOKS {
            if new.size == old.size && new.mtime > old.mtime && self.phase() != Phase::Written {
                std::thread::sleep(pause);
                new = file.held().attributes_from_server()?;
            }
        }
        // A move accounts for one change of the ctime, and not for those after it.
        let moved = self.state.lock().place != place;
        if self.phase() != Phase::Written && Change::between(&old, &new, moved) == Change::Content {
            let is_same_file = !old.is_succeeded_by(&new) && old.rights() == new.rights();
            let samples = self.samples.lock().clone();
            // A cloud mount sets the mtime some time after a write. Until something has been read,
            // any version that is long enough is as good as the one that was opened.
            let is_unread =
                samples.is_empty() && shared.names.lock().files.in_use(self.inode).count() <= 1;
            let is_long_enough = new.size > old.size || new.size == old.size && is_unread;
            let has_grown =
                is_same_file && is_long_enough && !self.is_lent.load() && samples.are_in(file)?;
            // With no samples nothing vouches for what is cached, and holes may have been filled.
            let had_holes = old.blocks > 0 && old.blocks.saturating_mul(512) < old.size / 8 * 7;
            if has_grown && (samples.is_empty() || had_holes) {
                shared.purge(&self.edition);
            }
            self.enter(if has_grown { Phase::Grown } else { Phase::Gone });
        }
        let is_gone = self.phase() == Phase::Gone;
        // The node is gone if the last handle closed while read-ahead was in flight.
        let _ = shared.with_names(|names| {
            let is_read = names.files.in_use(self.inode).any(|(it, _)| std::ptr::eq(&**it, self));
            let (nodes, is_gone) = (&mut names.catalog.nodes, is_gone && is_read);
            if nodes.get(self.inode)?.attributes.value.id == new.id {
                nodes.update(self.inode, Seen { value: new, at }, moved)?;
            }
            let node = nodes.get_mut(self.inode)?;
            if is_gone && node.generation == self.generation {
                node.renew();
            }
            is_gone.then(|| (shared.hints)(Hint::Name(node.parent, node.name.to_os_string())));
            Ok::<_, Error>(())
        });
        if is_gone {
            return Err(Error::Stale);
        }
        self.accept(new, place);
        Ok(())
    }
}
