//! Files to store on purpose, and the disks that an [`Allotment`] gives them.

use std::ops::Range;

use indexmap::IndexMap;

use super::progress::Cause;
use crate::fs::Names;
use crate::origin::Location;
use crate::policy::SsdAccess;
use crate::policy::ssd::{CacheKey, Name, Needs, Pin};
use crate::policy::targets::{Allotment, Candidate, Disk, Purpose, Shortage};
use crate::ssd::{Array, Tier};

pub(super) struct Target {
    pub location: Location,
    pub cache_key: CacheKey,
    pub part: Pin,
    /// As [`Targets::place`] has chosen.
    pub disk: usize,
}

impl Target {
    pub fn new(names: &Names, location: Location, part: Pin) -> Self {
        let cache_key = names.cache_key_at(&location.path, &location.attributes);
        Self { location, cache_key, part, disk: 0 }
    }

    pub fn ranges(&self) -> [Range<u64>; 2] {
        self.part.ranges(self.cache_key.version.size.0)
    }

    pub fn needs(&self, tier: &Tier) -> Needs {
        tier.decide(|policy, _| policy.needs(&self.cache_key, &self.ranges()))
    }
}

/// Each file once.
#[derive(Default)]
pub(super) struct Targets(pub IndexMap<Name, Target>);

impl From<Target> for Targets {
    fn from(target: Target) -> Self {
        Self([(target.cache_key.name, target)].into())
    }
}

impl Targets {
    /// Where a file comes twice, all that either asks for is stored.
    pub fn add(&mut self, ssd: &Array, purpose: Purpose, target: Target) -> Result<(), Cause> {
        let part = target.part;
        let known = self.0.entry(target.cache_key.name).or_insert(target);
        known.part = known.part.with(part);
        // This bounds the memory that a walk of a huge library takes. Empty files take no segment.
        let room = ssd.ask(|it, _| it.room().segments).fold(0, u64::saturating_add);
        match self.0.len() as u64 {
            needed if needed > 2 * room => {
                Err(Cause::of(purpose, Shortage::Segments(needed / 2, room)))
            }
            _ => Ok(()),
        }
    }

    pub fn missing(&self, ssd: &Array) -> u64 {
        self.0.values().map(|it| it.needs(&ssd[it.disk]).missing).fold(0, u64::saturating_add)
    }

    /// The disks, with what has to stay on each beside these. A list of pins replaces all others.
    fn allotment(&self, ssd: &Array, purpose: Purpose) -> Allotment {
        let is_other = |name| purpose == Purpose::Warm && !self.0.contains_key(&name);
        let disks = ssd.iter().map(|tier| {
            let can_write = tier.condition().can_write;
            tier.decide(|it, now| Disk {
                room: Needs { written: it.budget.remaining_for_data(now), ..it.room() },
                taken: Needs { space: it.pinned_space(is_other), ..Needs::default() },
                used: it.used_in_all(),
                can_write,
            })
        });
        Allotment::new(purpose, disks.collect())
    }

    /// Gives each a disk, and refuses what the disks or their budgets cannot take.
    pub fn place(&mut self, ssd: &Array, purpose: Purpose) -> Result<(), Cause> {
        let mut allotment = self.allotment(ssd, purpose);
        let mut order = Vec::from_iter(self.0.values_mut().filter(|_| ssd.len() > 1));
        order.sort_by_cached_key(|Target { cache_key, .. }| {
            Allotment::rank(ssd.pin_of(cache_key).is_some(), cache_key.version.size.0)
        });
        for target in order {
            let candidates = ssd.iter().map(|tier| Candidate {
                needs: target.needs(tier),
                is_pinned: tier.decide(|it, _| it.pin_of(&target.cache_key)).is_some(),
            });
            target.disk = allotment.choose(&Vec::from_iter(candidates));
        }
        self.check(ssd, purpose)
    }

    /// The refusal alone, for those that have their disks.
    pub fn check(&self, ssd: &Array, purpose: Purpose) -> Result<(), Cause> {
        let mut allotment = self.allotment(ssd, purpose);
        self.0.values().for_each(|it| allotment.give(it.disk, it.needs(&ssd[it.disk])));
        match allotment.shortage() {
            None => Ok(()),
            Some((shortage, None)) => Err(Cause::of(purpose, shortage)),
            Some((shortage, Some(disk))) => {
                Err(Cause::OnDisk(ssd[disk].path().into(), Cause::of(purpose, shortage).into()))
            }
        }
    }
}
