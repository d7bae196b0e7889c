//! Which pages are fetched next. Every byte that is fetched passes through here.
//!
//! The SSD and peers get a reader's request at once. Each device of the origin has a queue of its own,
//! which is served as suits a [disk], a [cloud] mount or a [share].

mod batch;
mod cloud;
mod depth;
mod device;
mod disk;
mod order;
mod preloads;
mod request;
mod share;

use std::collections::VecDeque;
use std::time::Duration;

use smallvec::smallvec;

pub(crate) use cloud::MOST_HANDLES;
pub(crate) use depth::Depth;
pub(crate) use preloads::DEFERENCE;
pub(crate) use request::{
    Address, Asker, Batch, Demand, Device, FileSerial, Lack, Load, PreloadId, Priority, Request,
    Terms, Ticket, Window,
};

use super::costs::{Costs, OriginKind, Profile};
use super::ids::{Frame, Geometry, Moment};
use super::pace::Urgency;
use super::tiers::Route;
use batch::Batcher;
use device::Queue;
use order::Candidate;
use preloads::Preloads;

/// The most reads that readers have at the origin. Preloads may have as many again.
pub(crate) const MOST_IN_FLIGHT: usize = 128;
/// A fetch this old is stuck, and no longer stands for a queue. A page that has been waited for
/// this long goes before read-ahead, whoever it is for.
pub(crate) const LONG: Duration = Duration::from_secs(2);
/// Read-ahead pauses while this many pages are being read from the SSD, or from peers.
const NEARBY_DEPTH: usize = 16;

/// What is known of the origin's devices before any read.
#[derive(Clone, Debug, Default)]
pub(crate) struct Priors {
    /// The user's word, which holds for all.
    pub kind: Option<OriginKind>,
    /// What an earlier mount has learnt, by the devices' names.
    pub profiles: Vec<(String, Profile)>,
}

/// Why a device is read as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Basis {
    Assumed,
    Remembered,
    Timed,
    Flag,
}

/// What is known of a device now.
pub(crate) struct DeviceReport {
    pub name: &'static str,
    pub profile: Profile,
    pub basis: Basis,
    /// How many reads it gets at once.
    pub depth: usize,
}

/// A page that a reader is to get from the origin, until it is confirmed.
struct Flight {
    frame: Frame,
    since: Moment,
}

pub(crate) struct Dispatcher<T> {
    geometry: Geometry,
    priors: Priors,
    /// Those that start at once.
    nearby: VecDeque<Request<T>>,
    /// Readers' requests that the origin has no room for yet.
    demanded: VecDeque<Request<T>>,
    queues: Vec<Queue>,
    flights: Vec<Flight>,
    /// The readers' pages that the SSD and peers have.
    nearby_in_flight: [usize; 2],
    last_serial: u64,
    last_success: Option<Moment>,
    /// When a greedy reader last had to wait.
    last_greed: Option<Moment>,
    latency: Duration,
    preloads: Preloads<T>,
}

impl<T> Dispatcher<T> {
    pub fn new(geometry: Geometry, priors: Priors) -> Self {
        Self {
            geometry,
            priors,
            nearby: VecDeque::new(),
            demanded: VecDeque::new(),
            queues: Vec::new(),
            flights: Vec::new(),
            nearby_in_flight: [0; 2],
            last_serial: 0,
            last_success: None,
            last_greed: None,
            latency: Duration::ZERO,
            preloads: Preloads::default(),
        }
    }

    /// `None` if too many fetches of earlier preloads are stuck.
    pub fn begin_preload(&mut self) -> Option<PreloadId> {
        (self.preloads.in_flight < MOST_IN_FLIGHT).then(|| self.preloads.begin())
    }

    /// Drops its requests that have not started.
    pub fn end_preload(&mut self, id: PreloadId) {
        self.preloads.by_id.remove(&id);
    }

    pub fn submit(&mut self, request: Request<T>) {
        if request.route == Route::Origin {
            self.queue_of(request.address.device);
        }
        match (request.priority, request.route) {
            (Priority::Preload(id), _) => self.preloads.submit(id, request),
            (_, Route::Origin) => self.demanded.push_back(request),
            _ => self.nearby.push_back(request),
        }
    }

    pub fn greedy_reader_waits(&mut self, now: Moment) {
        self.last_greed = Some(now);
    }

    fn remembered(&self, device: &Device) -> Option<Profile> {
        self.priors.profiles.iter().find(|it| it.0 == device.name).map(|it| it.1)
    }

