//! Reads that could not be answered at once: parking them, timing them out, and answering
//! them when their pages have come.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::cache::{Cache, Parked, ReadId, Reply};
use super::dispatch::LONG;
use super::source::{Phase, Source};
use super::{Engine, Handle, Hint, Shared};
use crate::error::{Error, Result};
use crate::policy::{Claim, Visit};
use crate::threads::{AbortOnPanic, Alarm};

/// Waiting reads are looked at this often, since time alone can give one its turn.
const TICK: Duration = Duration::from_millis(500);
/// When its read-ahead fails, the kernel at once asks again for one page. That must not double
/// the time to an error.
const SECOND_TRY: Duration = Duration::from_millis(400);

impl Engine {
    /// Whether a hint is still worth acting on. [`Hint::DropBehind`] is while its file is open, and
    /// no read of its bytes is waiting for the origin.
    pub fn is_timely(&self, hint: &Hint) -> bool {
        let Hint::DropBehind(inode, bytes) = hint else { return true };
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
        (handle, len, source): (Handle, u32, Arc<Source>),
        visit: Visit,
        offer: Option<Range<u64>>,
        reply: Reply,
    ) -> ReadId {
        let (since, mut patience) = (self.now(), self.config.origin_timeout);
        if let Some(open) = cache.handles.get_mut(&handle) {
            open.pace.waits();
            cache.last_greed = open.pace.is_greedy().then_some(since).or(cache.last_greed);
            let is_one_page = len as usize <= rustix::param::page_size();
            if open.timed_out.take().is_some_and(|at| since.since(at) < SECOND_TRY) && is_one_page {
                patience = patience.min(SECOND_TRY);
            }
        }
        let first_look = if cache.stopped { Duration::ZERO } else { patience };
        cache.parked.insert_with_key(|id| {
            let (claim, timeout) = (Claim::default(), self.watch(id, first_look));
            Parked {
                handle,
                len,
                visit,
                source,
                claim,
                reply,
                timeout,
                missing: 0,
                offer,
                since,
                patience,
            }
        })
    }

    /// Looks at a parked read within `delay`, and fails it if its time is up.
    fn watch(self: &Arc<Self>, id: ReadId, delay: Duration) -> Alarm {
        let shared = Arc::clone(self);
        self.timer.after(delay.min(TICK), move || {
            let (mut cache, now) = (shared.cache.lock(), shared.now());
            let Some(read) = cache.parked.get(id) else { return };
            let (left, handle) = (cache.time_left(now, read), read.handle);
            let is_first_try = read.patience == shared.config.origin_timeout;
            if left.is_zero() || cache.stopped {
                cache
                    .handles
                    .entry(handle)
                    .and_modify(|it| it.timed_out = is_first_try.then_some(now));
                cache.time_out(id);
            } else {
                cache.parked[id].timeout = shared.watch(id, left);
            }
            let is_stuck =
                now.since(cache.last_success) >= LONG && cache.stuck(now).next().is_some();
            shared.settle(cache);
            if is_stuck {
                shared.suspect(Error::TimedOut);
            }
        })
    }

    /// Whether the handle has moved on to a later version. Call it with no lock held.
    pub(super) fn has_moved_on(&self, handle: Handle, source: &Arc<Source>) -> bool {
        source.phase() == Phase::Superseded && {
            // The move is made under this lock.
            drop(self.names.lock());
            !self.cache.lock().reads(handle, source)
        }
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
        let _others_replies_run_here = AbortOnPanic::new();
        loop {
            let now = self.now();
            cache.admit_queued(now);
            let jobs: Vec<_> = std::iter::from_fn(|| cache.next_job(now)).collect();
            let finished = std::mem::take(&mut cache.finished);
            if jobs.is_empty() && finished.is_empty() {
                return;
            }
            for (read, _) in &finished {
                cache.handles.entry(read.handle).and_modify(|open| open.pace.answered(now));
            }
            let answered = MutexGuard::unlocked(&mut cache, || {
                jobs.into_iter().for_each(|job| self.start(job));
                let answer = |(read, result): (Parked, Result<()>)| {
                    let Parked { handle, len, visit, source, claim, reply, timeout, offer, .. } =
                        read;
                    self.timer.cancel(timeout);
                    match result {
                        _ if source.phase().is_direct() || self.has_moved_on(handle, &source) => {
                            self.read(handle, visit.bytes.start, len, reply);
                        }
                        Ok(()) => self.deliver(&source, &visit, &claim, reply),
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
