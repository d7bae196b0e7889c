//! Answers the first read of a cold file on a share as soon as its bytes have come, a round trip
//! before the server has confirmed the version.
//!
//! Nothing else of the file is cached or has come by then, so no older byte can follow. The pages
//! stay out of reach of all other reads, of the SSD and of peers until they are confirmed.

use std::sync::Arc;

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::Shared;
use super::source::Source;
use crate::policy::{Claim, Frame};

/// The frames that have been filled and not confirmed. `None` once it is too late.
#[derive(Default)]
pub(super) struct FirstByte(Mutex<Option<SmallVec<[Frame; 4]>>>);

impl FirstByte {
    /// Nothing of the file is cached, and it has not been read.
    pub fn expect(&self) {
        *self.0.lock() = Some(SmallVec::new());
    }

    pub fn is_expected(&self) -> bool {
        self.0.lock().is_some()
    }

    /// Some page has been confirmed, has failed, or has come from elsewhere.
    pub fn give_up(&self) {
        *self.0.lock() = None;
    }

    /// Answers the read that waits for this frame, if it has all its pages now and no other has come.
    pub fn landed(&self, shared: &Shared, source: &Arc<Source>, frame: Frame) {
        // This holds back the end of any other fetch, which might fill its frame again.
        let mut state = self.0.lock();
        let Some(landed) = state.as_mut() else { return };
        landed.push(frame);
        let mut cache = shared.cache.lock();
        let is_whole = |pages: &[(Frame, _)]| {
            pages.len() == landed.len() && pages.iter().all(|page| landed.contains(&page.0))
        };
        let mut waiters = cache.waiters.get(&frame).into_iter().flatten().copied();
        let Some(id) = waiters.find(|&id| {
            cache
                .parked
                .get(id)
                .is_some_and(|it| Arc::ptr_eq(&it.source, source) && is_whole(&it.claim.pages))
        }) else {
            return;
        };
        // The read stays parked, to be counted and offered to the SSD in the usual way.
        let read = &mut cache.parked[id];
        let reply = std::mem::replace(&mut read.reply, Box::new(|_| {}));
        let (visit, mut claim) = (read.visit.clone(), Claim::default());
        claim.pages.clone_from(&read.claim.pages);
        drop(cache);
        *state = None;
        let mut data = Ok(Vec::new());
        shared.deliver(source, &visit, &claim, |parts| data = parts.map(<[_]>::concat));
        // The reply may read again.
        drop(state);
        match data {
            Ok(data) => reply(Ok(&[&data])),
            Err(error) => reply(Err(error)),
        }
    }
}
