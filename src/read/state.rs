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
use super::request::{Batch, Destination, Outcome, Request, Task};
use super::source::{Handle, Source};
use super::waiting::{Parked, ReadId, Waiting};
use crate::error::{Error, Result};
use crate::policy::dispatch::{Dispatcher, Priority, Priors};
use crate::policy::predict::Playbacks;
use crate::policy::wants::{Client, Clients, Wants};
use crate::policy::{Claim, Frame, Hits, Moment, Need, RamSettings, Reader, Route, Tiers, Visit};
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
    pub playbacks: Playbacks,
    pub failures: Failures,
    /// Set as the engine ends. No read waits from then on.
    pub stopped: bool,
    peers: Option<Arc<Peers>>,
}

/// Who reads, as the dispatcher sees them.
struct Audience<'a> {
    waiting: &'a Waiting,
    handles: &'a FxHashMap<Handle, OpenHandle>,
    peers: Option<&'a Peers>,
}

fn has_peer(peers: Option<&Peers>, source: &Source, bytes: &Range<u64>) -> bool {
    peers.is_some_and(|it| it.has_holder(source.tag, bytes)) && source.is_shareable()
}

impl Clients for Audience<'_> {
    type Task = Task;

    fn all(&self) -> impl Iterator<Item = Reader> {
        self.handles.keys().map(|handle| Reader(handle.0))
    }

    fn get(&self, reader: Reader) -> Option<Client<'_>> {
        let &OpenHandle { ref source, ref pace, reads_ssd_at_once, .. } =
            self.handles.get(&Handle(reader.0))?;
        Some(Client {
            cache_key: &source.cache_key,
            address: source.address(),
            pace,
            reads_ssd_at_once,
        })
    }

    fn waiting_for(&self, frame: Frame) -> impl Iterator<Item = (Reader, Moment)> {
        self.waiting.on(frame).map(|(_, read)| (Reader(read.handle.0), read.since))
    }

    fn lack_frames(&self) -> bool {
        !self.waiting.queued.is_empty()
    }

    fn has_peer(&self, reader: Reader, bytes: &Range<u64>) -> bool {
        self.peers.is_some() && has_peer(self.peers, &self.handles[&Handle(reader.0)].source, bytes)
    }

    fn task(&self, reader: Reader) -> Task {
        Task::for_ram(Arc::clone(&self.handles[&Handle(reader.0)].source))
    }
}

impl State {
    pub fn new(
        (settings, priors): (RamSettings, Priors),
        ssd: Array,
        peers: Option<Arc<Peers>>,
    ) -> Self {
        let (waiting, handles, played, playbacks, failures, stopped) = Default::default();
        let (tiers, dispatcher) =
            (Tiers::new(settings, ssd), Dispatcher::new(settings.geometry, priors));
        Self { tiers, dispatcher, waiting, handles, played, playbacks, failures, stopped, peers }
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
    pub fn wait(&mut self, id: ReadId, claim: Option<Claim>) {
        let Some(claim) = claim else { return self.waiting.queued.push_back(id) };
        let source = &self.waiting.parked[id].source;
        for &(frame, _) in claim.pages.iter().filter(|(_, need)| *need == Need::Fetch) {
            let task = Task::for_ram(Arc::clone(source));
            let bytes = self.tiers.page(&source.cache_key, self.tiers.ram.page_in(frame));
            let (route, address) = (self.route(&task, &bytes), source.address());
            self.dispatcher.submit(Request {
                bytes,
                frame,
                priority: Priority::Miss,
                route,
                address,
                task,
            });
        }
        if claim.pages.iter().any(|(_, need)| *need == Need::Wait) {
            source.hurry();
        }
        self.waiting.claimed(id, claim);
    }

    /// Gives frames to queued reads, in order, while there are any.
    pub fn admit_queued(&mut self, now: Moment) {
        while let Some(&id) = self.waiting.queued.front() {
            if let Some(parked) = self.waiting.parked.get(id) {
                let Some(claim) = self.tiers.ram.claim(now, &parked.read.visit) else { return };
                self.wait(id, Some(claim));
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

    pub fn next_batch(&mut self, now: Moment) -> Option<Batch> {
        let Self { tiers, dispatcher, waiting, handles, peers, .. } = self;
        let clients = Audience { waiting, handles, peers: peers.as_deref() };
        let batch = dispatcher.next(now, &mut Wants { now, tiers, clients })?;
        let misses =
            batch.requests.iter().filter(|it| matches!(it.task.destination, Destination::Ram));
        misses
            .filter(|it| it.route == Route::Origin)
            .for_each(|it| waiting.restart_clocks(now, it.frame));
        Some(batch)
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
            Outcome::TurnedBack if !is_for_ram || self.waiting.is_waited_for(frame) => {
                self.reroute(now, request, Route::Origin);
                return None;
            }
            Outcome::Missed | Outcome::TurnedBack => Err(Error::Stale),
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
        self.dispatcher.ended(now, &request, result.is_ok());
        if let Destination::Caller(_, done) = &request.task.destination {
            let _ = done.send(result);
            return None;
        } else if result.is_ok() && route == Route::Origin {
            self.failures.outage = None;
            self.tiers.ram.set_origin_latency(self.dispatcher.latency());
        } else if result.is_err() {
            self.tiers.ram.fetch_again_later(frame, true);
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
        self.dispatcher.ended(now, &request, false);
        (request.route, request.address) = (route, request.task.address());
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
