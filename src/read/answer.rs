//! Gives a reader its bytes from either tier, and the SSD its pages. The lock is let go while bytes
//! move.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::MutexGuard;
use smallvec::SmallVec;

use super::cache::Cache;
use super::source::{Handle, Source};
use super::state::State;
use crate::error::Result;
use crate::policy::change::Phase;
use crate::policy::sequence::Store;
use crate::policy::ssd::Sponsor;
use crate::policy::{Claim, Frame, Stored, Tiers};
use crate::ssd::Tier;

/// Answers from frames that are pinned and filled. It takes no lock of the pipeline's.
pub(super) fn from_frames(
    (cache, source): (&Cache, &Source),
    bytes: &Range<u64>,
    claim: &Claim,
    reply: impl FnOnce(Result<&[&[u8]]>),
) {
    let Cache { arena, geometry, .. } = cache;
    let pages: SmallVec<[_; 6]> = claim.pages.iter().map(|&(frame, _)| arena.read(frame)).collect();
    let parts = geometry.pages(bytes).zip(&pages);
    let parts =
        parts.map(|(index, page)| &page[geometry.within_page(&geometry.clip(index, bytes))]);
    source.show(bytes.start, &parts.collect::<SmallVec<[_; 6]>>(), reply);
}

/// One read, with the lock.
pub(super) struct Answer<'a, 'b> {
    pub cache: &'a Cache,
    pub state: &'a mut MutexGuard<'b, State>,
    pub handle: Handle,
    pub source: &'a Arc<Source>,
}

impl Answer<'_, '_> {
    /// Answers a hit within one page without telling the policies, if the reader hops about.
    /// It has no read-ahead to hide their time behind, and a sample of its reads tells them
    /// as much. Otherwise returns `reply`.
    pub fn hop<F: FnOnce(Result<&[&[u8]]>)>(&mut self, bytes: &Range<u64>, reply: F) -> Option<F> {
        let Cache { arena, geometry, ssd, .. } = self.cache;
        let (index, source) = (geometry.page_at(bytes.start), self.source);
        if geometry.clip(index, bytes) != *bytes
            || !self.state.handles.get_mut(&self.handle).is_some_and(|it| it.may_go_unseen(bytes))
        {
            return Some(reply);
        }
        let Some(frame) = self.state.tiers.ram.pin(source.title.key, index) else {
            return match ssd.find(&source.cache_key, bytes) {
                Some(stored) => self.ssd_at_once(stored, bytes, reply),
                None => Some(reply),
            };
        };
        self.state.count(self.handle, bytes, [bytes.end - bytes.start, 0, 0]);
        MutexGuard::unlocked(self.state, || {
            source.show(bytes.start, &[&arena.read(frame)[geometry.within_page(bytes)]], reply)
        });
        self.state.tiers.ram.unpin(frame);
        None
    }

    /// Answers from the SSD, if that needs no wait. Else returns `reply`.
    pub fn ssd_at_once<F: FnOnce(Result<&[&[u8]]>)>(
        &mut self,
        Stored { disk, file }: Stored,
        bytes: &Range<u64>,
        reply: F,
    ) -> Option<F> {
        let (mut reply, source) = (Some(reply), self.source);
        MutexGuard::unlocked(self.state, || {
            self.cache.ssd[disk].read_at_once(&source.cache_key, file, bytes, |data| {
                reply.take().into_iter().for_each(|reply| source.show(bytes.start, &[data], reply));
            });
        });
        if reply.is_none() {
            self.state.count(self.handle, bytes, [0, bytes.end - bytes.start, 0]);
        }
        self.state
            .handles
            .entry(self.handle)
            .and_modify(|it| it.reads_ssd_at_once = reply.is_none());
        reply
    }
}

impl Store for Answer<'_, '_> {
    type Disk = Arc<Tier>;

    fn tiers(&mut self) -> &mut Tiers<Arc<Tier>> {
        &mut self.state.tiers
    }

    fn may_store(&self) -> bool {
        self.source.is_shareable()
    }

    fn store(&mut self, frame: Frame, page: Range<u64>, by: Sponsor) {
        let (cache, source) = (self.cache, self.source);
        MutexGuard::unlocked(self.state, || {
            let data = &cache.arena.read(frame)[..(page.end - page.start) as usize];
            // A refusal is counted, and the reader has its bytes either way.
            let home = cache.ssd.home(&source.cache_key, &page);
            let _ = home.map(|tier| tier.offer(&source.cache_key, page.start, data, by));
            // A write that began meanwhile may leave the file's stamp as it was.
            if source.phase() == Phase::Written {
                cache.purge(&source.cache_key);
            }
        });
    }
}
