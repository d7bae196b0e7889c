//! The read path. A hit that needs no wait is answered on the caller's thread. Any other
//! read parks its reply and returns, and the thread that ends its last fetch answers it.
//! Then its pages are offered to the SSD.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;
use smallvec::SmallVec;

use super::cache::{Cache, Parked, ReadId};
use super::source::Source;
use super::{Engine, Handle, Hint, Shared};
use crate::error::{Error, Result};
use crate::policy::ssd::{FileNumber, Sponsor, Verdict};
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
        let verdict = shared
            .ssd
            .as_ref()
            .map(|tier| tier.decide(|policy, now| policy.visit(now, &source.edition, &visit)));
        let Verdict { stored_in, offer } = verdict.unwrap_or_default();
        if let Some(hint) = hint {
            (shared.hints)(hint);
        }
        let Some(reply) =
            shared.read_ssd_at_once(&mut cache, handle, &source, &visit, stored_in, reply)
        else {
            shared.offer(&mut cache, &source, &visit, offer);
            return shared.settle(cache);
        };
        match cache.claim(now, &visit) {
            Some(claim) if claim.pages.iter().all(|&(_, need)| need == Need::Nothing) => {
                cache.count_delivered(&visit, &claim);
                MutexGuard::unlocked(&mut cache, || shared.deliver(&visit, &claim, reply));
                shared.offer(&mut cache, &source, &visit, offer);
                cache.release(&claim);
            }
            claim => {
                let cache_stopped = cache.stopped;
                let id = cache.parked.insert_with_key(|id| {
                    let patience =
                        if cache_stopped { Duration::ZERO } else { shared.config.origin_timeout };
                    let timeout = shared.watch(id, patience);
                    let (claim, reply) = (Claim::default(), Box::new(reply));
                    Parked { visit, source, claim, reply, timeout, missing: 0, offer, since: now }
                });
                cache.wait(id, claim);
            }
        }
        shared.settle(cache);
    }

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
                cache.release(&claim);
            }
        }
    }

    /// Answers a read that RAM lacks from the SSD, if that needs no wait. Else returns `reply`.
    fn read_ssd_at_once<F: FnOnce(Result<&[&[u8]]>)>(
        &self,
        cache: &mut MutexGuard<'_, Cache>,
        handle: Handle,
        source: &Source,
        visit: &Visit,
        stored_in: Option<FileNumber>,
        reply: F,
    ) -> Option<F> {
        let stored_in = stored_in.filter(|_| !cache.ram.has_frames_for(visit));
        let Some((tier, file)) = self.ssd.as_ref().zip(stored_in) else {
            return Some(reply);
        };
        let mut reply = Some(reply);
        MutexGuard::unlocked(cache, || {
            tier.read_at_once(&source.edition, file, &visit.bytes, |data| {
                reply.take().into_iter().for_each(|reply| reply(Ok(&[data])));
            });
        });
        if reply.is_none() {
            cache.counters.requested_bytes += visit.bytes.end - visit.bytes.start;
            cache.counters.ssd_hit_bytes += visit.bytes.end - visit.bytes.start;
        }
        if let Some(open) = cache.handles.get_mut(&handle) {
            open.reads_ssd_at_once = reply.is_none();
        }
        reply
    }

    /// Offers the SSD those pages of `bytes` that are in RAM.
    fn offer(
        &self,
        cache: &mut MutexGuard<'_, Cache>,
        source: &Source,
        visit: &Visit,
        bytes: Option<Range<u64>>,
    ) {
        let (Some(tier), Some(bytes)) = (&self.ssd, bytes) else { return };
        for index in self.geometry.pages(&bytes) {
            let Some(frame) = cache.ram.pin(source.title.key, index) else { continue };
            let page = self.geometry.clip(index, &(0..source.title.size.0));
            MutexGuard::unlocked(cache, || {
                let data = &self.arena.read(frame)[..(page.end - page.start) as usize];
                // A refusal is counted, and the reader has its bytes either way.
                let _ =
                    tier.offer(&source.edition, page.start, data, Sponsor::Stream(visit.stream));
            });
            cache.ram.unpin(frame);
        }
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
