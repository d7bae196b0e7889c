//! Reads that could not be answered at once: parking them, timing them out, and answering
//! them when their pages have come.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::cache::{Cache, Parked, ReadId, Reply};
use super::source::Source;
use super::{Engine, Hint, Shared};
use crate::error::Result;
use crate::policy::{Claim, Visit};
use crate::threads::Alarm;

impl Engine {
    /// Whether a hint is still worth acting on: its file is open, and no read of its bytes
    /// is waiting for the origin.
    pub fn is_timely(&self, hint: &Hint) -> bool {
        let Hint::DropBehind(inode, bytes) = hint;
        let is_open =
            self.0.names.lock().catalog.nodes.get(*inode).is_ok_and(|node| node.open_handles > 0);
        let overlaps = |Parked { source, visit, .. }: &Parked| {
            source.inode == *inode && visit.bytes.start < bytes.end && bytes.start < visit.bytes.end
        };
        is_open && !self.0.cache.lock().parked.values().any(overlaps)
    }
}

impl Shared {
    /// Sets a read aside until it has its frames and its pages, or its time is up.
    pub(super) fn park(
        self: &Arc<Self>,
        cache: &mut Cache,
        source: Arc<Source>,
        visit: Visit,
        offer: Option<Range<u64>>,
        reply: Reply,
    ) -> ReadId {
        let patience = if cache.stopped { Duration::ZERO } else { self.config.origin_timeout };
        cache.parked.insert_with_key(|id| {
            let (claim, timeout, since) = (Claim::default(), self.watch(id, patience), self.now());
            Parked { visit, source, claim, reply, timeout, missing: 0, offer, since }
        })
    }

    /// Looks at a parked read after `delay`, and fails it if its time is up.
    fn watch(self: &Arc<Self>, id: ReadId, delay: Duration) -> Alarm {
        let shared = Arc::clone(self);
        self.timer.after(delay, move || {
            let mut cache = shared.cache.lock();
            let Some(waited) = cache.waited(shared.now(), id) else { return };
            match shared.config.origin_timeout.checked_sub(waited).filter(|_| !cache.stopped) {
                Some(left) => cache.parked[id].timeout = shared.watch(id, left),
                None => cache.time_out(id),
            }
            shared.settle(cache);
        })
    }

    /// Fails the reads that wait, and any that would.
    pub(super) fn stop_reads(self: &Arc<Self>) {
        let mut cache = self.cache.lock();
        cache.stopped = true;
        for id in cache.parked.keys().collect::<Vec<_>>() {
            cache.time_out(id);
        }
        self.settle(cache);
    }

    /// Starts every fetch that can start and answers every read that is over, until the
    /// frames that this frees lead to no more. Each change to the cache ends with this.
    pub(super) fn settle(self: &Arc<Self>, mut cache: MutexGuard<'_, Cache>) {
        loop {
            let now = self.now();
            cache.admit_queued(now);
            let jobs: Vec<_> = std::iter::from_fn(|| cache.next_job(now)).collect();
            let finished = std::mem::take(&mut cache.finished);
            if jobs.is_empty() && finished.is_empty() {
                return;
            }
            let answered = MutexGuard::unlocked(&mut cache, || {
                jobs.into_iter().for_each(|job| self.start(job));
                let answer = |(read, result): (Parked, Result<()>)| {
                    let Parked { visit, source, claim, reply, timeout, offer, .. } = read;
                    self.timer.cancel(timeout);
                    match result {
                        Ok(()) => self.deliver(&visit, &claim, reply),
                        Err(error) => reply(Err(error)),
                    }
                    (visit, source, claim, offer)
                };
                finished.into_iter().map(answer).collect::<Vec<_>>()
            });
            for (visit, source, claim, offer) in answered {
                self.offer(&mut cache, &source, &visit, offer);
                cache.tiers.release(&claim);
            }
        }
    }
}
