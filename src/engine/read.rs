//! The read path. A hit is answered from the arena on the caller's thread. A miss parks its
//! reply and returns, and the thread that ends its last fetch answers it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;
use smallvec::SmallVec;

use super::cache::{Cache, Parked, ReadId};
use super::{Engine, Handle, Hint, Shared};
use crate::catalog::Inode;
use crate::error::{Error, Result};
use crate::policy::{Claim, Need, Reader, Visit};
use crate::threads::Alarm;

impl Engine {
    /// Reads `len` bytes at `offset`, or up to the end of the file and never fewer.
    /// `reply` gets them in order, in slices of the arena.
    pub fn read(
        &self,
        handle: Handle,
        offset: u64,
        len: u32,
        reply: impl FnOnce(Result<&[&[u8]]>) + Send + 'static,
    ) {
        let shared = &self.0;
        let mut cache = shared.cache.lock();
        let Some(source) = cache.source(handle).filter(|_| len <= shared.largest_read).cloned()
        else {
            drop(cache);
            return reply(Err(Error::Invalid));
        };
        let bytes = offset..offset.saturating_add(len.into()).min(source.title.size.0);
        if bytes.is_empty() {
            drop(cache);
            return reply(Ok(&[]));
        }

        let now = shared.now();
        let mut visit = cache.ram.visit(now, Reader(handle.0), source.title, bytes);
        let hint = visit.trail.take().map(|trail| Hint::DropBehind(source.inode, trail));
        match cache.claim(now, &visit) {
            Some(claim) if claim.pages.iter().all(|&(_, need)| need == Need::Nothing) => {
                cache.count_delivered(&visit, &claim);
                MutexGuard::unlocked(&mut cache, || shared.deliver(&visit, &claim, reply));
                cache.release(&claim);
            }
            claim => {
                let cache_stopped = cache.stopped;
                let id = cache.parked.insert_with_key(|id| {
                    let patience =
                        if cache_stopped { Duration::ZERO } else { shared.config.origin_timeout };
                    let timeout = shared.watch(id, patience);
                    let (claim, reply) = (Claim::default(), Box::new(reply));
                    Parked { visit, source, claim, reply, timeout, missing: 0, since: now }
                });
                cache.wait(id, claim);
            }
        }
        shared.settle(cache);
        if let Some(hint) = hint {
            (shared.hints)(hint);
        }
    }

    /// Whether a read of some of these bytes is waiting for the origin.
    pub fn is_waiting_for(&self, inode: Inode, bytes: &Range<u64>) -> bool {
        self.0.cache.lock().parked.values().any(|Parked { source, visit, .. }| {
            source.inode == inode && visit.bytes.start < bytes.end && bytes.start < visit.bytes.end
        })
    }
}

impl Shared {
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
            let claims = MutexGuard::unlocked(&mut cache, || {
                jobs.into_iter().for_each(|job| self.start(job));
                finished
                    .into_iter()
                    .map(|(read, result)| self.answer(read, result))
                    .collect::<Vec<_>>()
            });
            claims.iter().for_each(|claim| cache.release(claim));
        }
    }

    fn answer(&self, read: Parked, result: Result<()>) -> Claim {
        self.timer.cancel(read.timeout);
        match result {
            Ok(()) => self.deliver(&read.visit, &read.claim, read.reply),
            Err(error) => (read.reply)(Err(error)),
        }
        read.claim
    }

    fn deliver(&self, visit: &Visit, claim: &Claim, reply: impl FnOnce(Result<&[&[u8]]>)) {
        let pages: SmallVec<[_; 6]> =
            claim.pages.iter().map(|&(frame, _)| self.arena.read(frame)).collect();
        let parts = self.geometry.pages(&visit.bytes).zip(&pages).map(|(index, page)| {
            let part = self.geometry.clip(index, &visit.bytes);
            let start = (part.start % self.geometry.page_bytes()) as usize;
            &page[start..][..(part.end - part.start) as usize]
        });
        reply(Ok(&parts.collect::<SmallVec<[_; 6]>>()));
    }
}
