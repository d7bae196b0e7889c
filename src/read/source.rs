//! One version of one open file, and the descriptor that its pages are fetched through.
//! All handles of that version share it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use crossbeam::atomic::AtomicCell;
use parking_lot::{Mutex, MutexGuard};

use super::first_byte::FirstByte;
use super::samples::Samples;
use crate::catalog::{Inode, tag_of, title_of};
use crate::error::{Error, Result};
use crate::origin::{Attributes, DescriptorHolder, Location, Origin, OriginFile, Place, Stamp};
use crate::policy::anticipate::PlayedBytes;
use crate::policy::change::{Phase, Stability};
use crate::policy::dispatch::{Address, Device, FileSerial};
use crate::policy::network::Tag;
use crate::policy::ssd::CacheKey;
use crate::policy::{Moment, Title};

/// That of a source which no handle reads. No file has it.
const NO_INODE: Inode = Inode(0);

static NEXT_SERIAL: AtomicU64 = AtomicU64::new(1);

/// An open file or folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(pub u64);

pub(crate) type Reply = Box<dyn FnOnce(Result<&[&[u8]]>) + Send>;

/// What the origin's word on a source's pages is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// They are of the version that its cache key names.
    Confirmed,
    /// They are right for its handles, and are neither stored nor shared.
    Private,
    /// The same, and the origin can no longer describe the file.
    Detached,
}

/// What stands in the way of a fetch.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Obstacle {
    NotOpen,
    DirectIoRefused,
    /// Seen after a read that had ended by then.
    NewStamp(Instant),
    /// The descriptor gave this error, and may be of a share that has gone.
    Outage(Error),
}

/// Whoever has opened a source, and knows what has become of its file. No lock is held in a call, and
/// the first three may block on the origin.
pub(crate) trait Owner: Send + Sync {
    /// Clears the obstacle and returns the descriptor to go on with, or finds that this version is gone.
    fn repair(&self, source: &Arc<Source>, obstacle: Obstacle) -> Result<Arc<OriginFile>>;

    /// Fails if these bytes, which were read under another stamp, are of another file.
    fn check_bytes(&self, _: &Source, _: &OriginFile, _offset: u64, _: &[u8]) -> Result<()> {
        Ok(())
    }

    /// The outage, if one lies behind an error that seems to be this file's alone.
    fn explain(&self, _: &Source, error: Error) -> Error {
        error
    }

    /// A fetch has not found the file where it was.
    fn missed(&self, _: &Source) {}

    /// Takes over a read that goes beyond the title, or of a file that is read past the cache. Returns
    /// the reply if the title has all that there is.
    fn read_past_cache(
        &self,
        _: (Handle, &Arc<Source>),
        _: Range<u64>,
        reply: Reply,
    ) -> Option<Reply> {
        Some(reply)
    }
}

pub(crate) struct Source {
    pub inode: Inode,
    pub generation: u64,
    pub title: Title,
    pub cache_key: CacheKey,
    pub tag: Tag,
    /// Where it was when it was opened.
    pub location: Location,
    pub samples: Mutex<Samples>,
    pub standing: AtomicCell<Standing>,
    pub above: CacheAbove,
    pub checks: Checks,
    pub first_byte: FirstByte,
    /// Where a player has come to, and when. Zero if none has read it.
    pub playing_at: AtomicCell<u64>,
    pub last_played: AtomicCell<Moment>,
    /// See [`may_be_arriving`](super::may_be_arriving).
    pub(super) may_be_arriving: bool,
    /// It changes only under the pipeline's lock.
    pub(super) played: AtomicCell<PlayedBytes>,
    /// A further handle of its file has failed, so no more are tried.
    pub(super) has_lost_a_handle: AtomicCell<bool>,
    phase: AtomicCell<Phase>,
    serial: FileSerial,
    /// That of its last descriptor.
    device: AtomicCell<&'static Device>,
    state: Mutex<State>,
}

