//! Which request is fetched next. Every byte that is fetched passes through here.
//!
//! The SSD and peers get a reader's request at once. The origin gets first what a viewer would soonest
//! run dry of, and only a viewer who is waiting may deepen its queue beyond what fills the link. A
//! preload yields to all who read.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use super::depth::Depth;
use super::ids::{Frame, Moment};
use super::pace::Urgency;
use super::tiers::Route;

/// The most fetches that readers have at the origin. Preloads may have as many again.
pub(crate) const MOST_IN_FLIGHT: usize = 128;
/// Read-ahead pauses while this many pages are being read from the SSD, or from peers.
const NEARBY_DEPTH: usize = 16;
/// A fetch this old is stuck, and no longer stands for a queue. A page that has been waited for
/// this long goes before read-ahead, whoever it is for.
pub(crate) const LONG: Duration = Duration::from_secs(2);
/// While readers use a tier, a preload's page waits this long for them to pause.
pub(crate) const DEFERENCE: Duration = Duration::from_millis(250);

/// Names the requests of one preload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RunId(u64);

/// Who wants some bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
    /// A reader, who waits for them.
    Miss,
    ReadAhead,
    /// Another machine, or a comparison. It takes only what is cached here, and at once.
    Cached,
    /// `warm`, a pin or a prediction.
    Preload(RunId),
}

/// Some bytes of a title, to be fetched into a frame. `task` says whose they are and where they go.
pub(crate) struct Request<T> {
    pub bytes: Range<u64>,
    pub frame: Frame,
    pub priority: Priority,
    pub route: Route,
    pub task: T,
    /// How many like it the origin had when it started.
    behind: usize,
}

impl<T> Request<T> {
    pub fn new(
        (bytes, frame): (Range<u64>, Frame),
        priority: Priority,
        route: Route,
        task: T,
    ) -> Self {
        Self { bytes, frame, priority, route, task, behind: 0 }
    }
}

/// What the dispatcher asks of those who read. `has_greed` goes to [`Turn::of`](super::Turn::of).
pub(crate) trait Demand<T> {
    /// That of the neediest reader who waits for the frame.
    fn urgency(&self, frame: Frame, has_greed: bool) -> Urgency;

    /// A page to read ahead, unless it is less urgent than a `rival` that is waited for.
    fn read_ahead(&mut self, rival: Option<Urgency>, has_greed: bool) -> Option<Request<T>>;
}

struct Flight {
    frame: Frame,
    since: Moment,
}

struct Preload<T> {
    queue: VecDeque<Request<T>>,
    in_flight: usize,
    /// Since when its next request has been kept waiting by readers alone.
    deferred: Option<Moment>,
    depth: Depth,
}

pub(crate) struct Dispatcher<T> {
    /// Those that start at once.
    nearby: VecDeque<Request<T>>,
    /// Readers' requests that the origin has no room for yet.
    demanded: VecDeque<Request<T>>,
    /// Whether one of those may have become able to start.
    is_demand_changed: bool,
    /// The readers' fetches that the origin has.
    flights: Vec<Flight>,
    /// Those that the SSD and peers have.
    nearby_in_flight: [usize; 2],
    depth: Depth,
    last_success: Option<Moment>,
    /// When a greedy reader last had to wait.
    last_greed: Option<Moment>,
    preloads: BTreeMap<RunId, Preload<T>>,
    last_run: u64,
    /// With those of runs that have ended, which must not pile up on an origin that hangs.
    preloads_in_flight: usize,
}

impl<T> Default for Dispatcher<T> {
    fn default() -> Self {
        Self {
            nearby: VecDeque::new(),
            demanded: VecDeque::new(),
            is_demand_changed: false,
            flights: Vec::new(),
            nearby_in_flight: [0; 2],
            depth: Depth::default(),
            last_success: None,
            last_greed: None,
            preloads: BTreeMap::new(),
            last_run: 0,
            preloads_in_flight: 0,
        }
    }
}

impl<T> Dispatcher<T> {
    /// `None` if too many fetches of earlier runs are stuck.
    pub fn begin_run(&mut self) -> Option<RunId> {
        (self.preloads_in_flight < MOST_IN_FLIGHT).then(|| {
            self.last_run += 1;
            let (queue, in_flight, deferred, depth) = Default::default();
            self.preloads
                .insert(RunId(self.last_run), Preload { queue, in_flight, deferred, depth });
            RunId(self.last_run)
        })
    }

    /// Drops its requests that have not started.
    pub fn end_run(&mut self, run: RunId) {
        self.preloads.remove(&run);
    }

    pub fn submit(&mut self, request: Request<T>) {
        self.is_demand_changed = true;
        match (request.priority, request.route) {
            (Priority::Preload(run), _) => {
                // It may be on its second route, and its run takes pages in order.
                if let Some(Preload { queue, .. }) = self.preloads.get_mut(&run) {
                    let slot = queue.partition_point(|it| it.bytes.start < request.bytes.start);
                    queue.insert(slot, request);
                }
            }
            (_, Route::Origin) => self.demanded.push_back(request),
            _ => self.nearby.push_back(request),
        }
    }

    /// A reader has begun to wait for a page, which may be queued already.
    pub fn reader_waits(&mut self) {
        self.is_demand_changed = true;
    }

    pub fn greedy_reader_waits(&mut self, now: Moment) {
        self.last_greed = Some(now);
    }

