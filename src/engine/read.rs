//! The read path. A hit is answered from the arena on the caller's thread. A miss parks its
//! reply and returns, and the thread that ends its last fetch answers it.

use std::sync::Arc;

use parking_lot::MutexGuard;
use smallvec::SmallVec;

use super::cache::{Cache, Parked};
use super::{Engine, Handle, Hint, Shared};
use crate::error::{Error, Result};
use crate::policy::{Claim, Need, Reader, Visit};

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
                let id = cache.parked.insert_with_key(|id| {
                    let owner = Arc::clone(shared);
                    let timeout = shared.timer.after(shared.config.origin_timeout, move || {
                        let mut cache = owner.cache.lock();
                        cache.time_out(id);
                        owner.settle(cache);
                    });
                    let (claim, reply) = (Claim::default(), Box::new(reply));
                    Parked { visit, source, claim, reply, timeout, missing: 0 }
                });
                cache.wait(id, claim);
            }
        }
        shared.settle(cache);
        if let Some(hint) = hint {
            (shared.hints)(hint);
        }
    }
}

impl Shared {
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
