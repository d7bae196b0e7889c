//! The state behind the `cache` lock: the policy, the reads that wait, and the fetches that
//! they wait for. It decides what to start and whom to answer, and its caller does it.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use slotmap::SlotMap;
use smallvec::SmallVec;

use super::Handle;
use super::dispatch::Job;
use super::source::Source;
use crate::catalog::Inode;
use crate::error::{Error, Result};
use crate::policy::{Claim, Depth, Frame, Moment, Need, RamSettings, Reader, Tiers, Visit};
use crate::ssd::Tier;
use crate::text::printable;
use crate::threads::Alarm;

slotmap::new_key_type! {
    pub(super) struct ReadId;
}

pub(super) type Reply = Box<dyn FnOnce(Result<&[&[u8]]>) + Send>;

/// A read that could not be answered at once.
pub(super) struct Parked {
    pub visit: Visit,
    pub source: Arc<Source>,
    /// Empty while it is queued for frames.
    pub claim: Claim,
    pub reply: Reply,
    pub timeout: Alarm,
    pub missing: usize,
    /// What to offer the SSD once it is answered.
    pub offer: Option<Range<u64>>,
    /// When it arrived, or when the last of its fetches started.
    pub since: Moment,
}

pub(super) struct OpenHandle {
    pub inode: Inode,
    pub source: Arc<Source>,
    /// Whether its last read came from the SSD without a wait.
    pub reads_ssd_at_once: bool,
    /// Rises with each seek that the policies see, and halves when it plays on.
    hops: u8,
    /// The reads since the last that they saw.
    unseen: u8,
    last_end: u64,
}

impl OpenHandle {
    /// More seeks in a row than a stream has runs.
    const HOPPING: u8 = 12;
    const MOST_UNSEEN: u8 = 15;

    pub fn seen(&mut self, sequential: bool) {
        // One hop in many lands near an earlier one by chance.
        self.hops = if sequential {
            self.hops / 2
        } else {
            self.hops.saturating_add(1).min(4 * Self::HOPPING)
        };
        self.unseen = 0;
    }

    pub fn may_go_unseen(&mut self, bytes: &Range<u64>) -> bool {
        self.unseen = self.unseen.saturating_add(1);
        let plays_on = std::mem::replace(&mut self.last_end, bytes.end) == bytes.start;
        !plays_on && self.hops >= Self::HOPPING && self.unseen <= Self::MOST_UNSEEN
    }
}

#[derive(Default)]
pub(super) struct Failures {
    pub reads: u64,
    pub last: Option<String>,
}

pub(super) struct Cache {
    pub tiers: Tiers<Arc<Tier>>,
    pub depth: Depth,
    pub failures: Failures,
    pub in_flight: usize,
    pub ssd_in_flight: usize,
    /// Set as the engine ends. No read waits from then on.
    pub stopped: bool,
    pub last_success: Moment,
    /// Bounded by the requests that the kernel has outstanding.
    pub parked: SlotMap<ReadId, Parked>,
    /// Reads that are over, to be answered outside the lock.
    pub finished: Vec<(Parked, Result<()>)>,
    pub handles: FxHashMap<Handle, OpenHandle>,
    /// Reads that found every frame busy, oldest first.
    queued: VecDeque<ReadId>,
    waiters: FxHashMap<Frame, SmallVec<[ReadId; 2]>>,
    /// Pages that a reader waits for and that the origin has no room for yet.
    pub demanded: VecDeque<Job>,
    pub demanded_of_ssd: VecDeque<Job>,
}

impl Cache {
    pub fn new(settings: RamSettings, ssd: Option<Arc<Tier>>) -> Self {
        Self {
            tiers: Tiers::new(settings, ssd),
            ssd_in_flight: 0,
            demanded_of_ssd: VecDeque::new(),
            depth: Depth::default(),
            failures: Failures::default(),
            in_flight: 0,
            stopped: false,
            last_success: Moment::default(),
            parked: SlotMap::default(),
            finished: Vec::new(),
            handles: FxHashMap::default(),
            queued: VecDeque::new(),
            waiters: FxHashMap::default(),
            demanded: VecDeque::new(),
        }
    }

    pub fn open(&mut self, handle: Handle, inode: Inode, source: Arc<Source>) {
        self.tiers.open(&source.edition);
        self.handles.insert(
            handle,
            OpenHandle { inode, source, reads_ssd_at_once: false, hops: 0, unseen: 0, last_end: 0 },
        );
    }

