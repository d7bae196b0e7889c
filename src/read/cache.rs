//! Both tiers, by title: what they hold, and dropping it.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::queue::ArrayQueue;
use parking_lot::{Mutex, MutexGuard};

use super::peers::Peers;
use super::state::{Failures, State};
use crate::buffer::{Arena, Backer};
use crate::catalog::title_of;
use crate::clock::Clock;
use crate::policy::disks::joined;
use crate::policy::dispatch::{DeviceReport, Priors};
use crate::policy::ssd::CacheKey;
use crate::policy::{Geometry, RamSettings, TitleKey, TitleReport, Traffic};
use crate::recent::Recent;
use crate::ssd::Array;

const SPARE_FRAMES: usize = 2;
const PURGES_BYTES: usize = 256 << 10;

pub(crate) struct Cache {
    pub ssd: Array,
    pub peers: Option<Arc<Peers>>,
    pub geometry: Geometry,
    pub clock: Clock,
    pub(super) arena: Arc<Arena>,
    pub(super) backer: Backer,
    /// Frames outside the RAM tier, for reads of the SSD that are not to disturb it.
    pub(super) spare_frames: ArrayQueue<Arc<Arena>>,
    state: Mutex<State>,
    /// When the last titles were purged. No other lock is taken under it.
    purges: Mutex<Recent<TitleKey, Instant>>,
}

/// The pipeline's figures, all of one instant.
pub(crate) struct Counters {
    pub traffic: Traffic,
    pub failures: Failures,
    /// All, those in use, and those that are pinned.
    pub frames: [u32; 3],
    pub waiting_reads: usize,
    pub in_flight: usize,
    pub is_origin_stuck: bool,
}

impl Cache {
    pub fn new(
        (settings, arena): (RamSettings, Arc<Arena>),
        priors: Priors,
        ssd: Array,
        peers: Option<Arc<Peers>>,
        clock: Clock,
    ) -> Self {
        let state = Mutex::new(State::new((settings, priors), ssd.clone(), peers.clone()));
        Self {
            ssd,
            peers,
            geometry: settings.geometry,
            clock,
            backer: Backer::new(Arc::clone(&arena)),
            arena,
            spare_frames: ArrayQueue::new(SPARE_FRAMES),
            state,
            purges: Mutex::new(Recent::new(PURGES_BYTES)),
        }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// The origin has confirmed this version, so any other goes from the SSD.
    pub fn confirmed(&self, cache_key: &CacheKey) {
        self.lock().tiers.open(cache_key);
    }

    pub fn in_ram(&self, key: TitleKey) -> TitleReport {
        self.lock().tiers.ram.report(key)
    }

    /// Whether either tier has any of it.
    pub fn holds(&self, cache_key: &CacheKey) -> bool {
        self.ssd.holds(cache_key) || self.in_ram(title_of(cache_key).key).cached_bytes > 0
    }

    pub fn ram_runs(&self, cache_key: &CacheKey) -> Vec<Range<u64>> {
        let pages = self.lock().tiers.ram.pages_of(title_of(cache_key).key);
        let whole = 0..cache_key.version.size.0;
        joined(pages.into_iter().map(|page| self.geometry.clip(page, &whole)).collect(), 0)
    }

    /// What either tier has.
    pub fn runs(&self, cache_key: &CacheKey) -> Vec<Range<u64>> {
        let mut runs = self.ssd.stored_runs(cache_key);
        if runs.first() != Some(&(0..cache_key.version.size.0)) {
            runs.extend(self.ram_runs(cache_key));
        }
        joined(runs, 0)
    }

    /// Drops a title from RAM.
    pub fn retire(&self, key: TitleKey) {
        self.lock().tiers.ram.retire(key);
    }

    /// Drops it from both tiers, and takes it from no peer again.
    pub fn purge(&self, cache_key: &CacheKey) {
        self.purges.lock().insert(title_of(cache_key).key, Instant::now(), 0);
        self.peers.iter().for_each(|it| it.invalidate(cache_key.version.stamp));
        self.retire(title_of(cache_key).key);
        self.ssd.tell(|policy, _| policy.evict_version(cache_key));
    }

    /// Whether pages that were read since then may be old, though the title's stamp is the same.
    pub fn was_purged_since(&self, cache_key: &CacheKey, since: Instant) -> bool {
        self.purges.lock().get(&title_of(cache_key).key).is_some_and(|&at| at >= since)
    }

    /// For bytes that were read from the origin and not for the cache.
    pub fn count_origin_bytes(&self, bytes: usize) {
        self.lock().tiers.traffic.origin_bytes += bytes as u64;
    }

    /// How long a fetch takes on a lightly loaded origin.
    pub fn origin_latency(&self) -> Duration {
        self.lock().dispatcher.latency()
    }

    /// Those of the origin that have been read from.
    pub fn devices(&self) -> Vec<DeviceReport> {
        self.lock().dispatcher.devices()
    }

    /// Leaves the cluster, and closes the cache directories. RAM goes on serving.
    pub fn close(&self) {
        self.peers.iter().for_each(|it| it.node.stop());
        self.ssd.close();
    }

    /// Whether the engine is ending.
    pub fn is_stopped(&self) -> bool {
        self.lock().stopped
    }

    pub fn counters(&self) -> Counters {
        let (mut state, now) = (self.lock(), self.clock.now());
        state.tiers.ram.expire(now);
        let ram = &state.tiers.ram;
        Counters {
            traffic: state.tiers.traffic,
            failures: state.failures.clone(),
            frames: [ram.frames(), ram.used_frames(), ram.pinned_frames()],
            waiting_reads: state.waiting.parked.len(),
            in_flight: state.dispatcher.in_flight(),
            is_origin_stuck: state.dispatcher.is_stuck(now),
        }
    }
}

/// Calls that are under way keep it, and so still have the SSD when they end.
impl Drop for Cache {
    fn drop(&mut self) {
        self.close();
    }
}
