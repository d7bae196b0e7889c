//! What a device's scheduler has before it, and what it decides.

use std::ops::Range;

use super::request::{Address, Asker, FileSerial, Lack, Load};
use crate::policy::costs::Profile;
use crate::policy::ids::Moment;
use crate::policy::pace::Urgency;

/// A [`Lack`] on this device.
#[derive(Clone, Debug)]
pub(super) struct Candidate {
    pub urgency: Urgency,
    pub file: FileSerial,
    pub bytes: Range<u64>,
    pub asker: Asker,
    pub is_bound: bool,
}

impl Candidate {
    pub fn of(lack: &Lack, Address { file, is_bound, .. }: Address) -> Self {
        Self { urgency: lack.urgency, file, bytes: lack.bytes.clone(), asker: lack.asker, is_bound }
    }

    /// For no more than `len` from its start.
    pub fn order(&self, len: u64) -> Order {
        let bytes = self.bytes.start..self.bytes.start + len;
        Order { file: self.file, bytes, asker: self.asker, unearned_end: 0, handle: 0 }
    }
}

/// To read as many of these bytes as are wanted, from their start.
#[derive(Clone, Debug)]
pub(super) struct Order {
    pub file: FileSerial,
    pub bytes: Range<u64>,
    pub asker: Asker,
    /// Pages before this offset are read though their reader has not earned them.
    pub unearned_end: u64,
    pub handle: u8,
}

/// A read that the device has.
pub(super) struct Read {
    pub serial: u64,
    pub file: FileSerial,
    pub handle: u8,
    pub bytes: Range<u64>,
    pub asker: Asker,
    pub since: Moment,
    /// `None` on a share, where the order of landing tells.
    pub is_jump: Option<bool>,
    /// How many like it the device had when it started.
    pub behind: usize,
    /// The device's seconds of reads when it started.
    pub work_before: f64,
    /// Whether the disk has had it together with another of its run.
    pub is_overlapped: bool,
    /// Whether others have stopped waiting for it.
    pub is_passed: bool,
}

/// The state of a device.
pub(super) struct Scene<'a> {
    pub now: Moment,
    pub profile: Profile,
    /// How many runs it may have under way.
    pub width: usize,
    /// Whether a run may have its next read queued.
    pub overlaps: bool,
    pub page_bytes: u64,
    /// The most for one read of a run.
    pub read_bytes: u64,
    pub reads: &'a [Read],
}

impl Scene<'_> {
    pub fn moving(&self) -> impl Iterator<Item = &Read> {
        self.reads.iter().filter(|it| !it.is_passed)
    }

    /// The length of a run's next read. The first two are a page each, so that a reader waits for no
    /// more than it needs, and so that a jump can be timed beside a page in order.
    pub fn next_read(&self, taken: u64) -> u64 {
        if taken < 2 * self.page_bytes { self.page_bytes } else { (2 * taken).min(self.read_bytes) }
    }
}

/// Carries orders out.
pub(super) trait Fill {
    /// Returns where the read ends, or `None` if its first page cannot be had.
    fn fill(&mut self, order: &Order) -> Option<u64>;
    fn load(&self) -> Load;
    fn is_headed_for(&self, file: FileSerial, offset: u64) -> bool;
}
