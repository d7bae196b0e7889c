//! Takes one page into its frame, from the SSD, a peer or the origin. The origin's is accepted
//! only if the file is still the version that its readers have. While the origin is away, a page
//! is tried for again as long as somebody waits for it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Shared;
use super::ask::explain;
use super::dispatch::{Job, Route};
use super::source::{Obstacle, Standing};
use crate::error::{Error, Result};
use crate::fs::has_blanks;
use crate::origin::{Fetch, Fetched, OriginFile};
use crate::policy::Stored;

/// Enough to open the file, give up direct I/O and see it renamed twice.
const MOST_REPAIRS: u8 = 4;
const RETRY: Duration = Duration::from_millis(200);

impl Shared {
    pub(super) fn start(self: &Arc<Self>, job: Job) {
        if !matches!(job.route, Route::Origin(_)) {
            job.source.first_byte.give_up();
        }
        match job.route {
            Route::Ssd(stored) => self.fetch_from_ssd(job, stored),
            Route::Peer => self.fetch_from_peer(job),
            Route::Origin(_) => self.attempt(job, 0),
        }
    }

    fn fetch_from_ssd(self: &Arc<Self>, job: Job, Stored { disk, file }: Stored) {
        let bytes = self.geometry.clip(job.index, &(0..job.source.title.size.0));
        let (shared, cache_key, page) =
            (Arc::clone(self), job.source.cache_key, self.arena.fill(job.frame));
        self.ssd[disk].count_read(&cache_key, &bytes);
        self.ssd[disk].read_page(cache_key, file, bytes, page, move |page| {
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
            let data = data.filter(|_| job.source.is_shareable()).inspect(|data| {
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
        let is_detached = job.source.standing.load() == Standing::Detached;
        if file.is_adrift() && !is_detached {
            return self.repair(job, repairs, Obstacle::NewStamp(Instant::now()));
        }
        let bytes = self.geometry.clip(job.index, &(0..job.source.title.size.0));
        let len = (bytes.end - bytes.start) as usize;
        let (shared, started) = (Arc::clone(self), Instant::now());
        let (frame, page) = (job.frame, self.arena.fill(job.frame));
        let first = job.source.first_byte.is_expected().then(|| Arc::clone(&job.source));
        let mut fetch = Fetch::new(Arc::clone(&file), bytes.start, len, page, {
            let file = Arc::clone(&file);
            move |result| {
                job.source.first_byte.give_up();
                match result {
                    Ok(fetched) => {
                        let is_vouched = fetched.stamp.is_some_and(|it| job.source.vouches_for(it));
                        match (is_vouched, fetched.len == len) {
                            (true, true) => {
                                job.source.checked_at.store(fetched.read_at);
                                shared.end(job, len, Ok(fetched.read_at - started));
                            }
                            (true, false) => shared.end(job, fetched.len, Err(Error::Truncated)),
                            (false, true) => shared.verify((job, repairs), file, fetched, started),
                            (false, false) => {
                                shared.repair(job, repairs, Obstacle::NewStamp(fetched.read_at))
                            }
                        }
                    }
                    Err(Error::Origin(libc::EINVAL)) if file.is_direct() => {
                        shared.repair(job, repairs, Obstacle::DirectIoRefused);
                    }
                    // That is no outage: the descriptor has lost the name that it reads by.
                    Err(_) if file.is_adrift() && is_detached => {
                        shared.end(job, 0, Err(Error::Stale))
                    }
                    Err(_) if file.is_adrift() => {
                        shared.repair(job, repairs, Obstacle::NewStamp(Instant::now()))
                    }
                    Err(error @ Error::Origin(libc::ESTALE)) => {
                        shared.repair(job, repairs, Obstacle::Outage(error))
                    }
                    Err(error) => shared.end(job, 0, Err(error)),
                }
            }
        });
        if let Some(source) = first {
            let shared = Arc::clone(self);
            fetch = fetch.on_unconfirmed(move || {
                if !file.is_adrift() {
                    source.first_byte.landed(&shared, &source, frame);
                }
            });
        }
        self.fetcher.submit(fetch.detached(is_detached));
    }

    fn repair(self: &Arc<Self>, job: Job, repairs: u8, obstacle: Obstacle) {
        let shared = Arc::clone(self);
        self.checks.run(move || {
            let repaired = match job.source.phase().is_cached() {
                true => job.source.repair(&shared, obstacle),
                false => Err(Error::Stale),
            };
            shared.note_identity();
            match repaired {
                Ok(_) if repairs < MOST_REPAIRS && job.source.phase().is_cached() => {
                    shared.attempt(job, repairs + 1)
                }
                repaired => shared.fail(job, 0, repaired.err().unwrap_or(Error::Stale)),
            }
        });
    }

    /// The page was read whole under a new stamp. It is good if the version stands after that.
    /// A recording's stamp moves too often for the page to be read again.
    fn verify(
        self: &Arc<Self>,
        (job, repairs): (Job, u8),
        file: Arc<OriginFile>,
        fetched: Fetched,
        started: Instant,
    ) {
        let shared = Arc::clone(self);
        self.checks.run(move || {
            let (source, Fetched { len, read_at, .. }) = (&job.source, fetched);
            let stands = source.repair(&shared, Obstacle::NewStamp(read_at));
            let stands = stands
                .and_then(|now| source.phase().is_cached().then_some(now).ok_or(Error::Stale));
            if stands.as_ref().is_ok_and(|now| file.is_adrift() && !Arc::ptr_eq(now, &file)) {
                return shared.repair(job, repairs, Obstacle::NotOpen);
            }
            let offset = job.index.0 * shared.geometry.page_bytes();
            match stands.and_then(|_| {
                source.check_stray(&shared, &file, offset, &shared.arena.read(job.frame)[..len])
            }) {
                Ok(()) => shared.end(job, len, Ok(read_at - started)),
                Err(error) => shared.fail(job, len, error),
            }
        });
    }

    /// Blocks on the origin.
    fn fail(self: &Arc<Self>, job: Job, bytes: usize, error: Error) {
        let is_expected = job.source.phase().restarts_reads();
        let error = if is_expected { error } else { explain(self, job.source.inode, error) };
        self.end(job, bytes, Err(error));
    }

    fn end(self: &Arc<Self>, job: Job, bytes: usize, result: Result<Duration>) {
        let outage = result.err().filter(|error| error.is_outage());
        let mut is_kept = true;
        match result {
            Ok(_) => {
                let (offset, page) =
                    (job.index.0 * self.geometry.page_bytes(), self.arena.read(job.frame));
                let may_fill_in = job.source.may_be_arriving
                    || job.source.standing.load() == Standing::Detached
                        && job.source.attributes().has_holes();
                is_kept = !(may_fill_in && has_blanks(&page[..bytes]));
                job.source.has_blanks.fetch_or(!is_kept);
                job.source.samples.lock().take(offset, &[&page[..bytes]]);
            }
            Err(Error::Stale) if job.source.phase().restarts_reads() => {}
            Err(Error::Stale) => self.names.lock().catalog.nodes.invalidate(job.source.inode),
            Err(_) => outage.into_iter().for_each(|cause| self.suspect(cause)),
        }
        let mut cache = self.cache.lock();
        cache.tiers.traffic.origin_bytes += bytes as u64;
        cache.failures.outage = outage.or(cache.failures.outage);
        match outage.filter(|_| cache.waiters.contains_key(&job.frame)) {
            Some(cause) => self.later(RETRY, move |shared| shared.retry(job, cause)),
            None => {
                cache.fetched(self.now(), &job, result, is_kept);
                self.settle(cache);
            }
        }
    }
}
