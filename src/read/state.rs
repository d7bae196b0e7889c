//! What lies behind the pipeline's lock: the policies, the open handles, the reads that wait and the
//! requests that they wait for. It decides what to start and whom to answer, and its caller does it.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::handle::OpenHandle;
use super::peers::{Known, Peers};
use super::request::{Destination, Outcome, Request, Task};
use super::source::{Handle, Source};
use super::waiting::{Parked, ReadId, Waiting};
use crate::error::{Error, Result};
use crate::policy::dispatch::{Demand, Dispatcher, LONG, Priority};
use crate::policy::{
    Claim, Frame, Hits, Moment, Need, PageIndex, RamSettings, Reader, Route, Tiers, Turn, Urgency,
    Visit,
};
use crate::ssd::{Array, Tier};
use crate::text::printable;

#[derive(Clone, Default)]
pub(crate) struct Failures {
    pub reads: u64,
    pub last: Option<String>,
    /// The outage that readers' fetches have met since one last succeeded.
    pub outage: Option<Error>,
}

impl Failures {
    pub(super) fn count(&mut self, source: &Source, error: Error) {
        let cause = self.outage.filter(|_| error == Error::TimedOut).unwrap_or(error);
        self.reads += 1;
        let last = self.last.insert(format!("{}: {cause}", printable(&source.location.path)));
        tracing::warn!("a read failed: {last}");
    }
}

pub(super) struct State {
    pub tiers: Tiers<Arc<Tier>>,
    pub dispatcher: Dispatcher<Task>,
    pub waiting: Waiting,
    pub handles: FxHashMap<Handle, OpenHandle>,
    /// The titles that were last played and closed, newest first.
    pub played: VecDeque<(PathBuf, Known)>,
    pub failures: Failures,
    /// Set as the engine ends. No read waits from then on.
    pub stopped: bool,
    peers: Option<Arc<Peers>>,
}

/// The state as the dispatcher sees it.
struct Wants<'a> {
    now: Moment,
    tiers: &'a mut Tiers<Arc<Tier>>,
    waiting: &'a Waiting,
    handles: &'a FxHashMap<Handle, OpenHandle>,
    peers: Option<&'a Peers>,
}

fn has_peer(peers: Option<&Peers>, source: &Source, bytes: &Range<u64>) -> bool {
    peers.is_some_and(|it| it.has_holder(source.tag, bytes)) && source.is_shareable()
}

impl Wants<'_> {
    fn request(
        &self,
        source: &Arc<Source>,
        (index, frame): (PageIndex, Frame),
        priority: Priority,
    ) -> Request {
        let bytes = self.tiers.page(&source.cache_key, index);
        let route =
            self.tiers.route(&source.cache_key, &bytes, || has_peer(self.peers, source, &bytes));
        Request::new((bytes, frame), priority, route, Task::for_ram(Arc::clone(source)))
    }
}

impl Demand<Task> for Wants<'_> {
    fn urgency(&self, frame: Frame, has_greed: bool) -> Urgency {
        let urgencies = self.waiting.on(frame).filter_map(|(_, read)| {
            let turn = Turn::of(read.handle.0, has_greed);
            let urgency = self.handles.get(&read.handle)?.pace.urgency(turn, None);
            let is_overdue = self.now.since(read.since) >= LONG;
            Some(if is_overdue { urgency.min(Urgency::OVERDUE) } else { urgency })
        });
        urgencies.min().unwrap_or(Urgency::Bulk)
    }

    fn read_ahead(&mut self, rival: Option<Urgency>, has_greed: bool) -> Option<Request> {
        self.waiting.queued.is_empty().then_some(())?;
        let open = |reader: Reader| &self.handles[&Handle(reader.0)];
        let is_favoured = self.tiers.ram.favour(rival.unwrap_or(Urgency::Bulk), |reader, ahead| {
            open(reader).pace.urgency(Turn::of(reader.0, has_greed), Some(ahead))
        });
        (is_favoured || rival.is_none()).then_some(())?;
        let load = self.tiers.next_read_ahead(self.now, |reader| {
            open(reader).reads_ssd_at_once.then_some(&open(reader).source.cache_key)
        })?;
        Some(self.request(&open(load.reader).source, (load.index, load.frame), Priority::ReadAhead))
    }
}

impl State {
    pub fn new(settings: RamSettings, ssd: Array, peers: Option<Arc<Peers>>) -> Self {
        let (dispatcher, waiting, handles, played, failures, stopped) = Default::default();
        let tiers = Tiers::new(settings, ssd);
        Self { tiers, dispatcher, waiting, handles, played, failures, stopped, peers }
    }

    fn split(&mut self, now: Moment) -> (&mut Dispatcher<Task>, Wants<'_>) {
        let Self { tiers, dispatcher, waiting, handles, peers, .. } = self;
        (dispatcher, Wants { now, tiers, waiting, handles, peers: peers.as_deref() })
    }

    pub fn source(&self, handle: Handle) -> Option<&Arc<Source>> {
        self.handles.get(&handle).map(|open| &open.source)
    }

