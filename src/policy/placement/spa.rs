//! The static placement algorithm (Carbunar et al. 2013, section 8): once an epoch every title is
//! offered to every site, which stores it by equation 2.
//!
//! As published each site looks to itself, so all store the same favourites. [`Problem::spa`]
//! first finds each title a home by DFF and swapping, and offers only the space that is left.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::{Placement, Problem, TOLERANCE, rank};

/// So many of the weakest titles are looked at for one that makes room alone.
const SINGLE_VICTIMS: usize = 16;

/// For each site, what it would cost the network in the next epoch not to hold a title.
pub type Penalties = [FxHashMap<usize, f64>];

impl Problem {
    /// The next epoch's titles for each site, in the order in which to fetch them.
    pub fn spa(&self, current: &Placement, penalties: &Penalties) -> Vec<Vec<usize>> {
        let homes = self.shares(&self.reconfigured(current, TOLERANCE));
        let serving = |shares: Vec<(usize, f64)>| {
            shares.into_iter().filter(|it| it.1 > 0.0).map(|it| it.0).collect()
        };
        self.offer(current, &Placement(homes.into_iter().map(serving).collect()), penalties)
    }

    /// The same, as published.
    pub fn multicast(&self, current: &Placement, penalties: &Penalties) -> Vec<Vec<usize>> {
        self.offer(current, &self.empty(), penalties)
    }

    fn offer(
        &self,
        current: &Placement,
        homes: &Placement,
        penalties: &Penalties,
    ) -> Vec<Vec<usize>> {
        let mut global = vec![0.0; self.objects.len()];
        penalties.iter().flatten().for_each(|(&object, penalty)| global[object] += penalty);
        let in_order = |objects: &mut Vec<usize>| {
            objects.sort_by_key(|&object| (Reverse(rank(global[object])), object))
        };
        let plan = |site: usize| {
            let (fixed, own) = (&homes.0[site], &penalties[site]);
            let room = self.sites[site].space.saturating_sub(self.size_of(fixed));
            let mut rest = Rest { problem: self, penalties: own, line: BTreeSet::new(), room };
            let mut kept = Vec::from_iter(current.0[site].difference(fixed).copied());
            kept.sort_by_key(|&object| Reverse(rest.ticket(object)));
            let mut offered = Vec::from_iter(own.keys().copied().filter(|it| !fixed.contains(it)));
            in_order(&mut offered);
            kept.into_iter().chain(offered).for_each(|object| rest.consider(object));
            let mut titles = Vec::from_iter(rest.line.iter().map(|it| it.1).chain(fixed.clone()));
            in_order(&mut titles);
            titles
        };
        (0..self.sites.len()).map(plan).collect()
    }
}

/// The part of one site that is its own to fill.
struct Rest<'a> {
    problem: &'a Problem,
    penalties: &'a FxHashMap<usize, f64>,
    /// The least penalty for each byte first.
    line: BTreeSet<(u64, usize)>,
    room: u64,
}

impl Rest<'_> {
    fn size(&self, object: usize) -> u64 {
        self.problem.objects[object].size
    }

    fn penalty(&self, object: usize) -> f64 {
        self.penalties.get(&object).copied().unwrap_or(0.0)
    }

    fn ticket(&self, object: usize) -> (u64, usize) {
        (rank(self.penalty(object) / self.size(object) as f64), object)
    }

    /// The cheapest replacement set is a knapsack problem. This takes the better of the weakest
    /// titles and one that is large enough.
    fn victims(&self, needed: u64) -> Option<(f64, Vec<usize>)> {
        let (line, mut freed) = (self.line.iter().map(|it| it.1), 0);
        let weakest = Vec::from_iter(line.clone().take_while(|&it| {
            let is_short = freed < needed;
            freed += self.size(it);
            is_short
        }));
        let single = line.take(SINGLE_VICTIMS).filter(|&it| self.size(it) >= needed && needed > 0);
        let sets = single.map(|it| vec![it]).chain((freed >= needed).then_some(weakest));
        let priced = sets.map(|set| (set.iter().map(|&it| self.penalty(it)).sum::<f64>(), set));
        priced.min_by(|a, b| a.0.total_cmp(&b.0))
    }

    /// Equation 2, with a stability factor of one.
    fn consider(&mut self, object: usize) {
        let (ticket, size) = (self.ticket(object), self.size(object));
        if !self.line.contains(&ticket)
            && let Some((price, victims)) = self.victims(size.saturating_sub(self.room))
            && (victims.is_empty() || price < self.penalty(object))
        {
            for victim in victims {
                self.line.remove(&self.ticket(victim));
                self.room += self.size(victim);
            }
            self.line.insert(ticket);
            self.room -= size;
        }
    }
}
