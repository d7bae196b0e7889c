//! The read path. A hit that needs no wait is answered on the caller's thread. Any other
//! read parks its reply and returns, and the thread that ends its last fetch answers it.
//! Then its pages are offered to the SSD.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::MutexGuard;
use smallvec::SmallVec;

use super::cache::Cache;
use super::source::{Phase, Source};
use super::{Engine, Handle, Hint, Shared};
use crate::error::{Error, Result};
use crate::policy::ssd::Sponsor;
use crate::policy::{Claim, Need, Reader, Stored, Visit};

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
        self.0.read(handle, offset, len, reply);
    }
}

impl Shared {
    pub(super) fn read(
        self: &Arc<Self>,
        handle: Handle,
        offset: u64,
        len: u32,
        reply: impl FnOnce(Result<&[&[u8]]>) + Send + 'static,
    ) {
        let mut cache = self.cache.lock();
        let Some(source) = cache.source(handle).filter(|_| len <= self.largest_read).cloned()
        else {
            drop(cache);
            return reply(Err(Error::Invalid));
        };
        let wanted = offset..offset.saturating_add(len.into());
        let bytes = offset..wanted.end.min(source.title.size.0);
        if bytes != wanted || len == 0 || source.phase().is_direct() {
            drop(cache);
            match self.beyond_title(&source, &wanted) {
                Some(patience) => {
                    return self.read_directly((handle, source), wanted, patience, Box::new(reply));
                }
                None if bytes.is_empty() => return reply(Ok(&[])),
                None => cache = self.cache.lock(),
            }
        }

        self.record(handle, &source, bytes.clone());
        let Some(reply) = self.answer_hop(&mut cache, handle, &source, &bytes, reply) else {
            // Only a read that waits for a frame can gain from this one's end.
            if cache.has_queue() {
                self.settle(cache);
            }
            return;
        };
        // The lock has been let go, so the handle may have been closed or moved on.
        if !cache.reads(handle, &source) || source.phase().is_direct() {
            drop(cache);
            return self.read(handle, offset, len, reply);
        }
        let (visit, stored_in, offer) = self.observe(&mut cache, handle, &source, bytes);
        let stored_in = stored_in.filter(|_| !cache.tiers.ram.has_frames_for(&visit));
        let Some(reply) =
            self.read_ssd_at_once(&mut cache, handle, &source, &visit.bytes, stored_in, reply)
        else {
            self.offer(&mut cache, &source, &visit, offer);
            return self.settle(cache);
        };
        match cache.claim(self.now(), &visit) {
            Some(claim) if claim.pages.iter().all(|&(_, need)| need == Need::Nothing) => {
                cache.count_delivered(handle, &visit, &claim);
                MutexGuard::unlocked(&mut cache, || self.deliver(&source, &visit, &claim, reply));
                self.offer(&mut cache, &source, &visit, offer);
                cache.tiers.release(&claim);
            }
            claim => {
                let id =
                    self.park(&mut cache, (handle, len, source), visit, offer, Box::new(reply));
                cache.wait(id, claim);
            }
        }
        self.settle(cache);
    }

    /// Adds a read to the trace, or with no bytes a close.
    pub(super) fn record(&self, handle: Handle, source: &Source, bytes: Range<u64>) {
        if let Some(recorder) = &self.recorder {
            recorder.note(handle.0, &source.location.path, source.title.size, bytes);
        }
    }

    /// Tells both tiers' policies of a read.
    fn observe(
        self: &Arc<Self>,
        cache: &mut Cache,
        handle: Handle,
        source: &Arc<Source>,
        bytes: Range<u64>,
    ) -> (Visit, Option<Stored>, Option<Range<u64>>) {
        let (names, now) = ((source.title, &source.cache_key), self.now());
        let (mut visit, stored_in, offer) =
            cache.tiers.observe(now, Reader(handle.0), names, bytes);
        if let Some(trail) = visit.trail.take() {
            (self.hints)(Hint::DropBehind(source.inode, trail));
        }
        let idle = now.since(cache.last_success);
        if let Some(open) = cache.handles.get_mut(&handle) {
            if std::mem::take(&mut open.drops_cache_above) {
                source.owns_cache_above.store(true);
            }
            open.seen(visit.sequential);
            open.meter.tick(now);
            open.pace.read(now, visit.bytes.end - visit.bytes.start);
            self.anticipate(open, &visit, idle);
        }
        (visit, stored_in, offer)
    }

