//! Takes one page into its frame, from the SSD, a peer or the origin. The origin's is accepted
//! only if the file is still the version that its readers opened. While the origin is away, a page
//! is tried for again as long as somebody waits for it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Shared;
use super::dispatch::{Job, Route};
use super::source::{Obstacle, Phase};
use crate::error::{Error, Result};
use crate::origin::Fetch;
use crate::policy::Stored;

/// Enough to open the file, give up direct I/O and see it renamed twice.
const MOST_REPAIRS: u8 = 4;
const RETRY: Duration = Duration::from_millis(200);

impl Shared {
    pub(super) fn start(self: &Arc<Self>, job: Job) {
        match job.route {
            Route::Ssd(stored) => self.fetch_from_ssd(job, stored),
            Route::Peer => self.fetch_from_peer(job),
            Route::Origin(_) => self.attempt(job, 0),
        }
    }

    fn fetch_from_ssd(self: &Arc<Self>, job: Job, Stored { disk, file }: Stored) {
        let bytes = self.geometry.clip(job.index, &(0..job.source.title.size.0));
        let (shared, edition, page) =
            (Arc::clone(self), job.source.edition, self.arena.fill(job.frame));
        self.ssd[disk].count_read(&edition, &bytes);
        self.ssd[disk].read_page(edition, file, bytes, page, move |page| {
            let is_read = page.map(drop).is_some();
            let mut cache = shared.cache.lock();
            cache.read_from_ssd(job, is_read);
            shared.settle(cache);
        });
    }

    fn fetch_from_peer(self: &Arc<Self>, job: Job) {
        let bytes = self.geometry.clip(job.index, &(0..job.source.title.size.0));
        let (shared, offset) = (Arc::clone(self), bytes.start);
        let is_origin_out =
            self.presence.lock().away.is_some() || self.cache.lock().failures.outage.is_some();
        let node = &self.sharing.as_ref().expect("a route to a peer").node;
        node.fetch((job.source.tag, bytes), is_origin_out, move |data| {
            let data = data.filter(|_| job.source.phase() == Phase::Steady).inspect(|data| {
                shared.arena.fill(job.frame)[..data.len()].copy_from_slice(data);
                job.source.samples.lock().take(offset, &[data]);
            });
            let mut cache = shared.cache.lock();
            cache.read_from_peer(job, data.map(|data| data.len()));
            shared.settle(cache);
        });
    }

    fn retry(self: &Arc<Self>, job: Job, cause: Error) {
        let mut cache = self.cache.lock();
        match cache.divert(job) {
            Some(job) => self.repair(job, 0, Obstacle::Outage(cause)),
            None => self.settle(cache),
        }
    }

    fn attempt(self: &Arc<Self>, job: Job, repairs: u8) {
        // A version that is known to be gone fails on the pool too, so that a long run of
        // failing read-ahead does not recurse through `settle`.
        let Ok(Some(file)) = job.source.live_file(self) else {
            return self.repair(job, repairs, Obstacle::NotOpen);
        };
        let bytes = self.geometry.clip(job.index, &(0..job.source.title.size.0));
        let len = (bytes.end - bytes.start) as usize;
        let (shared, direct, started) = (Arc::clone(self), file.is_direct(), Instant::now());
        let page = self.arena.fill(job.frame);
        let file = (file, job.source.attributes().id);
        self.fetcher.submit(Fetch::new(file, bytes.start, len, page, move |result| match result {
            Ok(fetched) => {
                let (ended, took) = (fetched.read_at, fetched.read_at - started);
                match (job.source.vouches_for(fetched.stamp), fetched.len == len) {
                    (true, true) => shared.end(job, len, Ok(took)),
                    (true, false) => shared.end(job, fetched.len, Err(Error::Truncated)),
                    (false, true) => shared.verify(job, len, (ended, took)),
                    (false, false) => shared.repair(job, repairs, Obstacle::NewStamp(ended)),
                }
            }
            Err(Error::Origin(libc::EINVAL)) if direct => {
                shared.repair(job, repairs, Obstacle::DirectIoRefused);
            }
            Err(error @ Error::Origin(libc::ESTALE)) => {
                shared.repair(job, repairs, Obstacle::Outage(error))
            }
            Err(error) => shared.end(job, 0, Err(error)),
        }));
    }

    fn repair(self: &Arc<Self>, job: Job, repairs: u8, obstacle: Obstacle) {
        let shared = Arc::clone(self);
        self.checks.run(move || {
            let repaired = job.source.repair(&shared, obstacle);
            shared.note_identity();
            match repaired {
                Ok(_) if repairs < MOST_REPAIRS && job.source.phase() != Phase::Written => {
                    shared.attempt(job, repairs + 1)
                }
                repaired => shared.end(job, 0, repaired.and(Err(Error::Stale))),
            }
        });
    }

    /// The page was read whole under a new stamp. It is good if the version stands after that.
    /// A recording's stamp moves too often for the page to be read again.
    fn verify(self: &Arc<Self>, job: Job, len: usize, (ended, took): (Instant, Duration)) {
        let shared = Arc::clone(self);
        self.checks.run(move || {
            let stands = job.source.repair(&shared, Obstacle::NewStamp(ended));
            let is_written = job.source.phase() == Phase::Written;
            shared.end(job, len, stands.and(if is_written { Err(Error::Stale) } else { Ok(took) }));
        });
    }

    fn end(self: &Arc<Self>, job: Job, bytes: usize, result: Result<Duration>) {
        let outage = result.err().filter(|error| error.is_outage());
        match result {
            Ok(_) => {
                let offset = job.index.0 * self.geometry.page_bytes();
                job.source.samples.lock().take(offset, &[&self.arena.read(job.frame)[..bytes]]);
            }
            Err(Error::Stale) if job.source.phase() == Phase::Superseded => {}
            Err(Error::Stale) => self.names.lock().catalog.nodes.doubt(job.source.inode),
            Err(_) => outage.into_iter().for_each(|cause| self.suspect(cause)),
        }
        let mut cache = self.cache.lock();
        cache.tiers.traffic.origin_bytes += bytes as u64;
        cache.failures.outage = outage.or(cache.failures.outage);
        match outage.filter(|_| cache.waiters.contains_key(&job.frame)) {
            Some(cause) => self.later(RETRY, move |shared| shared.retry(job, cause)),
            None => {
                cache.fetched(self.now(), &job, result);
                self.settle(cache);
            }
        }
    }
}
