//! Turns what sites report into each one's titles for the next epoch.

use indexmap::{IndexMap, IndexSet};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::{SiteId, Tag};
use crate::policy::placement::{Object, Placement, Problem, Site};
use crate::policy::ssd::EPOCH;

/// A title that a site's viewers are expected to play.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Wish {
    pub tag: Tag,
    pub size: u64,
    /// The bytes on its SSD. The directory may not list yet what has only just been played.
    pub stored: u64,
    /// In the next six hours.
    pub viewings: f64,
    /// See [`FetchCosts`](crate::policy::ssd::FetchCosts).
    pub cost: f64,
}

impl Wish {
    /// In bytes a second.
    pub fn demand(&self) -> f64 {
        self.viewings * self.size as f64 / EPOCH
    }
}

/// How titles are placed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    /// See [`Problem::spa`].
    Spa,
    /// See [`Problem::multicast`].
    Multicast,
}

/// Takes each site to hold the titles that it has most of, as far as they would fit whole. `parts`
/// gives the bytes that a site has of an object.
fn as_it_stands(problem: &Problem, mut parts: Vec<((usize, usize), u64)>) -> Placement {
    let size = |object: usize| problem.objects[object].size;
    parts.retain(|&((_, object), bytes)| bytes > size(object) / 2);
    parts
        .sort_by_key(|&((site, object), bytes)| (size(object).saturating_sub(bytes), object, site));
    let (mut placement, mut rooms) = (problem.empty(), problem.sites.clone());
    for ((site, object), _) in parts {
        if let Some(rest) = rooms[site].space.checked_sub(size(object)) {
            rooms[site].space = rest;
            placement.0[site].insert(object);
        }
    }
    placement
}

/// `holders` gives the sites that have some of a title, and how many bytes.
pub(crate) fn plan(
    scheme: Scheme,
    reports: &IndexMap<SiteId, (Site, Vec<Wish>)>,
    holders: impl Fn(Tag) -> Vec<(SiteId, u64)>,
) -> Vec<Vec<Tag>> {
    let (mut tags, mut problem, mut penalties) = (IndexSet::new(), Problem::default(), Vec::new());
    for (site, wishes) in reports.values() {
        let penalty = |wish: &Wish| {
            let (object, is_new) = tags.insert_full(wish.tag);
            problem.objects.extend(is_new.then_some(Object { size: wish.size, demand: 0.0 }));
            problem.objects[object].demand += wish.demand();
            (object, wish.demand() * wish.cost)
        };
        penalties.push(FxHashMap::from_iter(wishes.iter().filter(|it| it.size > 0).map(penalty)));
        problem.sites.push(*site);
    }
    let mut parts = FxHashMap::from_iter(tags.iter().enumerate().flat_map(|(object, &tag)| {
        let part = move |(site, bytes)| Some(((reports.get_index_of(&site)?, object), bytes));
        holders(tag).into_iter().filter_map(part)
    }));
    for (site, (_, wishes)) in reports.values().enumerate() {
        parts.extend(
            wishes.iter().filter_map(|it| Some(((site, tags.get_index_of(&it.tag)?), it.stored))),
        );
    }
    let current = as_it_stands(&problem, parts.into_iter().collect());
    let orders = match scheme {
        Scheme::Spa => problem.spa(&current, &penalties),
        Scheme::Multicast => problem.multicast(&current, &penalties),
    };
    orders.into_iter().map(|objects| objects.into_iter().map(|it| tags[it]).collect()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::ssd::Name;

    #[test]
    fn a_plan_moves_no_more_than_it_must_and_takes_no_site_to_hold_more_than_fits() {
        let tags = [0, 1, 2, 3, 4, 5].map(|name| Tag { name: Name(name), stamp: 0 });
        let wishes = tags.into_iter().zip([70, 55, 80, 70, 0, 0]);
        let wishes =
            wishes.map(|(tag, stored)| Wish { tag, size: 80, stored, viewings: 1.0, cost: 1.0 });
        // The first site's are not listed yet, but for one that is in its RAM.
        let holders = |tag: Tag| match tag.name.0 {
            1 => vec![(SiteId(1), 80)],
            4.. => vec![(SiteId(2), 80)],
            _ => Vec::new(),
        };
        let site = Site { space: 260, bandwidth: 1e6 };
        let reports = [(SiteId(1), (site, wishes.collect())), (SiteId(2), (site, Vec::new()))];
        let orders = plan(Scheme::Spa, &reports.into(), holders);
        assert_eq!(orders, [[0, 2, 3], [1, 4, 5]].map(|order| order.map(|it| tags[it])));
    }
}
