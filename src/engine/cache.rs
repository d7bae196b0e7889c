//! The state behind the `cache` lock: the policy, the reads that wait, and the fetches that
//! they wait for. It decides what to start and whom to answer, and its caller does it.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use slotmap::SlotMap;
use smallvec::SmallVec;

use super::Handle;
use super::dispatch::{Flight, Job};
use super::handle::OpenHandle;
use super::sharing::{Known, Sharing};
use super::source::{Source, Standing};
use crate::error::{Error, Result};
use crate::policy::{Claim, Depth, Frame, Hits, Moment, Need, RamSettings, Reader, Tiers, Visit};
use crate::ssd::{Array, Tier};
use crate::text::printable;
use crate::threads::Alarm;

const MOST_PLAYED: usize = 16;

slotmap::new_key_type! {
    pub(super) struct ReadId;
}

pub(super) type Reply = Box<dyn FnOnce(Result<&[&[u8]]>) + Send>;

/// A read that could not be answered at once.
pub(super) struct Parked {
    pub handle: Handle,
    /// What was asked for, which may go past the title's end.
    pub len: u32,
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
    pub patience: Duration,
}

#[derive(Default)]
pub(super) struct Failures {
    pub reads: u64,
    pub last: Option<String>,
    /// The outage that fetches have met since one last succeeded.
    pub outage: Option<Error>,
}

impl Failures {
    pub fn count(&mut self, source: &Source, error: Error) {
        let cause = self.outage.filter(|_| error == Error::TimedOut).unwrap_or(error);
        self.reads += 1;
        let last = self.last.insert(format!("{}: {cause}", printable(&source.location.path)));
        tracing::warn!("a read failed: {last}");
    }
}

pub(super) struct Cache {
    pub tiers: Tiers<Arc<Tier>>,
    pub sharing: Option<Arc<Sharing>>,
    pub depth: Depth,
    pub failures: Failures,
    /// The fetches that the origin has.
    pub flights: Vec<Flight>,
    /// Whether a demanded page may have become able to start.
    pub is_demand_changed: bool,
    pub ssd_in_flight: usize,
    pub peer_in_flight: usize,
    /// Set as the engine ends. No read waits from then on.
    pub stopped: bool,
    pub last_success: Moment,
    /// When a greedy reader last had to wait.
    pub last_greed: Option<Moment>,
    /// Bounded by the requests that the kernel has outstanding.
    pub parked: SlotMap<ReadId, Parked>,
    /// Reads that are over, to be answered outside the lock.
    pub finished: Vec<(Parked, Result<()>)>,
    pub handles: FxHashMap<Handle, OpenHandle>,
    /// The titles that were last played and closed, newest first.
    pub played: VecDeque<(PathBuf, Known)>,
    /// Reads that found every frame busy, oldest first.
    queued: VecDeque<ReadId>,
    pub waiters: FxHashMap<Frame, SmallVec<[ReadId; 2]>>,
    /// Pages that a reader waits for and that the origin has no room for yet.
    pub demanded: VecDeque<Job>,
    /// Those that the SSD or a peer has, which start at once.
    pub demanded_nearby: VecDeque<Job>,
}

impl Cache {
    pub fn new(settings: RamSettings, ssd: Array, sharing: Option<Arc<Sharing>>) -> Self {
        Self {
            tiers: Tiers::new(settings, ssd),
            sharing,
            ssd_in_flight: 0,
            peer_in_flight: 0,
            demanded_nearby: VecDeque::new(),
            depth: Depth::default(),
            failures: Failures::default(),
            flights: Vec::new(),
            is_demand_changed: false,
            stopped: false,
            last_success: Moment::default(),
            last_greed: None,
            parked: SlotMap::default(),
            finished: Vec::new(),
            handles: FxHashMap::default(),
            played: VecDeque::new(),
            queued: VecDeque::new(),
            waiters: FxHashMap::default(),
            demanded: VecDeque::new(),
        }
    }

