//! Which fetch starts next. A page that the SSD holds is read from there, and else one that a
//! peer holds. The origin gets first what a viewer would soonest run dry of, and only a viewer who
//! is waiting may deepen its queue beyond what fills the link.

use std::sync::Arc;
use std::time::Duration;

use super::Handle;
use super::cache::Cache;
use super::source::Source;
use crate::error::Result;
use crate::origin::MOST_IN_FLIGHT;
use crate::policy::{Frame, Moment, PageIndex, Provenance, Stored, Turn, Urgency};

/// Read-ahead pauses while this many pages are being read from the SSD, or from peers.
const NEARBY_DEPTH: usize = 16;
/// A fetch this old is stuck, and no longer stands for a queue. A page that has been waited for
/// this long goes before read-ahead, whoever it is for.
pub(super) const LONG: Duration = Duration::from_secs(2);

pub(super) struct Flight {
    frame: Frame,
    since: Moment,
}

/// A page to fetch, in a frame that is pinned for it.
pub(super) struct Job {
    pub frame: Frame,
    pub index: PageIndex,
    pub source: Arc<Source>,
    pub route: Route,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Route {
    Ssd(Stored),
    Peer,
    /// Behind so many other fetches.
    Origin(usize),
}

impl Cache {
    fn route(&self, source: &Source, index: PageIndex) -> Route {
        let stored = self.tiers.stored_in(&source.cache_key, index);
        stored.map_or_else(|| self.far_route(source, index), Route::Ssd)
    }

    fn far_route(&self, source: &Source, index: PageIndex) -> Route {
        let page = self.tiers.page(&source.cache_key, index);
        let is_shared = self.sharing.as_ref().is_some_and(|it| it.has_holder(source.tag, &page));
        if is_shared && source.is_shareable() {
            Route::Peer
        } else {
            Route::Origin(self.flights.len())
        }
    }

    /// A reader waits for this frame.
    pub fn demand(&mut self, frame: Frame, source: Arc<Source>) {
        let index = self.tiers.ram.page_in(frame);
        self.enqueue(Job { frame, index, route: self.route(&source, index), source });
    }

    fn enqueue(&mut self, job: Job) {
        self.is_demand_changed = true;
        match job.route {
            Route::Ssd(_) | Route::Peer => self.demanded_nearby.push_back(job),
            Route::Origin(_) => self.demanded.push_back(job),
        }
    }

    pub fn next_job(&mut self, now: Moment) -> Option<Job> {
        let job = self.demanded_nearby.pop_front().or_else(|| self.most_urgent(now))?;
        match job.route {
            Route::Ssd(_) => self.ssd_in_flight += 1,
            Route::Peer => self.peer_in_flight += 1,
            Route::Origin(_) => self.flights.push(Flight { frame: job.frame, since: now }),
        }
        Some(job)
    }

    pub fn stuck(&self, now: Moment) -> impl Iterator<Item = Frame> {
        self.flights.iter().filter(move |it| now.since(it.since) >= LONG).map(|it| it.frame)
    }

    fn most_urgent(&mut self, now: Moment) -> Option<Job> {
        let (flying, limit) = (self.flights.len(), self.depth.limit());
        let has_room = flying < limit || flying - self.stuck(now).count() < limit;
        if flying >= MOST_IN_FLIGHT || !has_room && !self.is_demand_changed {
            return None;
        }
        let ranks =
            self.demanded.iter().enumerate().map(|(slot, job)| (self.urgency(now, job), slot));
        let demanded = ranks.min().filter(|&(urgency, _)| has_room || urgency == Urgency::NOW);
        // Read-ahead passes what is stuck only while the origin is seen to answer.
        let is_flowing = flying < limit || has_room && now.since(self.last_success) < LONG;
        if is_flowing
            && self.ssd_in_flight.max(self.peer_in_flight) < NEARBY_DEPTH
            && !self.has_queue()
        {
            let rival = demanded.map_or(Urgency::Bulk, |(urgency, _)| urgency);
            let has_greed = self.has_greed(now);
            let is_favoured = self.tiers.ram.favour(rival, |reader, ahead| {
                let turn = Turn::of(reader.0, has_greed);
                self.handles[&Handle(reader.0)].pace.urgency(turn, Some(ahead))
            });
            if let Some(job) =
                (is_favoured || demanded.is_none()).then(|| self.next_ahead(now)).flatten()
            {
                return Some(job);
            }
        }
        self.is_demand_changed = demanded.is_some();
        let job = self.demanded.remove(demanded?.1)?;
        self.restart_clocks(now, job.frame);
        Some(Job { route: Route::Origin(flying), ..job })
    }