/// What a cache above the engine has of a source.
#[derive(Default)]
pub(crate) struct CacheAbove {
    /// The kernel reads the SSD's copy itself, and so cannot follow the file as it grows.
    pub is_lent: AtomicCell<bool>,
    /// It has dropped what it had of the file, and has had only these bytes since.
    pub is_owned: AtomicCell<bool>,
    /// It may hold zeros that were only standing in for bytes to come.
    pub has_blanks: AtomicCell<bool>,
}

/// What the owner has found out about a source, and when.
pub(crate) struct Checks {
    pub stability: Mutex<Stability>,
    /// When the origin was last asked about it.
    pub at: AtomicCell<Instant>,
    pub is_under_way: AtomicCell<bool>,
    /// How many writes inotify has told of that have yet to be judged. Its stamp may not show them.
    pub writes_heard: AtomicCell<u64>,
    /// When its descriptor was last found to read the file that has its name.
    pub compared_at: AtomicCell<Option<Instant>>,
    /// When it was opened for a scan that has yet to come to it.
    pub opened_ahead_at: AtomicCell<Option<Instant>>,
    /// Held from its being superseded until its handles have moved on.
    pub moving: Mutex<()>,
    repairing: [Mutex<Option<Instant>>; 8],
}

struct State {
    /// The latest attributes under which the bytes are known to be the same.
    accepted: Attributes,
    /// `None` until the first miss, where the open did not need the origin.
    file: Option<Arc<OriginFile>>,
    place: Option<Place>,
}

impl Source {
    /// The origin gave the attributes at `checked_at`.
    pub fn new(
        (inode, generation): (Inode, u64),
        (location, place): (Location, Option<Place>),
        (attributes, checked_at): (Attributes, Instant),
        (cache_key, may_be_arriving): (CacheKey, bool),
    ) -> Self {
        let (
            stability,
            is_under_way,
            writes_heard,
            compared_at,
            opened_ahead_at,
            moving,
            repairing,
        ) = Default::default();
        let at = AtomicCell::new(checked_at);
        Self {
            inode,
            generation,
            title: title_of(&cache_key),
            cache_key,
            tag: tag_of(&location.path, &attributes),
            location,
            samples: Mutex::default(),
            standing: AtomicCell::new(Standing::Confirmed),
            above: CacheAbove::default(),
            checks: Checks {
                stability,
                at,
                is_under_way,
                writes_heard,
                compared_at,
                opened_ahead_at,
                moving,
                repairing,
            },
            first_byte: FirstByte::default(),
            playing_at: AtomicCell::new(0),
            last_played: AtomicCell::default(),
            may_be_arriving,
            played: AtomicCell::default(),
            has_lost_a_handle: AtomicCell::new(false),
            phase: AtomicCell::new(Phase::Steady),
            serial: FileSerial(NEXT_SERIAL.fetch_add(1, Relaxed)),
            device: AtomicCell::new(Device::UNKNOWN),
            state: Mutex::new(State { accepted: attributes, file: None, place }),
        }
    }

    /// One with no handle and no owner, for a preload. Any change of its file ends it.
    pub fn unowned(location: Location, file: Arc<OriginFile>, key: (CacheKey, bool)) -> Self {
        let seen = (location.attributes, Instant::now());
        let source = Self::new((NO_INODE, 0), (location, None), seen, key);
        source.replace_file(file);
        source
    }

    pub(super) fn has_owner(&self) -> bool {
        self.inode != NO_INODE
    }

