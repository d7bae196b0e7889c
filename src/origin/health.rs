//! Keeps [`OriginHealth`] up to date: it makes the probes, and tells of an origin that is back or has
//! been mounted anew.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use twox_hash::XxHash3_64;

use super::{Identity, Tree};
use crate::clock::Clock;
use crate::error::Error;
use crate::policy::health::{News, OriginHealth, PROBE_INTERVAL, Steps};
use crate::threads::{Signal, Timer};

pub(crate) struct HealthMonitor {
    tree: Arc<Tree>,
    clock: Clock,
    timer: Arc<Timer>,
    /// No other lock is taken under it.
    state: Mutex<OriginHealth>,
    /// What `identified` last told of. It is taken before any other lock.
    identity: Mutex<Identity>,
    /// Calls have shown something new of the origin's own folder. None ends until this has been heard.
    pub identified: Signal<Identity>,
    /// Whatever waits for the last mounting may wait for ever. No lock is held.
    pub remounted: Signal,
    /// An outage has ended. No lock is held.
    pub back: Signal,
}

impl HealthMonitor {
    pub(super) fn new(tree: Arc<Tree>, clock: Clock, timer: Arc<Timer>) -> Self {
        let (identity, (state, identified, remounted, back)) =
            (Mutex::new(tree.root.identity()), Default::default());
        Self { tree, clock, timer, state, identity, identified, remounted, back }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, OriginHealth> {
        self.state.lock()
    }

    /// For how long, and why.
    pub fn away(&self) -> Option<(Duration, Error)> {
        self.lock().away().map(|(since, cause)| (self.clock.now().since(since), cause))
    }

    pub fn is_away(&self) -> bool {
        self.lock().away().is_some()
    }

    /// A call has met an outage, which may be the whole origin's.
    pub fn suspect(self: &Arc<Self>, cause: Error) {
        let steps = self.lock().suspect(self.clock.now(), cause);
        self.take(steps);
    }

    fn take(self: &Arc<Self>, Steps { probes, ticks, news }: Steps) {
        match news {
            Some(News::Away(cause)) => {
                tracing::warn!("the origin is away ({cause}); serving what is cached");
            }
            Some(News::Back) => {
                tracing::info!("the origin is back");
                self.back.emit(&());
            }
            None => {}
        }
        if probes {
            self.probe();
        }
        if ticks {
            self.timer.later(self, PROBE_INTERVAL, |this| {
                let steps = this.lock().tick(this.clock.now());
                this.take(steps);
            });
        }
    }

    pub fn probe(self: &Arc<Self>) {
        let mounts =
            XxHash3_64::oneshot(&std::fs::read("/proc/self/mountinfo").unwrap_or_default());
        if !self.lock().begin_probe(mounts) {
            return;
        }
        let this = Arc::clone(self);
        // Every pool may be stuck on the share that has been replaced.
        let probe = crate::threads::spawn("origin-probe", move || {
            let (started, result) = (this.clock.now(), this.tree.root.touch());
            this.check_identity();
            let steps = this.lock().end_probe(this.clock.now(), (started, mounts), result);
            this.take(steps);
        });
        if probe.is_err() {
            self.lock().cancel_probe();
        }
    }

    /// Passes on what calls have shown of the origin's own folder. Call it with no lock held.
    pub fn check_identity(&self) {
        let mut known = self.identity.lock();
        let identity = self.tree.root.identity();
        if identity == *known {
            return;
        }
        let is_remounted = identity.mounting != known.mounting;
        self.identified.emit(&identity);
        *known = identity;
        drop(known);
        if is_remounted {
            self.lock().remounted();
            self.remounted.emit(&());
        }
    }
}