    /// Even a greedy reader that is starved asks again within this time.
    fn has_greed(&self, now: Moment) -> bool {
        self.last_greed.is_some_and(|at| now.since(at) < 2 * LONG)
    }

    /// That of the neediest reader who waits for it.
    fn urgency(&self, now: Moment, job: &Job) -> Urgency {
        let waiters = self.waiters.get(&job.frame).into_iter().flatten();
        let urgencies = waiters.filter_map(|&id| {
            let read = self.parked.get(id)?;
            let turn = Turn::of(read.handle.0, self.has_greed(now));
            let urgency = self.handles.get(&read.handle)?.pace.urgency(turn, None);
            Some(if now.since(read.since) >= LONG {
                urgency.min(Urgency::OVERDUE)
            } else {
                urgency
            })
        });
        urgencies.min().unwrap_or(Urgency::Bulk)
    }

    fn next_ahead(&mut self, now: Moment) -> Option<Job> {
        let load = self.tiers.next_read_ahead(now, |reader| {
            let open = &self.handles[&Handle(reader.0)];
            open.reads_ssd_at_once.then_some(&open.source.cache_key)
        })?;
        let source = Arc::clone(&self.handles[&Handle(load.reader.0)].source);
        Some(Job {
            frame: load.frame,
            index: load.index,
            route: self.route(&source, load.index),
            source,
        })
    }

    /// A read of the SSD has ended. If it failed, the page is a peer's or the origin's to give.
    pub fn read_from_ssd(&mut self, job: Job, is_read: bool) {
        self.ssd_in_flight -= 1;
        if is_read {
            self.tiers.ram.mark(job.frame, Provenance::Ssd);
            self.arrived(job.frame);
        } else {
            self.enqueue(Job { route: self.far_route(&job.source, job.index), ..job });
        }
    }

    /// A peer has given so many bytes, or else the page is the origin's to give.
    pub fn read_from_peer(&mut self, job: Job, bytes: Option<usize>) {
        self.peer_in_flight -= 1;
        let Some(bytes) = bytes else {
            return self.enqueue(Job { route: Route::Origin(0), ..job });
        };
        self.tiers.traffic.peer_bytes += bytes as u64;
        self.tiers.ram.mark(job.frame, Provenance::Peer);
        self.arrived(job.frame);
    }

    /// Takes a page that the origin is failing to give, if a peer has it now. Else returns it.
    pub fn divert(&mut self, job: Job) -> Option<Job> {
        let route @ Route::Peer = self.far_route(&job.source, job.index) else { return Some(job) };
        self.flights.retain(|flight| flight.frame != job.frame);
        self.enqueue(Job { route, ..job });
        None
    }

    /// The share has been mounted anew, so fetches that are stuck on the old one may never end.
    /// They keep their frames, and no longer count against the new one.
    pub fn abandon_stuck(&mut self, now: Moment) {
        for flight in self.flights.extract_if(.., |it| now.since(it.since) >= LONG) {
            self.tiers.ram.abandon(flight.frame);
        }
        self.is_demand_changed = true;
    }

    /// A fetch from the origin has ended, having taken so long if it succeeded. Unless the page
    /// `is_kept`, only the reads that wait for it get it.
    pub fn fetched(&mut self, now: Moment, job: &Job, result: Result<Duration>, is_kept: bool) {
        self.flights.retain(|flight| flight.frame != job.frame);
        self.is_demand_changed = true;
        if let (Ok(took), Route::Origin(behind)) = (result, job.route) {
            (self.last_success, self.failures.outage) = (now, None);
            self.depth.record(behind, took);
            self.tiers.ram.set_origin_latency(self.depth.latency());
        }
        self.tiers.ram.loaded(job.frame, result.is_ok() && is_kept);
        self.wake(job.frame, result.map(drop));
    }
}