    pub fn reads(&self, handle: Handle, source: &Arc<Source>) -> bool {
        self.source(handle).is_some_and(|it| Arc::ptr_eq(it, source))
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

    /// Pins a new read's pages if it is its turn. One that needs no frame need not queue.
    pub fn claim(&mut self, now: Moment, visit: &Visit) -> Option<Claim> {
        let may_go = self.waiting.queued.is_empty() || self.tiers.ram.has_frames_for(visit);
        may_go.then(|| self.tiers.ram.claim(now, visit))?
    }

    /// Makes a parked read wait for its pages, or for frames to put them in.
    pub fn wait(&mut self, now: Moment, id: ReadId, claim: Option<Claim>) {
        let Some(claim) = claim else { return self.waiting.queued.push_back(id) };
        let (dispatcher, wants) = self.split(now);
        for &(frame, need) in claim.pages.iter().filter(|(_, need)| *need != Need::Nothing) {
            dispatcher.reader_waits();
            if need == Need::Fetch {
                let page = (wants.tiers.ram.page_in(frame), frame);
                dispatcher.submit(wants.request(
                    &wants.waiting.parked[id].source,
                    page,
                    Priority::Miss,
                ));
            }
        }
        self.waiting.claimed(id, claim);
    }

    /// Gives frames to queued reads, in order, while there are any.
    pub fn admit_queued(&mut self, now: Moment) {
        while let Some(&id) = self.waiting.queued.front() {
            if let Some(parked) = self.waiting.parked.get(id) {
                let Some(claim) = self.tiers.ram.claim(now, &parked.read.visit) else { return };
                self.wait(now, id, Some(claim));
            }
            self.waiting.queued.pop_front();
        }
    }

    /// The first route for some bytes of a title.
    pub fn route(&self, task: &Task, bytes: &Range<u64>) -> Route {
        self.tiers.route(task.cache_key(), bytes, || self.has_peer(task, bytes))
    }

    fn has_peer(&self, task: &Task, bytes: &Range<u64>) -> bool {
        task.source().is_some_and(|source| has_peer(self.peers.as_deref(), source, bytes))
    }

    pub fn next_request(&mut self, now: Moment) -> Option<Request> {
        let (dispatcher, mut wants) = self.split(now);
        let request = dispatcher.next(now, &mut wants)?;
        if request.route == Route::Origin && matches!(request.task.destination, Destination::Ram) {
            self.waiting.restart_clocks(now, request.frame);
        }
        Some(request)
    }

    /// Sends a request on to its next route, or gives it to its destination. One that has met an outage
    /// is returned for another try, for as long as a reader waits for it.
    pub fn ended(
        &mut self,
        now: Moment,
        request: Request,
        outcome: Outcome,
    ) -> Option<(Request, Error)> {
        let (frame, route, traffic) = (request.frame, request.route, &mut self.tiers.traffic);
        let is_for_ram = matches!(request.task.destination, Destination::Ram);
        let result = match outcome {
            Outcome::Loaded(loaded) => {
                traffic.count_fetched(route, request.bytes.end - request.bytes.start);
                Ok(loaded)
            }
            Outcome::Missed if request.task.source().is_some() => {
                let has_peer = route != Route::Peer && self.has_peer(&request.task, &request.bytes);
                self.reroute(now, request, if has_peer { Route::Peer } else { Route::Origin });
                return None;
            }
            Outcome::Missed => Err(Error::Stale),
            Outcome::Failed(error, bytes) => {
                traffic.count_fetched(route, bytes);
                if is_for_ram && error.is_outage() {
                    self.failures.outage = Some(error);
                    if self.waiting.is_waited_for(frame) {
                        return Some((request, error));
                    }
                }
                Err(error)
            }
        };
        self.dispatcher.ended(now, &request, result.ok().map(|it| it.took));
        if let Destination::Caller(_, done) = &request.task.destination {
            let _ = done.send(result);
            return None;
        } else if result.is_ok() && route == Route::Origin {
            self.failures.outage = None;
            self.tiers.ram.set_origin_latency(self.dispatcher.latency());
        }
        self.tiers.loaded(frame, route, result.is_ok_and(|it| !it.has_blanks));
        self.waiting.wake(frame, result.map(drop));
        None
    }

    /// Takes a request that the origin is failing to give, if a peer has its bytes now. Else returns it.
    pub fn divert(&mut self, now: Moment, request: Request) -> Option<Request> {
        if !self.has_peer(&request.task, &request.bytes) {
            return Some(request);
        }
        self.reroute(now, request, Route::Peer);
        None
    }

    fn reroute(&mut self, now: Moment, mut request: Request, route: Route) {
        self.dispatcher.ended(now, &request, None);
        request.route = route;
        self.dispatcher.submit(request);
    }

    /// Counts the reads that are over, and hands them out to be answered.
    pub fn take_finished(&mut self, now: Moment) -> Vec<(Parked, Result<()>)> {
        let finished = std::mem::take(&mut self.waiting.finished);
        for (parked, result) in &finished {
            match *result {
                Ok(()) => self.count_delivered(parked.handle, &parked.read.visit, &parked.claim),
                Err(_) if parked.source.phase().restarts_reads() => {}
                Err(error) => self.failures.count(&parked.source, error),
            }
            self.handles.entry(parked.handle).and_modify(|open| open.pace.answered(now));
        }
        finished
    }

    /// How much longer a read may wait. Time in the queue counts only while the origin answers
    /// nobody.
    pub fn time_left(&self, now: Moment, read: &Parked) -> Duration {
        let waited = now.since(read.since);
        if waited < read.patience {
            return read.patience - waited;
        }
        let pages = &read.claim.pages;
        let in_line = pages.is_empty() || pages.iter().any(|it| self.dispatcher.is_in_line(it.0));
        read.patience.saturating_sub(if in_line {
            waited.min(self.dispatcher.idle(now))
        } else {
            waited
        })
    }

    /// Fails a read that has waited too long. A fetch in flight keeps its frame until the
    /// origin lets go of it. One that has not started, and that nobody waits for, is dropped.
    pub fn time_out(&mut self, id: ReadId) {
        self.waiting.time_out(id);
        self.dispatcher.keep_demanded(|frame| {
            let is_wanted = self.waiting.is_waited_for(frame);
            if !is_wanted {
                self.tiers.ram.loaded(frame, false);
            }
            is_wanted
        });
    }
}