    pub fn close(&mut self, now: Moment, handle: Handle) -> Option<OpenHandle> {
        let open = self.handles.remove(&handle)?;
        self.tiers.close(now, Reader(handle.0), &open.source.edition);
        Some(open)
    }

    pub fn source(&self, handle: Handle) -> Option<&Arc<Source>> {
        self.handles.get(&handle).map(|open| &open.source)
    }

    /// Whether reads are waiting for frames.
    pub fn has_queue(&self) -> bool {
        !self.queued.is_empty()
    }

    /// Pins a new read's pages if it is its turn. One that needs no frame need not queue.
    pub fn claim(&mut self, now: Moment, visit: &Visit) -> Option<Claim> {
        let may_go = self.queued.is_empty() || self.tiers.ram.has_frames_for(visit);
        may_go.then(|| self.tiers.ram.claim(now, visit))?
    }

    /// Makes a parked read wait for its pages, or for frames to put them in.
    pub fn wait(&mut self, id: ReadId, claim: Option<Claim>) {
        let Some(claim) = claim else { return self.queued.push_back(id) };
        for &(frame, need) in claim.pages.iter().filter(|(_, need)| *need != Need::Nothing) {
            self.parked[id].missing += 1;
            self.waiters.entry(frame).or_default().push(id);
            if need == Need::Fetch {
                self.demand(frame, Arc::clone(&self.parked[id].source));
            }
        }
        self.parked[id].claim = claim;
        if self.parked[id].missing == 0 {
            self.finish(id, Ok(()));
        }
    }

    /// Gives frames to queued reads, in order, while there are any.
    pub fn admit_queued(&mut self, now: Moment) {
        while let Some(&id) = self.queued.front() {
            if let Some(read) = self.parked.get(id) {
                let Some(claim) = self.tiers.ram.claim(now, &read.visit) else { return };
                self.wait(id, Some(claim));
            }
            self.queued.pop_front();
        }
    }

    /// The frame's fetch has its turn at last, so its readers' time starts now.
    pub fn restart_clocks(&mut self, now: Moment, frame: Frame) {
        for id in self.waiters.get(&frame).into_iter().flatten() {
            if let Some(read) = self.parked.get_mut(*id) {
                read.since = now;
            }
        }
    }

    /// The frame is filled, or will not be.
    pub fn arrived(&mut self, frame: Frame, result: Result<()>) {
        self.tiers.ram.loaded(frame, result.is_ok());
        for id in self.waiters.remove(&frame).unwrap_or_default() {
            if let Some(read) = self.parked.get_mut(id) {
                read.missing -= 1;
                if read.missing == 0 || result.is_err() {
                    self.finish(id, result);
                }
            }
        }
    }

    /// How long the origin has kept a read waiting. Time in the queue counts only while the
    /// origin answers nobody.
    pub fn waited(&self, now: Moment, id: ReadId) -> Option<Duration> {
        let read = self.parked.get(id)?;
        let is_demanded = |frame| self.demanded.iter().any(|job| job.frame == frame);
        let in_line =
            read.claim.pages.is_empty() || read.claim.pages.iter().any(|page| is_demanded(page.0));
        Some(now.since(if in_line { read.since.max(self.last_success) } else { read.since }))
    }

    /// Fails a read that has waited too long. A fetch in flight keeps its frame until the
    /// origin lets go of it. One that has not started, and that nobody waits for, is dropped.
    pub fn time_out(&mut self, id: ReadId) {
        self.finish(id, Err(Error::TimedOut));
        self.waiters.retain(|_, reads| {
            reads.retain(|id| self.parked.contains_key(*id));
            !reads.is_empty()
        });
        self.demanded.retain(|job| {
            let wanted = self.waiters.contains_key(&job.frame);
            if !wanted {
                self.tiers.ram.loaded(job.frame, false);
            }
            wanted
        });
    }

    fn finish(&mut self, id: ReadId, result: Result<()>) {
        let Some(read) = self.parked.remove(id) else { return };
        match result {
            Ok(()) => self.tiers.count_delivered(&read.visit, &read.claim),
            Err(error) => {
                self.failures.reads += 1;
                let path = printable(&read.source.location.path);
                self.failures.last = Some(format!("{path}: {error}"));
            }
        }
        self.finished.push((read, result));
    }
}