    fn queue_of(&mut self, device: &'static Device) -> usize {
        self.queues.iter().position(|it| it.device == device).unwrap_or_else(|| {
            let fixed = self.priors.kind.or(device.is_sure.then_some(device.kind));
            let known =
                self.remembered(device).filter(|it| fixed.is_none_or(|kind| kind == it.kind));
            let profile = known.unwrap_or(Profile::usual(fixed.unwrap_or(device.kind)));
            let costs = Costs::new(profile, fixed.is_some());
            self.queues.push(Queue::new(device, costs, self.geometry.page_bytes()));
            self.queues.len() - 1
        })
    }

    pub fn window(&self, device: &Device) -> Window {
        self.queues.iter().find(|it| it.device == device).map(Queue::window).unwrap_or_default()
    }

    /// The next pages to start. Follow each with [`Dispatcher::ended`], and a ticket with
    /// [`Dispatcher::landed`].
    pub fn next(&mut self, now: Moment, demand: &mut impl Demand<T>) -> Option<Batch<T>> {
        if let Some(request) = self.nearby.pop_front() {
            return Some(self.start_nearby(request));
        }
        // Even a greedy reader that is starved asks again within this time.
        let has_greed = self.last_greed.is_some_and(|at| now.since(at) < 2 * LONG);
        let mut lacks = Vec::from_iter(self.demanded.iter().map(|request| {
            let (urgency, reader) = demand.waiter(request.frame, has_greed).unzip();
            let (address, bytes) = (Some(request.address), request.bytes.clone());
            Lack {
                urgency: urgency.unwrap_or(Urgency::Bulk),
                address,
                bytes,
                asker: Asker::Miss(reader),
            }
        }));
        demand.lacks(has_greed, &mut lacks);
        if let Some(request) = self.read_ahead_nearby(&lacks, demand) {
            return Some(self.start_nearby(request));
        }
        for address in lacks.iter().filter_map(|it| it.address) {
            self.queue_of(address.device);
        }
        if self.queues.iter().map(|it| it.readers_reads().count()).sum::<usize>() >= MOST_IN_FLIGHT
        {
            lacks.clear();
        }
        (0..self.queues.len())
            .find_map(|device| self.start_on(now, device, &lacks, demand))
            .or_else(|| self.preload_nearby(now))
    }

    fn start_nearby(&mut self, request: Request<T>) -> Batch<T> {
        if !matches!(request.priority, Priority::Cached | Priority::Preload(_)) {
            self.nearby_in_flight[usize::from(request.route == Route::Peer)] += 1;
        }
        Batch { requests: smallvec![request], ticket: None, handle: 0 }
    }

    fn read_ahead_nearby(&self, lacks: &[Lack], demand: &mut impl Demand<T>) -> Option<Request<T>> {
        self.nearby_in_flight.iter().all(|&count| count < NEARBY_DEPTH).then_some(())?;
        let first = lacks.iter().filter(|it| it.address.is_none()).min_by_key(|it| it.urgency)?;
        demand.read_ahead(first.asker.reader()?, first.bytes.start, None)
    }

    /// A preload reads the SSD or a peer one page at a time.
    fn preload_nearby(&mut self, now: Moment) -> Option<Batch<T>> {
        let is_busy = self.nearby_in_flight != [0; 2];
        let id = self.preloads.by_id.iter_mut().find_map(|(id, preload)| {
            let is_next = preload.in_flight == 0 && preload.queue.front()?.route != Route::Origin;
            (is_next && (!is_busy || preload.has_waited(now, DEFERENCE))).then_some(*id)
        })?;
        let request = self.preloads.take(id, |_| true)?;
        Some(self.start_nearby(request))
    }

    fn start_on(
        &mut self,
        now: Moment,
        device: usize,
        lacks: &[Lack],
        demand: &mut impl Demand<T>,
    ) -> Option<Batch<T>> {
        let own = self.queues[device].device;
        let on_device =
            |lack: &Lack| Some(Candidate::of(lack, lack.address.filter(|it| it.device == own)?));
        let mut candidates = Vec::from_iter(lacks.iter().filter_map(on_device));
        self.add_preloads(now, device, &mut candidates);
        let Self { queues, demanded, preloads, .. } = self;
        let queue = &mut queues[device];
        let mut batcher = Batcher::new((own, queue.profile()), demanded, preloads, demand);
        let is_jump = queue.start(now, &mut candidates, &mut batcher)?;
        let (order, requests) = batcher.finish();
        self.last_serial += 1;
        let (ticket, handle) = (Some(Ticket { device, serial: self.last_serial }), order.handle);
        queue.started(now, self.last_serial, order, is_jump);
        let for_readers = requests.iter().filter(|it| !matches!(it.priority, Priority::Preload(_)));
        self.flights.extend(for_readers.map(|it| Flight { frame: it.frame, since: now }));
        Some(Batch { requests, ticket, handle })
    }

