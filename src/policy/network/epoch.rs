//! Turns what sites report into each one's titles for the next epoch.

use indexmap::{IndexMap, IndexSet};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::{SiteId, Tag};
use crate::policy::placement::{Object, Problem, Site};
use crate::policy::ssd::EPOCH;

/// A title that a site's viewers are expected to play.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Wish {
    pub tag: Tag,
    pub size: u64,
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

/// `holders` gives the sites that have more than so many bytes of a title.
pub(crate) fn plan(
    scheme: Scheme,
    reports: &IndexMap<SiteId, (Site, Vec<Wish>)>,
    holders: impl Fn(Tag, u64) -> Vec<SiteId>,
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
    let mut current = problem.empty();
    for (object, &tag) in tags.iter().enumerate() {
        let holders = holders(tag, problem.objects[object].size / 2);
        for site in holders.iter().filter_map(|site| reports.get_index_of(site)) {
            current.0[site].insert(object);
        }
    }
    let orders = match scheme {
        Scheme::Spa => problem.spa(&current, &penalties),
        Scheme::Multicast => problem.multicast(&current, &penalties),
    };
    orders.into_iter().map(|objects| objects.into_iter().map(|it| tags[it]).collect()).collect()
}
