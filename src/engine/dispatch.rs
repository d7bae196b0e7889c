//! Which fetch starts next. A page that the SSD holds is read from there. At the origin,
//! demanded pages go before any read-ahead.

use std::sync::Arc;
use std::time::Duration;

use super::Handle;
use super::cache::Cache;
use super::source::Source;
use crate::error::Result;
use crate::origin::MOST_IN_FLIGHT;
use crate::policy::ssd::FileNumber;
use crate::policy::{Frame, Moment, PageIndex};

/// Read-ahead pauses while this many pages are being read from the SSD.
const SSD_DEPTH: usize = 16;

/// A page to fetch, in a frame that is pinned for it.
pub(super) struct Job {
    pub frame: Frame,
    pub index: PageIndex,
    pub source: Arc<Source>,
    pub route: Route,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Route {
    Ssd(FileNumber),
    /// Behind so many other fetches.
    Origin(usize),
}

impl Cache {
    fn route(&self, source: &Source, index: PageIndex) -> Route {
        let stored = self.tiers.stored_in(&source.edition, index);
        stored.map_or(Route::Origin(self.in_flight), Route::Ssd)
    }

    /// A reader waits for this frame.
    pub fn demand(&mut self, frame: Frame, source: Arc<Source>) {
        let index = self.tiers.ram.page_in(frame);
        let job = Job { frame, index, route: self.route(&source, index), source };
        match job.route {
            Route::Ssd(_) => self.demanded_of_ssd.push_back(job),
            Route::Origin(_) => self.demanded.push_back(job),
        }
    }

    pub fn next_job(&mut self, now: Moment) -> Option<Job> {
        let job = self
            .demanded_of_ssd
            .pop_front()
            .or_else(|| self.next_demanded(now))
            .or_else(|| self.next_ahead(now))?;
        match job.route {
            Route::Ssd(_) => self.ssd_in_flight += 1,
            Route::Origin(_) => self.in_flight += 1,
        }
        Some(job)
    }

    fn next_demanded(&mut self, now: Moment) -> Option<Job> {
        let job = (self.in_flight < MOST_IN_FLIGHT).then(|| self.demanded.pop_front())??;
        self.restart_clocks(now, job.frame);
        Some(Job { route: Route::Origin(self.in_flight), ..job })
    }

    fn next_ahead(&mut self, now: Moment) -> Option<Job> {
        if self.in_flight >= self.depth.limit()
            || self.ssd_in_flight >= SSD_DEPTH
            || self.has_queue()
        {
            return None;
        }
        let load = self.tiers.next_read_ahead(now, |reader| {
            let open = &self.handles[&Handle(reader.0)];
            open.reads_ssd_at_once.then_some(&open.source.edition)
        })?;
        let source = Arc::clone(&self.handles[&Handle(load.reader.0)].source);
        Some(Job {
            frame: load.frame,
            index: load.index,
            route: self.route(&source, load.index),
            source,
        })
    }

    /// A read of the SSD has ended. If it failed, the page is the origin's to give.
    pub fn read_from_ssd(&mut self, job: Job, is_read: bool) {
        self.ssd_in_flight -= 1;
        if is_read {
            self.tiers.ram.mark_from_ssd(job.frame);
            self.arrived(job.frame, Ok(()));
        } else {
            self.demanded.push_back(job);
        }
    }

    /// A fetch from the origin has ended, having taken so long if it succeeded.
    pub fn fetched(&mut self, now: Moment, job: &Job, result: Result<Duration>) {
        self.in_flight -= 1;
        if let (Ok(took), Route::Origin(behind)) = (result, job.route) {
            self.last_success = now;
            self.depth.record(behind, took);
            self.tiers.ram.set_origin_latency(self.depth.latency());
        }
        self.arrived(job.frame, result.map(drop));
    }
}