    /// Held across origin calls, by pool threads alone. It holds when the version was last found to
    /// stand. Each mounting has its own, since a call on the last one may never return.
    pub fn repairing(&self, origin: &Origin) -> MutexGuard<'_, Option<Instant>> {
        let locks = &self.checks.repairing;
        locks[origin.mounting() as usize % locks.len()].lock()
    }

    pub fn phase(&self) -> Phase {
        self.phase.load()
    }

    /// Returns false if it is in a phase that is never left.
    pub fn enter(&self, phase: Phase) -> bool {
        self.phase.fetch_update(|now| now.may_end().then_some(phase)).is_ok()
    }

    pub fn is_detached(&self) -> bool {
        self.standing.load() == Standing::Detached
    }

    /// Whether its pages may go to the SSD and to peers, and come from them.
    pub fn is_shareable(&self) -> bool {
        self.phase() == Phase::Steady
            && self.standing.load() == Standing::Confirmed
            && !self.was_written()
    }

    pub fn was_written(&self) -> bool {
        self.checks.writes_heard.load() > 0
    }

    pub fn place(&self) -> Option<Place> {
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

    /// Whether bytes that were read before this stamp was taken are of this version.
    pub fn vouches_for(&self, stamp: Stamp) -> bool {
        self.phase().is_cached()
            && !self.is_detached()
            && self.attributes().stamp() == stamp
            && !self.was_written()
    }

    pub fn file(&self) -> Result<Option<Arc<OriginFile>>> {
        if matches!(self.phase(), Phase::Gone | Phase::Superseded) {
            Err(Error::Stale)
        } else {
            Ok(self.state.lock().file.clone())
        }
    }

    /// Its descriptor, unless that is of an earlier mounting and its owner can get a better one.
    pub fn live_file(&self, origin: &Origin) -> Result<Option<Arc<OriginFile>>> {
        Ok(self.file()?.filter(|file| file.mounting() == origin.mounting() || !self.has_owner()))
    }

    /// The descriptor counts against the origin's limit.
    pub fn set_file(self: &Arc<Self>, origin: &Origin, file: Arc<OriginFile>) {
        if self.replace_file(file).is_none() {
            origin.descriptors.count(Arc::<Self>::downgrade(self));
        }
    }

    pub fn replace_file(&self, file: Arc<OriginFile>) -> Option<Arc<OriginFile>> {
        self.device.store(file.device);
        self.state.lock().file.replace(file)
    }

    pub(super) fn address(&self) -> Address {
        let is_bound = self.has_lost_a_handle.load() || self.is_detached();
        Address { device: self.device.load(), file: self.serial, is_bound }
    }

    /// A reader waits for a page that may have landed, and not been confirmed.
    pub(super) fn hurry(&self) {
        self.state.lock().file.iter().for_each(|file| file.hurry());
    }

    pub fn take_file(&self) -> Option<Arc<OriginFile>> {
        self.state.lock().file.take()
    }

    /// Gives the source of a later state of the file its descriptor, and what it knows of the bytes.
    pub fn pass_on(&self, origin: &Origin, next: &Arc<Self>) {
        let file = self.state.lock().file.clone().filter(|_| self.phase() != Phase::Gone);
        // A descriptor of rclone's goes on with the size that the file had when it was opened.
        let is_outdated = |it: &Arc<OriginFile>| {
            self.phase() == Phase::Written && it.filesystem.reads_by_path() && !it.is_adrift()
        };
        if let (Ok(None), Some(file)) = (next.file(), file.filter(|it| !is_outdated(it))) {
            next.set_file(origin, file);
        }
        if self.phase() == Phase::Superseded {
            let stability = *self.checks.stability.lock();
            *next.checks.stability.lock() = stability;
        }
        let samples = self.samples.lock().clone();
        let samples = if self.phase() == Phase::Written { samples.outdated() } else { samples };
        next.samples.lock().inherit(samples);
    }

    /// Sets [`CacheAbove::is_lent`], unless the file has changed since the loan was asked for.
    pub fn lend(&self) -> bool {
        let _not_superseded = self.samples.lock();
        let is_steady = self.is_shareable();
        self.above.is_lent.fetch_or(is_steady);
        is_steady
    }

    /// Every byte that a reader gets passes through here.
    pub fn show(&self, offset: u64, parts: &[&[u8]], reply: impl FnOnce(Result<&[&[u8]]>)) {
        let mut samples = self.samples.lock();
        // A source is superseded under this lock, and then has the samples of the next.
        if self.phase() != Phase::Superseded {
            samples.take(offset, parts);
        }
        drop(samples);
        reply(Ok(parts));
    }
}

impl DescriptorHolder for Source {
    /// Its next miss opens it again, by its name.
    fn give_back(&self) {
        if self.attributes().links > 0 && self.standing.load() == Standing::Confirmed {
            self.take_file();
        }
    }
}