    /// Answers a hit within one page without telling the policies, if the reader hops about.
    /// It has no read-ahead to hide their time behind, and a sample of its reads tells them
    /// as much. Otherwise returns `reply`.
    fn answer_hop<F: FnOnce(Result<&[&[u8]]>)>(
        &self,
        cache: &mut MutexGuard<'_, Cache>,
        handle: Handle,
        source: &Source,
        bytes: &Range<u64>,
        reply: F,
    ) -> Option<F> {
        let index = self.geometry.page_at(bytes.start);
        let is_in_one_page = self.geometry.clip(index, bytes) == *bytes;
        if !is_in_one_page
            || !cache.handles.get_mut(&handle).is_some_and(|open| open.may_go_unseen(bytes))
        {
            return Some(reply);
        }
        let Some(frame) = cache.tiers.ram.pin(source.title.key, index) else {
            let stored_in = self.ssd.find(&source.cache_key, bytes);
            return self.read_ssd_at_once(cache, handle, source, bytes, stored_in, reply);
        };
        cache.count(handle, bytes, [bytes.end - bytes.start, 0, 0]);
        let part = self.geometry.within_page(bytes);
        MutexGuard::unlocked(cache, || {
            show(source, bytes.start, &[&self.arena.read(frame)[part]], reply)
        });
        cache.tiers.ram.unpin(frame);
        None
    }

    /// Answers a read that RAM lacks from the SSD, if that needs no wait. Else returns `reply`.
    fn read_ssd_at_once<F: FnOnce(Result<&[&[u8]]>)>(
        &self,
        cache: &mut MutexGuard<'_, Cache>,
        handle: Handle,
        source: &Source,
        bytes: &Range<u64>,
        stored_in: Option<Stored>,
        reply: F,
    ) -> Option<F> {
        let Some(Stored { disk, file }) = stored_in else {
            return Some(reply);
        };
        let mut reply = Some(reply);
        MutexGuard::unlocked(cache, || {
            self.ssd[disk].read_at_once(&source.cache_key, file, bytes, |data| {
                reply
                    .take()
                    .into_iter()
                    .for_each(|reply| show(source, bytes.start, &[data], reply));
            });
        });
        if reply.is_none() {
            cache.count(handle, bytes, [0, bytes.end - bytes.start, 0]);
        }
        if let Some(open) = cache.handles.get_mut(&handle) {
            open.reads_ssd_at_once = reply.is_none();
        }
        reply
    }

    /// Offers the SSD those pages of `bytes` that are in RAM.
    pub(super) fn offer(
        &self,
        cache: &mut MutexGuard<'_, Cache>,
        source: &Source,
        visit: &Visit,
        bytes: Option<Range<u64>>,
    ) {
        let Some(mut bytes) = bytes else { return };
        while source.is_shareable()
            && let Some((frame, page)) = cache.tiers.next_offer(source.title, &mut bytes)
        {
            MutexGuard::unlocked(cache, || {
                let data = &self.arena.read(frame)[..(page.end - page.start) as usize];
                // A refusal is counted, and the reader has its bytes either way.
                let _ = self.ssd.home(&source.cache_key, &page).map(|tier| {
                    tier.offer(&source.cache_key, page.start, data, Sponsor::Stream(visit.stream))
                });
                // A write that began meanwhile may leave the file's stamp as it was.
                if source.phase() == Phase::Written {
                    self.purge(&source.cache_key);
                }
            });
            cache.tiers.ram.unpin(frame);
        }
    }

    pub(super) fn deliver(
        &self,
        source: &Source,
        visit: &Visit,
        claim: &Claim,
        reply: impl FnOnce(Result<&[&[u8]]>),
    ) {
        let pages: SmallVec<[_; 6]> =
            claim.pages.iter().map(|&(frame, _)| self.arena.read(frame)).collect();
        let parts = self.geometry.pages(&visit.bytes).zip(&pages).map(|(index, page)| {
            &page[self.geometry.within_page(&self.geometry.clip(index, &visit.bytes))]
        });
        show(source, visit.bytes.start, &parts.collect::<SmallVec<[_; 6]>>(), reply);
    }
}

/// Every byte that a reader gets passes through here.
pub(super) fn show(
    source: &Source,
    offset: u64,
    parts: &[&[u8]],
    reply: impl FnOnce(Result<&[&[u8]]>),
) {
    let mut samples = source.samples.lock();
    // A source is superseded under this lock, and then has the samples of its heir.
    if source.phase() != Phase::Superseded {
        samples.take(offset, parts);
    }
    drop(samples);
    reply(Ok(parts));
}
