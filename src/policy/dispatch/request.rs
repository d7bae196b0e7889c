//! What is asked of the dispatcher, what it asks of those who read, and what it hands out.

use std::ops::Range;

use smallvec::SmallVec;

use crate::policy::costs::OriginKind;
use crate::policy::ids::{Frame, Reader};
use crate::policy::pace::Urgency;
use crate::policy::tiers::Route;

/// A disk, a share or a cloud mount that holds some of the origin. There is one value for each.
#[derive(Debug)]
pub(crate) struct Device {
    /// Where it is mounted, as text.
    pub name: &'static str,
    /// What the type of its filesystem suggests.
    pub kind: OriginKind,
    /// Whether no timing can tell otherwise.
    pub is_sure: bool,
}

impl Device {
    /// That of a file which has not been opened yet.
    pub const UNKNOWN: &Self = &UNKNOWN;
}

static UNKNOWN: Device = Device { name: "", kind: OriginKind::Share, is_sure: true };

impl PartialEq for Device {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

/// Names a file that is open in the origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct FileSerial(pub u64);

/// Where the origin has a request's bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Address {
    pub device: &'static Device,
    pub file: FileSerial,
    /// Whether it can only be read on, through the handles that it has.
    pub is_bound: bool,
}

impl Default for Address {
    fn default() -> Self {
        Self { device: Device::UNKNOWN, file: FileSerial::default(), is_bound: false }
    }
}

/// Names the requests of one preload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PreloadId(pub(super) u64);

/// Who wants some bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
    /// A reader, who waits for them.
    Miss,
    /// A reader, within a second or so.
    ReadAhead,
    /// A reader, later than that.
    Buffer,
    /// Another machine, or a comparison. It takes only what is cached here, and at once.
    Cached,
    /// `warm`, a pin or a prediction.
    Preload(PreloadId),
}

/// A page of a title, to be fetched into a frame. `task` says whose it is and where it goes.
pub(crate) struct Request<T> {
    pub bytes: Range<u64>,
    pub frame: Frame,
    pub priority: Priority,
    pub route: Route,
    pub address: Address,
    pub task: T,
}

/// Names one read of a device.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticket {
    pub(super) device: usize,
    pub(super) serial: u64,
}

/// Pages that follow each other, to be fetched with one read.
pub(crate) struct Batch<T> {
    /// Only one, unless their route is the origin.
    pub requests: SmallVec<[Request<T>; 1]>,
    /// For the origin, to be given back when the bytes have come.
    pub ticket: Option<Ticket>,
    /// Which of the file's handles to read through.
    pub handle: u8,
}

/// The next page that somebody lacks.
#[derive(Clone, Debug)]
pub(crate) struct Lack {
    pub urgency: Urgency,
    /// `None` if the SSD or a peer has it.
    pub address: Option<Address>,
    /// From that page to the end of what is wanted.
    pub bytes: Range<u64>,
    pub asker: Asker,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Asker {
    /// Its request is queued, and this reader waits for it.
    Miss(Option<Reader>),
    /// It would be read ahead for a reader, who may have had to wait lately.
    Stream {
        reader: Reader,
        is_starved: bool,
    },
    Preload(PreloadId),
}

impl Asker {
    pub(super) fn reader(self) -> Option<Reader> {
        match self {
            Self::Miss(reader) => reader,
            Self::Stream { reader, .. } => Some(reader),
            Self::Preload(_) => None,
        }
    }
}

/// On what terms a page is read ahead from the origin.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    /// The reader may have moved on to another.
    pub file: FileSerial,
    /// What could be read in the time of a jump.
    pub jump_bytes: u64,
    /// Whether the device is to get it though its reader has not earned it.
    pub is_unearned: bool,
}

/// What the dispatcher asks of those who read. `has_greed` goes to [`Turn::of`](crate::policy::Turn).
pub(crate) trait Demand<T> {
    /// The neediest reader who waits for the frame.
    fn waiter(&self, frame: Frame, has_greed: bool) -> Option<(Urgency, Reader)>;

    /// Adds what each stream would read ahead next.
    fn lacks(&mut self, has_greed: bool, lacks: &mut Vec<Lack>);

    /// Gives a frame to the reader's page at this offset, if that is absent and wanted. It is for the
    /// origin if there are `terms`, and else for the SSD or a peer.
    fn read_ahead(
        &mut self,
        reader: Reader,
        offset: u64,
        terms: Option<Terms>,
    ) -> Option<Request<T>>;

    fn load(&self, device: &Device) -> Load;

    /// Whether a stream will go on in this file from about here.
    fn is_headed_for(&self, file: FileSerial, offset: u64) -> bool;
}

/// How far ahead a device wants its streams to be read for, beyond what fills a link.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Window {
    /// For any that plays on, whatever it has earned.
    pub least_bytes: u64,
    /// For one that never pauses.
    pub bulk_bytes: u64,
}

/// What is being played from a device.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Load {
    /// By the viewers whose rates are known.
    pub bytes_a_second: f64,
    /// The other streams that play on.
    pub newcomers: u32,
}