    pub fn close(&mut self, now: Moment, handle: Handle) -> Option<Arc<Source>> {
        self.end_stream(now, handle);
        let OpenHandle { source, meter, .. } = self.handles.remove(&handle)?;
        if meter.is_more_than_a_probe(source.title.size.0)
            && source.standing.load() == Standing::Confirmed
        {
            self.played.retain(|(path, _)| *path != source.location.path);
            self.played.push_front((source.location.path.clone(), (source.tag, source.cache_key)));
            self.played.truncate(MOST_PLAYED);
            self.sharing.iter().for_each(|it| it.node.hurry());
        }
        Some(source)
    }

    /// The handle's next read, if there is one, starts afresh.
    pub fn end_stream(&mut self, now: Moment, handle: Handle) {
        if let Some(open) = self.handles.get(&handle) {
            self.tiers.close(now, Reader(handle.0), &open.source.cache_key);
        }
    }

    pub fn reads(&self, handle: Handle, source: &Arc<Source>) -> bool {
        self.source(handle).is_some_and(|it| Arc::ptr_eq(it, source))
    }

    pub fn handles_of(&self, source: &Arc<Source>) -> Vec<Handle> {
        self.handles.keys().copied().filter(|&handle| self.reads(handle, source)).collect()
    }

    /// Gives a handle a `new` source, if it still has the `old`.
    pub fn swap(
        &mut self,
        now: Moment,
        handle: Handle,
        old: &Arc<Source>,
        new: &Arc<Source>,
    ) -> bool {
        let is_there = self.reads(handle, old);
        if is_there {
            self.end_stream(now, handle);
            self.handles.entry(handle).and_modify(|open| open.source = Arc::clone(new));
        }
        is_there
    }

    pub fn source(&self, handle: Handle) -> Option<&Arc<Source>> {
        self.handles.get(&handle).map(|open| &open.source)
    }

    /// Counts bytes that a handle has been given.
    pub fn count(&mut self, handle: Handle, bytes: &Range<u64>, hits: Hits) {
        self.tiers.traffic.count(bytes, hits);
        self.handles.entry(handle).and_modify(|open| open.meter.count(bytes, hits));
    }

    pub fn count_delivered(&mut self, handle: Handle, visit: &Visit, claim: &Claim) {
        let hits = self.tiers.count_delivered(visit, claim);
        self.handles.entry(handle).and_modify(|open| open.meter.count(&visit.bytes, hits));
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
            self.is_demand_changed = true;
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

    pub fn arrived(&mut self, frame: Frame) {
        self.tiers.ram.loaded(frame, true);
        self.wake(frame, Ok(()));
    }

    /// The frame is filled, or will not be.
    pub fn wake(&mut self, frame: Frame, result: Result<()>) {
        for id in self.waiters.remove(&frame).unwrap_or_default() {
            if let Some(read) = self.parked.get_mut(id) {
                read.missing -= 1;
                if read.missing == 0 || result.is_err() {
                    self.finish(id, result);
                }
            }
        }
    }

    /// How much longer a read may wait. Time in the queue counts only while the origin answers
    /// nobody.
    pub fn time_left(&self, now: Moment, read: &Parked) -> Duration {
        if now.since(read.since) < read.patience {
            return read.patience - now.since(read.since);
        }
        let is_demanded = |frame| self.demanded.iter().any(|job| job.frame == frame);
        let in_line =
            read.claim.pages.is_empty() || read.claim.pages.iter().any(|page| is_demanded(page.0));
        let since = if in_line { read.since.max(self.last_success) } else { read.since };
        read.patience.saturating_sub(now.since(since))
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
            Ok(()) => self.count_delivered(read.handle, &read.visit, &read.claim),
            Err(_) if read.source.phase().restarts_reads() => {}
            Err(error) => self.failures.count(&read.source, error),
        }
        self.finished.push((read, result));
    }
}
