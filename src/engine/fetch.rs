//! Takes one page into its frame, from the SSD or from the origin. The origin's is accepted
//! only if the file is still the version that its readers opened.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Shared;
use super::dispatch::{Job, Route};
use super::source::Obstacle;
use crate::error::{Error, Result};
use crate::origin::Fetch;

/// Enough to open the file, give up direct I/O and see it renamed twice.
const MOST_REPAIRS: u8 = 4;

impl Shared {
    pub(super) fn start(self: &Arc<Self>, job: Job) {
        let (Route::Ssd(file), Some(tier)) = (job.route, &self.ssd) else {
            return self.attempt(job, 0);
        };
        let bytes = self.geometry.clip(job.index, &(0..job.source.title.size.0));
        let shared = Arc::clone(self);
        tier.read_page(
            job.source.edition,
            file,
            bytes,
            self.arena.fill(job.frame),
            move |is_read| {
                let mut cache = shared.cache.lock();
                cache.read_from_ssd(job, is_read);
                shared.settle(cache);
            },
        );
    }

    fn attempt(self: &Arc<Self>, job: Job, repairs: u8) {
        // A version that is known to be gone fails on the pool too, so that a long run of
        // failing read-ahead does not recurse through `settle`.
        let Ok(Some(file)) = job.source.file() else {
            return self.repair(job, repairs, Obstacle::NotOpen);
        };
        let bytes = self.geometry.clip(job.index, &(0..job.source.title.size.0));
        let len = (bytes.end - bytes.start) as usize;
        let (shared, direct, started) = (Arc::clone(self), file.is_direct(), Instant::now());
        let page = self.arena.fill(job.frame);
        let inquiry = job.source.inquiry(self, &file);
        self.fetcher.submit(Fetch::new(file, bytes.start, len, page, move |result| match result {
            Ok(fetched) => inquiry.then(move |servers| {
                let mut stamps = [fetched.stamp].into_iter().chain(servers);
                match stamps.find(|&stamp| !job.source.vouches_for(stamp)) {
                    Some(stamp) => shared.repair(job, repairs, Obstacle::NewStamp(stamp)),
                    None if fetched.len == len => shared.end(&job, len, Ok(started.elapsed())),
                    None => shared.end(&job, fetched.len, Err(Error::Truncated)),
                }
            }),
            Err(Error::Origin(libc::EINVAL)) if direct => {
                shared.repair(job, repairs, Obstacle::DirectIoRefused);
            }
            Err(error) => shared.end(&job, 0, Err(error)),
        }));
    }

    fn repair(self: &Arc<Self>, job: Job, repairs: u8, obstacle: Obstacle) {
        let shared = Arc::clone(self);
        self.checks.run(move || match job.source.repair(&shared, obstacle) {
            Ok(()) if repairs < MOST_REPAIRS => shared.attempt(job, repairs + 1),
            result => {
                let error = result.err().unwrap_or(Error::Stale);
                if error == Error::Stale {
                    shared.names.lock().catalog.nodes.doubt(job.source.inode);
                }
                shared.end(&job, 0, Err(error));
            }
        });
    }

    fn end(self: &Arc<Self>, job: &Job, bytes: usize, result: Result<Duration>) {
        let mut cache = self.cache.lock();
        cache.tiers.traffic.origin_bytes += bytes as u64;
        cache.fetched(self.now(), job, result);
        self.settle(cache);
    }
}
