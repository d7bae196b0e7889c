//! Spreads hot data over several disks, once an epoch.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::read::Cache;
use crate::threads::{Timer, Workers};

pub(super) struct Balancer {
    pub cache: Arc<Cache>,
    pub epoch: Duration,
    pub timer: Arc<Timer>,
    pub chores: Workers,
}

impl Balancer {
    /// For the reads `since` then.
    pub fn balance_later(self: &Arc<Self>, since: Instant) {
        self.timer.later(self, self.epoch, move |this| {
            this.chores.run_with(this, move |this| {
                let now = Instant::now();
                this.cache.ssd.rebalance(now - since, this.cache.geometry);
                this.balance_later(now);
            });
        });
    }
}
