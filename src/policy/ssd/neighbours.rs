//! What one SSD's policy tells the other disks and sites, and hears from them.

use std::ops::Range;
use std::sync::Arc;

use super::records::{CacheKey, Name, Partition, SegmentId};
use super::rules::nac;
use super::{FetchCosts, Ssd};
use crate::policy::ids::Moment;

/// How well placed a disk is to take a page. The greatest gets it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Readiness {
    has_budget: bool,
    has_segment: bool,
    /// Free space anywhere is better than an eviction.
    has_room: bool,
    has_title: bool,
}

impl Ssd {
    pub fn readiness(&mut self, now: Moment, cache_key: &CacheKey, page: &Range<u64>) -> Readiness {
        let (layout, size) = (self.settings.layout, cache_key.version.size);
        let has_budget =
            self.budget.remaining_for_data(now) >= super::charge_for(page.end - page.start);
        let (id, title) = (layout.segment_at(page.start), self.title(cache_key));
        Readiness {
            has_budget,
            has_segment: title.is_some_and(|title| title.segment(id).is_some()),
            has_room: self.fits(self.space_for(&layout.span(id, size)), true),
            has_title: title.is_some_and(|title| !title.segments.is_empty()),
        }
    }

    /// The paths that have segments, and how much space those take.
    pub fn stored_names(&self) -> impl Iterator<Item = (Name, u64)> {
        let stored =
            self.stored_titles.titles().iter().filter(|(_, title)| !title.segments.is_empty());
        stored.map(|(&name, it)| (name, it.segments.iter().map(|it| u64::from(it.charge)).sum()))
    }

    /// What is stored of a path. Its folder is left out, which only a viewing needs.
    pub fn stored_key(&self, name: Name) -> Option<CacheKey> {
        Some(CacheKey { name, folder: Name::default(), version: self.stored_version(name)? })
    }

    /// Drops a segment that another disk has too, but for what is pinned or held.
    pub fn drop_copy(&mut self, name: Name, id: SegmentId) {
        let subject =
            self.stored_titles.subject(name, id).filter(|_| !self.holds.contains_key(&name));
        if subject.is_some_and(|it| it.segment.partition != Partition::Pinned) {
            self.give_up(name, id);
        }
    }

    pub fn is_full(&self) -> bool {
        !self.fits(super::charge_for(self.settings.layout.segment.page_bytes()), true)
    }

    /// The space that a placement may fill. A little is left for what each segment takes beside
    /// its bytes.
    pub fn placeable_space(&self) -> u64 {
        self.room().space.saturating_sub(self.used(Partition::Pinned)) / 128 * 127
    }

    /// The viewings that NAC predicts for the path in the next six hours, if it has had any.
    pub fn predicted_viewings(&self, now: Moment, name: Name) -> Option<f64> {
        let history = &self.stored_titles.title(name)?.popularity.history;
        (history.lasting_count() > 0.0).then(|| nac::viewings(now.seconds(), history))
    }

    pub fn is_placed(&self) -> bool {
        self.settings.rule.is_placed()
    }

    pub fn set_fetch_costs(&mut self, costs: Arc<dyn FetchCosts>) {
        self.stored_titles.outlook.fetch_costs = Some(costs);
    }

    pub fn set_coordinated(&mut self, has_coordinator: bool) {
        self.stored_titles.outlook.has_coordinator = has_coordinator;
    }
}
