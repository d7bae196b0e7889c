//! Gets ready what the pipeline anticipates: wakes the origin, and stores the next episode's head.

use std::path::Path;
use std::sync::Arc;

use super::fill::Filler;
use super::progress::Cause;
use super::targets::Target;
use crate::fs::{Judge, Trust};
use crate::origin::{Location, Origin};
use crate::policy::PageIndex;
use crate::policy::anticipate::{Head, is_episode, successor};
use crate::policy::disks::length;
use crate::policy::ssd::Holder;
use crate::read::{Anticipation, Obstacle, Source};
use crate::threads::Workers;

pub(super) struct Anticipator {
    pub filler: Arc<Filler>,
    pub origin: Arc<Origin>,
    pub judge: Arc<Judge>,
    pub chores: Workers,
    pub fetches_next_episode: bool,
    /// With `--ttl never` the user wants disks left asleep.
    pub may_wake_for_it: bool,
}

impl Anticipator {
    /// It does not block.
    pub fn hear(self: &Arc<Self>, anticipation: &Anticipation) {
        match anticipation {
            &Anticipation::Origin(ref source, offset) => {
                let (this, source) = (Arc::clone(self), Arc::clone(source));
                self.origin.for_read(move || this.wake_origin(&source, offset));
            }
            Anticipation::NextEpisode(source) => {
                let may_wake = self.may_wake_for_it || matches!(source.file(), Ok(Some(_)));
                let is_wanted = self.fetches_next_episode && !self.filler.ssd().is_empty();
                let path = source.location.path.clone();
                if is_wanted && may_wake && path.file_name().is_some_and(is_episode) {
                    self.chores.run_with(self, move |this| _ = this.store_next_head(&path));
                }
            }
            Anticipation::Viewing(..) => {}
        }
    }

    /// Unless RAM has the rest. The file's attributes may be cached, so only a read is sure to reach
    /// the disk.
    fn wake_origin(&self, source: &Arc<Source>, offset: u64) {
        let cache = &self.filler.pipeline.cache;
        if length(&cache.runs(&source.cache_key)) == source.title.size.0 {
            return;
        }
        let file = self.judge.repair(source, Obstacle::NotOpen);
        let read = file.and_then(|file| file.read(&(offset..offset + 1)));
        cache.count_origin_bytes(read.map_or(0, |it| it.len()));
    }

    fn store_next_head(&self, playing: &Path) -> Option<()> {
        let (Filler { names, walker, heads, pipeline, .. }, ssd) =
            (&*self.filler, self.filler.ssd());
        let (path, geometry) = (playing.parent()?, pipeline.cache.geometry);
        let folder = walker.find(path, Trust::Cache).ok()?;
        let listing = walker.list(&folder, Trust::Cache).ok()?.value;
        let files = listing.entries.iter().filter(|listed| listed.attributes.is_file());
        let name = successor(playing.file_name()?, files.map(|listed| &*listed.name))?;
        let location = Location::new(path.join(name), listing.find(name)?.known()?);
        let (head, size) =
            (Head::for_disk(ssd.iter().map(|it| it.size()).min()?), location.attributes.size);
        let target = Target::new(names, location, head.of(size, geometry));
        let (cache_key, first_page) = (&target.cache_key, geometry.clip(PageIndex(0), &(0..size)));
        let holder = ssd.find(cache_key, &first_page).map(|it| &ssd[it.disk]);
        let tier = holder.or_else(|| ssd.home(cache_key, &first_page)).filter(|_| size > 0)?;
        let budget_left = tier.decide(|policy, now| policy.budget.remaining_for_data(now));
        Head::is_affordable(target.needs(tier), budget_left).then_some(())?;
        let hold = tier.hold(*cache_key, Holder::Warm);
        self.filler
            .fill(tier, &target, &mut |it| it.map(drop).map_err(|_| Cause::Cancelled))
            .ok()?;
        if head.is_all_of(tier.decide(|policy, _| policy.stored_bytes(cache_key))) {
            heads.add(cache_key.name, hold);
        }
        Some(())
    }
}
