//! The content directory: which sites hold which bytes of which titles.

use std::ops::Range;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::policy::ssd::{CacheKey, Name};

/// Beyond this the shortest runs of a title go unmentioned.
const MOST_RUNS: usize = 64;

/// Another machine of the cluster, or of a simulated ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SiteId(pub u64);

/// A title as every site names it. Inode numbers and mount points differ among them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Tag {
    pub name: Name,
    /// See [`Version::stamp`](crate::policy::ssd::Version).
    pub stamp: u64,
}

impl Tag {
    pub fn of(cache_key: &CacheKey) -> Self {
        Self { name: cache_key.name, stamp: cache_key.version.stamp }
    }
}

/// What one site has of one path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Holding {
    pub stamp: u64,
    runs: Box<[Range<u64>]>,
}

impl Holding {
    /// `None` if there are no runs. They must not touch.
    pub fn new(stamp: u64, mut runs: Vec<Range<u64>>) -> Option<Self> {
        runs.sort_by_key(|run| std::cmp::Reverse(run.end - run.start));
        runs.truncate(MOST_RUNS);
        (!runs.is_empty()).then(|| Self { stamp, runs: runs.into() })
    }

    fn has(&self, bytes: &Range<u64>) -> bool {
        self.runs.iter().any(|run| run.start <= bytes.start && bytes.end <= run.end)
    }

    pub fn bytes(&self) -> u64 {
        self.runs.iter().map(|run| run.end.saturating_sub(run.start)).fold(0, u64::saturating_add)
    }
}

#[derive(Default)]
pub(crate) struct Directory(FxHashMap<Name, SmallVec<[(SiteId, Holding); 1]>>);

impl Directory {
    /// Returns what it replaces.
    pub fn set(&mut self, site: SiteId, name: Name, holding: Option<Holding>) -> Option<Holding> {
        let holders = self.0.entry(name).or_default();
        let old = holders.iter().position(|it| it.0 == site).map(|slot| holders.remove(slot).1);
        holders.extend(holding.map(|holding| (site, holding)));
        if holders.is_empty() {
            self.0.remove(&name);
        }
        old
    }

    fn holdings(&self, tag: Tag) -> impl Iterator<Item = &(SiteId, Holding)> {
        self.0.get(&tag.name).into_iter().flatten().filter(move |(_, it)| it.stamp == tag.stamp)
    }

    /// The sites that have some of this version, and how many bytes.
    pub fn holders(&self, tag: Tag) -> Vec<(SiteId, u64)> {
        self.holdings(tag).map(|(site, holding)| (*site, holding.bytes())).collect()
    }

    /// Of the sites that have these bytes and a cost, the one with the least.
    pub fn cheapest(
        &self,
        tag: Tag,
        bytes: &Range<u64>,
        cost: impl Fn(SiteId) -> Option<f64>,
    ) -> Option<(SiteId, f64)> {
        let holders = self.holdings(tag).filter(|(_, holding)| holding.has(bytes));
        holders
            .filter_map(|&(site, _)| Some((site, cost(site)?)))
            .min_by(|a, b| a.1.total_cmp(&b.1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cheapest_site_with_those_bytes_of_that_version_is_chosen() {
        let (mut directory, name) = (Directory::default(), Name(7));
        for (site, stamp, end) in [(1, 5, 100), (2, 6, 10), (3, 6, 100), (4, 6, 100)] {
            directory.set(SiteId(site), name, Holding::new(stamp, vec![0..end, 200..201]));
        }
        let choice = |directory: &Directory, bytes| {
            let cost = |site: SiteId| Some(site.0 as f64);
            directory.cheapest(Tag { name, stamp: 6 }, &bytes, cost).map(|it| it.0.0)
        };
        assert_eq!(
            [0..10, 5..20, 90..101].map(|it| choice(&directory, it)),
            [Some(2), Some(3), None]
        );
        assert_eq!(directory.set(SiteId(3), name, None).map(|it| it.bytes()), Some(101));
        assert_eq!(choice(&directory, 5..20), Some(4));
    }
}