    /// A preload has a device that readers leave alone, and one read now and then of one that they use.
    /// On a share it keeps to one page at a time for a while, as they may come back.
    fn add_preloads(&mut self, now: Moment, device: usize, candidates: &mut Vec<Candidate>) {
        if self.preloads.by_id.is_empty() {
            return;
        }
        let queue = &self.queues[device];
        let is_busy =
            !candidates.is_empty() || queue.readers_reads().any(|it| now.since(it.since) < LONG);
        let was_busy = is_busy || self.last_success.is_some_and(|at| now.since(at) < LONG);
        for (&id, preload) in &mut self.preloads.by_id {
            let Some(Request { bytes, address, route: Route::Origin, .. }) = preload.queue.front()
            else {
                continue;
            };
            let (bytes, address) = (bytes.clone(), *address);
            let most = match queue.profile().kind {
                OriginKind::Share if was_busy => 1,
                OriginKind::Share => preload.depth.limit(),
                _ => usize::MAX,
            };
            if address.device == queue.device
                && preload.in_flight < most
                && (!is_busy || preload.has_waited(now, DEFERENCE + queue.crowding()))
            {
                let (urgency, asker) = (Urgency::Overdue, Asker::Preload(id));
                let urgency = if is_busy { urgency } else { Urgency::Bulk };
                candidates.push(Candidate {
                    urgency,
                    file: address.file,
                    bytes,
                    asker,
                    is_bound: false,
                });
            }
        }
    }

    /// The device is done with a read, whose time `counts` if it has given its bytes at the first try.
    pub fn landed(&mut self, now: Moment, ticket: Ticket, counts: bool) {
        let queue = &mut self.queues[ticket.device];
        let Some(read) = queue.landed(now, ticket.serial, counts) else { return };
        let took = now.since(read.since);
        if let Asker::Preload(id) = read.asker {
            self.preloads.by_id.entry(id).and_modify(|it| it.depth.record(read.behind, took));
        } else {
            queue.depth.record(read.behind, took);
            self.latency = queue.depth.latency();
        }
    }

    /// A request has left its route.
    pub fn ended(&mut self, now: Moment, request: &Request<T>, has_bytes: bool) {
        match (request.priority, request.route) {
            (Priority::Cached, _) => {}
            (Priority::Preload(id), _) => self.preloads.ended(id),
            (_, Route::Ssd(_)) => self.nearby_in_flight[0] -= 1,
            (_, Route::Peer) => self.nearby_in_flight[1] -= 1,
            (_, Route::Origin) => {
                self.flights.retain(|flight| flight.frame != request.frame);
                self.last_success = has_bytes.then_some(now).or(self.last_success);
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
        self.queues.iter_mut().for_each(|it| it.reads.retain(|it| now.since(it.since) < LONG));
        self.flights.extract_if(.., move |it| now.since(it.since) >= LONG).map(|it| it.frame)
    }

    /// Whether the origin keeps a reader waiting, and answers no other.
    pub fn is_stuck(&self, now: Moment) -> bool {
        self.idle(now) >= LONG && self.flights.iter().any(|it| now.since(it.since) >= LONG)
    }

    /// The time since the origin last gave a reader a page, or since the start.
    pub fn idle(&self, now: Moment) -> Duration {
        now.since(self.last_success.unwrap_or_default())
    }

    /// The readers' pages that are being fetched from the origin.
    pub fn in_flight(&self) -> usize {
        self.flights.len()
    }

    /// How long a page takes on a lightly loaded origin.
    pub fn latency(&self) -> Duration {
        self.latency
    }

    /// The devices that have been read from.
    pub fn devices(&self) -> Vec<DeviceReport> {
        let report = |queue: &Queue| {
            let (name, profile) = (queue.device.name, queue.profile());
            let basis = match self.priors.kind {
                Some(_) => Basis::Flag,
                None if queue.costs.is_timed() => Basis::Timed,
                None if self.remembered(queue.device).is_some() => Basis::Remembered,
                None => Basis::Assumed,
            };
            let is_share = profile.kind == OriginKind::Share;
            let depth = if is_share { queue.depth.limit() } else { profile.width.into() };
            DeviceReport { name, profile, basis, depth }
        };
        self.queues.iter().filter(|it| it.device != Device::UNKNOWN).map(report).collect()
    }
}

#[cfg(test)]
mod tests;
