//! Spreads hot segments over several disks, once an epoch, by DFF and swapping.
//!
//! A segment that moves stays where it was as well, until its space is needed.

use std::thread;
use std::time::{Duration, Instant};

use rustc_hash::{FxHashMap, FxHashSet};

use super::load::Heat;
use super::{Array, Tier};
use crate::policy::Geometry;
use crate::policy::disks::length;
use crate::policy::placement::{Object, Placement, Problem, Site, TOLERANCE};
use crate::policy::ssd::{CacheKey, Holder, Name, SegmentId, Sponsor};

/// A disk can never be seen to serve more than its bandwidth, so it counts as overloaded at this
/// share of it.
const HEADROOM: f64 = 0.7;
/// Each page of a copy waits this long at most for both disks to be idle.
const DEFERENCE: Duration = Duration::from_millis(250);

impl Array {
    /// Acts on the reads of the last `epoch`. It blocks, for another epoch at most.
    pub fn rebalance(&self, epoch: Duration, pages: Geometry) {
        let (started, layout) = (Instant::now(), self[0].layout);
        let mut heat = Heat::default();
        for tier in self.iter() {
            tier.measure_bandwidth();
            for (key, (cache_key, bytes)) in std::mem::take(&mut tier.load.state.lock().heat) {
                heat.entry(key).or_insert((cache_key, 0)).1 += bytes;
            }
        }
        let span = |cache_key: &CacheKey, id| layout.span(id, cache_key.version.size);
        let mut hot =
            Vec::from_iter(heat.into_iter().filter_map(|((_, id), (cache_key, bytes))| {
                let (whole, demand) = (span(&cache_key, id), bytes as f64 / epoch.as_secs_f64());
                let object = Object { size: whole.end - whole.start, demand };
                // One pass says nothing of the next epoch.
                let is_hot = bytes >= 2 * object.size && self.find(&cache_key, &whole).is_some();
                is_hot.then_some((cache_key, id, object))
            }));
        hot.sort_by(|a, b| b.2.demand.total_cmp(&a.2.demand));

        let objects = hot.iter().map(|&(.., object)| object).collect();
        let problem = Problem { objects, sites: self.iter().map(|tier| tier.site()).collect() };
        let held = |tier: &Tier| {
            let has = |&n: &usize| tier.find(&hot[n].0, &span(&hot[n].0, hot[n].1)).is_some();
            (0..hot.len()).filter(has).collect()
        };
        let current = Placement(self.iter().map(|tier| held(tier)).collect());
        let next = problem.reconfigured(&current, TOLERANCE);

        self.drop_spare_copies(
            &hot.iter().map(|(cache_key, id, _)| (cache_key.name, *id)).collect(),
        );
        let moves = (0..hot.len()).flat_map(|n| (0..self.len()).map(move |disk| (n, disk)));
        for (n, disk) in
            moves.filter(|(n, disk)| next.0[*disk].contains(n) && !current.0[*disk].contains(n))
        {
            if started.elapsed() < epoch.max(Duration::from_secs(60)) {
                self.copy(&hot[n].0, hot[n].1, disk, pages);
            }
        }
    }

    fn copy(&self, cache_key: &CacheKey, id: SegmentId, to: usize, pages: Geometry) -> Option<()> {
        let target = &self[to];
        let span = target.layout.span(id, cache_key.version.size);
        let is_affordable = target.decide(|policy, now| {
            let needs = policy.needs(cache_key, std::slice::from_ref(&span));
            needs.written <= policy.budget.remaining_for_data(now) / 2
        });
        let _hold = is_affordable.then(|| target.hold(*cache_key, Holder::Warm))?;
        for page in pages.pages(&span).map(|page| pages.clip(page, &span)) {
            let (source, since) = (&self[self.find(cache_key, &page)?.disk], Instant::now());
            while source.load.backlog() + target.load.backlog() > 0 && since.elapsed() < DEFERENCE {
                thread::sleep(DEFERENCE / 25);
            }
            let (source, data) = self.read_page(cache_key, &page)?;
            target.offer(cache_key, page.start, &data, Sponsor::Warm).ok()?;
            // The title was dropped meanwhile, as when it is written to.
            if source.decide(|policy, _| policy.stored_version(cache_key.name))
                != Some(cache_key.version)
            {
                target.decide(|policy, _| policy.evict_version(cache_key));
                return None;
            }
            source.load.state.lock().occupy(page.end - page.start);
            let mut load = target.load.state.lock();
            load.occupy(page.end - page.start);
            load.copied_bytes += page.end - page.start;
        }
        Some(())
    }

    /// A full disk gives up the segments that another has too, unless they are `hot`. The disk with
    /// the most of a title keeps them, so that a title that is whole stays so.
    fn drop_spare_copies(&self, hot: &FxHashSet<(Name, SegmentId)>) {
        if !self.ask(|policy, _| policy.is_full()).any(|is_full| is_full) {
            return;
        }
        let mut holders = FxHashMap::<Name, u32>::default();
        for names in self.ask(|policy, _| Vec::from_iter(policy.stored_names().map(|it| it.0))) {
            names.into_iter().for_each(|name| *holders.entry(name).or_default() += 1);
        }
        holders.retain(|_, count| *count > 1);
        for (disk, tier) in self.iter().enumerate().filter(|it| it.1.decide(|it, _| it.is_full())) {
            let cache_keys =
                holders.keys().filter_map(|&it| tier.decide(|policy, _| policy.stored_key(it)));
            for cache_key in cache_keys {
                let shares = Vec::from_iter(self.ask(|it, _| length(&it.stored_runs(&cache_key))));
                for (id, span) in tier.layout.split(&(0..cache_key.version.size.0)) {
                    let has_it = |other: usize| {
                        (shares[other], other) > (shares[disk], disk)
                            && self[other].find(&cache_key, &span).is_some()
                    };
                    if !hot.contains(&(cache_key.name, id)) && (0..self.len()).any(has_it) {
                        tier.decide(|policy, _| policy.drop_copy(cache_key.name, id));
                    }
                }
            }
        }
    }
}

impl Tier {
    fn site(&self) -> Site {
        let bandwidth = HEADROOM * self.load.state.lock().bandwidth();
        Site {
            space: self.decide(|policy, _| policy.placeable_space()),
            bandwidth: if self.health.can_read() { bandwidth } else { 0.0 },
        }
    }
}
