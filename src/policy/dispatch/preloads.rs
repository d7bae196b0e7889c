//! The queues of `warm`, pins and predictions. A preload yields to all who read, and does not starve.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::depth::Depth;
use super::request::{PreloadId, Request};
use crate::policy::ids::Moment;

/// While readers use a tier, a preload's page waits this long for them to pause.
pub(crate) const DEFERENCE: Duration = Duration::from_millis(250);

pub(super) struct Preload<T> {
    pub queue: VecDeque<Request<T>>,
    pub in_flight: usize,
    /// Since when its next request has been kept waiting by readers alone.
    deferred: Option<Moment>,
    pub depth: Depth,
}

impl<T> Preload<T> {
    /// Whether readers have kept it waiting for so long. It counts from the first time of asking.
    pub fn has_waited(&mut self, now: Moment, time: Duration) -> bool {
        now.since(*self.deferred.get_or_insert(now)) >= time
    }
}

pub(super) struct Preloads<T> {
    pub by_id: BTreeMap<PreloadId, Preload<T>>,
    last_id: u64,
    /// With those of preloads that have ended, which must not pile up on an origin that hangs.
    pub in_flight: usize,
}

impl<T> Default for Preloads<T> {
    fn default() -> Self {
        Self { by_id: BTreeMap::new(), last_id: 0, in_flight: 0 }
    }
}

impl<T> Preloads<T> {
    pub fn begin(&mut self) -> PreloadId {
        self.last_id += 1;
        let (queue, in_flight, deferred, depth) = Default::default();
        self.by_id.insert(PreloadId(self.last_id), Preload { queue, in_flight, deferred, depth });
        PreloadId(self.last_id)
    }

    /// It may be on its second route, and its preload takes pages in order.
    pub fn submit(&mut self, id: PreloadId, request: Request<T>) {
        if let Some(Preload { queue, .. }) = self.by_id.get_mut(&id) {
            let slot = queue.partition_point(|it| it.bytes.start < request.bytes.start);
            queue.insert(slot, request);
        }
    }

    /// Starts its next request, if that `fits`.
    pub fn take(
        &mut self,
        id: PreloadId,
        fits: impl Fn(&Request<T>) -> bool,
    ) -> Option<Request<T>> {
        let preload = self.by_id.get_mut(&id).filter(|it| it.queue.front().is_some_and(fits))?;
        (preload.in_flight, preload.deferred) = (preload.in_flight + 1, None);
        self.in_flight += 1;
        preload.queue.pop_front()
    }

    pub fn ended(&mut self, id: PreloadId) {
        self.in_flight -= 1;
        self.by_id.entry(id).and_modify(|it| it.in_flight -= 1);
    }
}
