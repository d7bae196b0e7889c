//! Files to store on purpose: which disk gets each, and whether they fit. A file goes to one disk.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use indexmap::IndexMap;

use super::Shared;
use super::upkeep::{Cause, Verb};
use crate::origin::Location;
use crate::policy::SsdAccess;
use crate::policy::ssd::{CacheKey, Name, Needs, Pin};
use crate::ssd::{Array, Tier};
use crate::units::Bytes;

pub(super) struct Target {
    pub location: Location,
    pub cache_key: CacheKey,
    pub part: Pin,
    /// As [`Targets::place`] has chosen.
    pub disk: usize,
}

impl Target {
    pub fn new(shared: &Shared, location: Location, part: Pin) -> Self {
        let cache_key = shared
            .with_names(|names| shared.cache_key(names, &location.path, &location.attributes));
        Self { location, cache_key, part, disk: 0 }
    }

    pub fn ranges(&self) -> [Range<u64>; 2] {
        self.part.ranges(self.cache_key.version.size.0)
    }

    pub fn needs(&self, tier: &Tier) -> Needs {
        tier.decide(|policy, _| policy.needs(&self.cache_key, &self.ranges()))
    }
}

/// Refuses `needs` where there is only so much `room`, with the budget as its `written`.
fn check(verb: Verb, needs: Needs, room: Needs) -> Result<(), Cause> {
    if needs.space > room.space {
        Err(Cause::Space { verb, needed: Bytes(needs.space), room: Bytes(room.space) })
    } else if needs.segments > room.segments {
        Err(Cause::Segments { verb, needed: needs.segments, room: room.segments })
    } else if needs.written > room.written {
        Err(Cause::Budget { verb, needed: Bytes(needs.written), left: Bytes(room.written) })
    } else {
        Ok(())
    }
}

fn rooms(ssd: &Array) -> Vec<Needs> {
    ssd.ask(|it, now| Needs { written: it.budget.remaining_for_data(now), ..it.room() }).collect()
}

fn sum(needs: impl IntoIterator<Item = Needs>) -> Needs {
    needs.into_iter().fold(Needs::default(), std::ops::Add::add)
}

/// Each file once.
#[derive(Default)]
pub(super) struct Targets(pub IndexMap<Name, Target>);

impl Targets {
    /// Where a file comes twice, all that either asks for is stored.
    pub fn add(&mut self, ssd: &Array, verb: Verb, target: Target) -> Result<(), Cause> {
        let part = target.part;
        let known = self.0.entry(target.cache_key.name).or_insert(target);
        known.part = known.part.with(part);
        // This bounds the memory that a walk of a huge library takes. Empty files take no segment.
        let (needed, room) = (self.0.len() as u64, sum(rooms(ssd)).segments);
        if needed > 2 * room {
            Err(Cause::Segments { verb, needed: needed / 2, room })
        } else {
            Ok(())
        }
    }

    pub fn missing(&self, ssd: &Array) -> u64 {
        sum(self.0.values().map(|it| it.needs(&ssd[it.disk]))).missing
    }

    /// What has to stay on each disk beside them. A list of pins replaces all others.
    fn staying(&self, ssd: &Array, verb: Verb) -> Vec<Needs> {
        let is_other = |name| matches!(verb, Verb::Warm) && !self.0.contains_key(&name);
        ssd.ask(|it, _| Needs { space: it.pinned_space(is_other), ..Needs::default() }).collect()
    }

    /// Gives each a disk, and refuses what the disks or their budgets cannot take. A file stays
    /// where it is pinned, or else mostly stored, and a new one goes where the most is free.
    pub fn place(&mut self, ssd: &Array, verb: Verb) -> Result<(), Cause> {
        let (rooms, mut taken) = (rooms(ssd), self.staying(ssd, verb));
        let mut used = Vec::from_iter(ssd.ask(|it, _| it.used_in_all()));
        let mut order = Vec::from_iter(self.0.values_mut().filter(|_| ssd.len() > 1));
        order.sort_by_cached_key(|it| {
            (ssd.pin_of(&it.cache_key).is_none(), Reverse(it.cache_key.version.size))
        });
        for target in order {
            let claim = |(disk, tier): (usize, &Arc<Tier>)| {
                let needs = target.needs(tier);
                let is_pinned = tier.decide(|it, _| it.pin_of(&target.cache_key)).is_some();
                let stays = is_pinned
                    && (matches!(verb, Verb::Warm)
                        || (taken[disk] + needs).space <= rooms[disk].space);
                let fits = check(verb, taken[disk] + needs, rooms[disk]).is_ok();
                let free = i128::from(rooms[disk].space) - i128::from(used[disk]);
                (
                    stays,
                    fits,
                    is_pinned,
                    tier.condition().can_write,
                    Reverse(needs.missing),
                    free,
                    disk,
                )
            };
            target.disk = ssd.iter().enumerate().map(claim).max().map_or(0, |(.., disk)| disk);
            let needs = target.needs(&ssd[target.disk]);
            taken[target.disk] = taken[target.disk] + needs;
            used[target.disk] = used[target.disk].saturating_add(needs.missing);
        }
        self.check(ssd, verb)
    }

    /// The refusal alone, for those that have their disks.
    pub fn check(&self, ssd: &Array, verb: Verb) -> Result<(), Cause> {
        let (rooms, mut taken) = (rooms(ssd), self.staying(ssd, verb));
        for target in self.0.values() {
            taken[target.disk] = taken[target.disk] + target.needs(&ssd[target.disk]);
        }
        let together = check(verb, sum(taken.clone()), sum(rooms.clone())).err();
        let each = ssd.iter().zip(taken).zip(rooms).filter_map(|((tier, needs), room)| {
            Some(Cause::OnDisk(tier.path().into(), check(verb, needs, room).err()?.into()))
        });
        // Waiting for the budget is no remedy for what will never fit.
        together.into_iter().chain(each).min_by_key(|it| !it.is_lack_of_room()).map_or(Ok(()), Err)
    }
}