    /// The next request to start. Follow each with [`Dispatcher::ended`].
    pub fn next(&mut self, now: Moment, demand: &mut impl Demand<T>) -> Option<Request<T>> {
        let Some(mut request) = self.nearby.pop_front().or_else(|| self.most_urgent(now, demand))
        else {
            return self.next_preload(now);
        };
        match (request.priority, request.route) {
            (Priority::Cached, _) => {}
            (_, Route::Ssd(_)) => self.nearby_in_flight[0] += 1,
            (_, Route::Peer) => self.nearby_in_flight[1] += 1,
            (_, Route::Origin) => {
                request.behind = self.flights.len();
                self.flights.push(Flight { frame: request.frame, since: now });
            }
        }
        Some(request)
    }

    fn most_urgent(&mut self, now: Moment, demand: &mut impl Demand<T>) -> Option<Request<T>> {
        let (flying, limit) = (self.flights.len(), self.depth.limit());
        let has_room = flying < limit || self.moving(now) < limit;
        if flying >= MOST_IN_FLIGHT || !has_room && !self.is_demand_changed {
            return None;
        }
        // Even a greedy reader that is starved asks again within this time.
        let has_greed = self.last_greed.is_some_and(|at| now.since(at) < 2 * LONG);
        let ranks = self.demanded.iter().map(|it| demand.urgency(it.frame, has_greed)).zip(0..);
        let demanded = ranks.min().filter(|&(urgency, _)| has_room || urgency == Urgency::NOW);
        // Read-ahead passes what is stuck only while the origin is seen to answer.
        let is_flowing = flying < limit || has_room && self.idle(now) < LONG;
        if is_flowing
            && self.nearby_in_flight.iter().all(|&count| count < NEARBY_DEPTH)
            && let Some(request) = demand.read_ahead(demanded.map(|it| it.0), has_greed)
        {
            return Some(request);
        }
        self.is_demand_changed = demanded.is_some();
        self.demanded.remove(demanded?.1)
    }

    /// A preload has as much in flight as fills the link, and one page while readers use it.
    fn next_preload(&mut self, now: Moment) -> Option<Request<T>> {
        if self.preloads.is_empty() {
            return None;
        }
        let is_origin_busy = self.moving(now) > 0;
        let was_origin_busy = self.last_success.is_some_and(|at| now.since(at) < LONG);
        let request = self.preloads.values_mut().find_map(|preload| {
            let (is_busy, most) = match preload.queue.front()?.route {
                Route::Origin if is_origin_busy || was_origin_busy => (is_origin_busy, 1),
                Route::Origin => (false, preload.depth.limit()),
                _ => (self.nearby_in_flight != [0; 2], 1),
            };
            if preload.in_flight >= most
                || is_busy && now.since(*preload.deferred.get_or_insert(now)) < DEFERENCE
            {
                return None;
            }
            let behind = preload.in_flight;
            (preload.in_flight, preload.deferred) = (behind + 1, None);
            Some(Request { behind, ..preload.queue.pop_front()? })
        })?;
        self.preloads_in_flight += 1;
        Some(request)
    }

    /// A request has left its route, having taken so long if it has its bytes.
    pub fn ended(&mut self, now: Moment, request: &Request<T>, took: Option<Duration>) {
        match (request.priority, request.route) {
            (Priority::Cached, _) => {}
            (Priority::Preload(run), route) => {
                self.preloads_in_flight -= 1;
                let Some(preload) = self.preloads.get_mut(&run) else { return };
                preload.in_flight -= 1;
                if let (Some(took), Route::Origin) = (took, route) {
                    preload.depth.record(request.behind, took);
                }
            }
            (_, Route::Ssd(_)) => self.nearby_in_flight[0] -= 1,
            (_, Route::Peer) => self.nearby_in_flight[1] -= 1,
            (_, Route::Origin) => {
                self.flights.retain(|flight| flight.frame != request.frame);
                self.is_demand_changed = true;
                if let Some(took) = took {
                    self.last_success = Some(now);
                    self.depth.record(request.behind, took);
                }
            }
        }
    }

    /// Drops the readers' requests for the origin that have not started, unless one `is_wanted`.
    pub fn keep_demanded(&mut self, mut is_wanted: impl FnMut(Frame) -> bool) {
        self.demanded.retain(|request| is_wanted(request.frame));
    }

    /// Whether a reader's request for this frame waits for its turn at the origin.
    pub fn is_in_line(&self, frame: Frame) -> bool {
        self.demanded.iter().any(|request| request.frame == frame)
    }

    /// The share has been mounted anew, so fetches that are stuck on the old one may never end. They no
    /// longer count against the new one. Returns their frames.
    pub fn abandon_stuck(&mut self, now: Moment) -> impl Iterator<Item = Frame> {
        self.is_demand_changed = true;
        self.flights.extract_if(.., move |it| now.since(it.since) >= LONG).map(|it| it.frame)
    }

    /// How many of the readers' fetches at the origin are not stuck.
    fn moving(&self, now: Moment) -> usize {
        self.flights.iter().filter(|it| now.since(it.since) < LONG).count()
    }

    /// Whether the origin keeps a reader waiting, and answers no other.
    pub fn is_stuck(&self, now: Moment) -> bool {
        self.idle(now) >= LONG && self.moving(now) < self.flights.len()
    }

    /// The time since the origin last gave a reader a page, or since the start.
    pub fn idle(&self, now: Moment) -> Duration {
        now.since(self.last_success.unwrap_or_default())
    }

    pub fn in_flight(&self) -> usize {
        self.flights.len()
    }

    /// How long a fetch takes on a lightly loaded origin.
    pub fn latency(&self) -> Duration {
        self.depth.latency()
    }
}

#[cfg(test)]
mod tests;
