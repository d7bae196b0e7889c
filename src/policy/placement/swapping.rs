//! Reconfiguration by swapping (Guo et al., section IV-B): a hot object of an overloaded site
//! takes the place of cold ones on a site that has bandwidth to spare.
//!
//! The paper's objects are all of one size and its sites are full. Here objects are compared by
//! demand for each byte, and free space is the coldest thing that a site has.

use std::collections::BTreeMap;

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;

use super::{Placement, Problem, Site, rank};

/// The climb is stuck once so many tries for each site have gained nothing.
const TRIES_A_SITE: usize = 8;
/// So many of a site's hottest objects are tried, since one may be too large.
const CANDIDATES: usize = 8;

/// An object that a site stores, with its share of the demand.
#[derive(Clone, Copy)]
struct Piece {
    object: usize,
    size: u64,
    demand: f64,
}

impl Piece {
    fn key(self) -> (u64, usize) {
        (rank(self.demand / self.size as f64), self.object)
    }
}

/// A site, and the pieces that it holds.
struct Store {
    site: Site,
    /// Coldest first.
    pieces: BTreeMap<(u64, usize), Piece>,
    used: u64,
    load: f64,
}

impl Store {
    /// What it would serve with so much more demand.
    fn served(&self, more: f64) -> f64 {
        (self.load + more).min(self.site.bandwidth)
    }

    fn spare(&self) -> f64 {
        self.site.bandwidth - self.load
    }

    /// The coldest pieces that must go for `size` to fit, if it can.
    fn displaced_by(&self, size: u64) -> Option<Vec<Piece>> {
        let (mut used, mut coldest) = (self.used, self.pieces.values());
        let mut displaced = Vec::new();
        while used + size > self.site.space {
            let piece = *coldest.next()?;
            used -= piece.size;
            displaced.push(piece);
        }
        Some(displaced)
    }
}

struct Climb<'a> {
    start: &'a Placement,
    placement: Placement,
    /// The sites, and then the paper's virtual one: what is stored nowhere.
    stores: Vec<Store>,
    copies: u64,
}

struct Swap {
    hot: Piece,
    from: usize,
    /// Each with the site that it goes to.
    cold: Vec<(Piece, usize)>,
}

impl<'a> Climb<'a> {
    fn new(problem: &Problem, start: &'a Placement) -> Self {
        let mut shares = problem.shares(start);
        let unstored = problem.holders(start).into_iter().enumerate().filter(|it| it.1.is_empty());
        shares.push(unstored.map(|(object, _)| (object, problem.objects[object].demand)).collect());
        let sites = problem.sites.iter().copied().chain([Site { space: u64::MAX, bandwidth: 0.0 }]);
        let stores = sites.map(|site| Store { site, pieces: BTreeMap::new(), used: 0, load: 0.0 });
        let mut climb =
            Self { start, placement: problem.empty(), stores: stores.collect(), copies: 0 };
        for (store, shares) in shares.into_iter().enumerate() {
            for (object, demand) in shares {
                climb.put(store, Piece { object, size: problem.objects[object].size, demand });
            }
        }
        climb
    }

    fn cost(&self, store: usize, piece: Piece) -> u64 {
        self.start.0.get(store).filter(|had| !had.contains(&piece.object)).map_or(0, |_| piece.size)
    }

    fn holds(&self, store: usize, piece: Piece) -> bool {
        self.placement.0.get(store).is_some_and(|objects| objects.contains(&piece.object))
    }

    fn put(&mut self, number: usize, piece: Piece) {
        self.copies += self.cost(number, piece);
        self.placement.0.get_mut(number).map(|objects| objects.insert(piece.object));
        let store = &mut self.stores[number];
        (store.used, store.load) = (store.used + piece.size, store.load + piece.demand);
        store.pieces.insert(piece.key(), piece);
    }

    fn take(&mut self, number: usize, piece: Piece) {
        self.copies -= self.cost(number, piece);
        self.placement.0.get_mut(number).map(|objects| objects.remove(&piece.object));
        let store = &mut self.stores[number];
        (store.used, store.load) = (store.used - piece.size, store.load - piece.demand);
        store.pieces.remove(&piece.key());
    }

    fn served(&self) -> f64 {
        self.stores.iter().map(|store| store.served(0.0)).sum()
    }

    /// The swap that brings `hot` to the site `to`, if more is served after it.
    fn weigh(&self, hot: Piece, from: usize, to: usize) -> Option<Swap> {
        let (source, target) = (&self.stores[from], &self.stores[to]);
        let displaced = target.displaced_by(hot.size).filter(|_| !self.holds(to, hot))?;
        let (mut room, mut moved, mut gone) = (
            (source.site.space - source.used.min(source.site.space)).saturating_add(hot.size),
            0.0,
            0.0,
        );
        let mut cold = Vec::new();
        for piece in displaced {
            gone += piece.demand;
            // A copy to a site that is still overloaded would serve nobody.
            let is_of_use = source.spare() + hot.demand > moved && piece.demand > 0.0;
            if is_of_use && piece.size <= room && !self.holds(from, piece) {
                (room, moved) = (room - piece.size, moved + piece.demand);
                cold.push((piece, from));
            } else {
                cold.push((piece, self.stores.len() - 1));
            }
        }
        let gain = target.served(hot.demand - gone) - target.served(0.0)
            + (source.served(moved - hot.demand) - source.served(0.0));
        (gain > 1e-9 * hot.demand).then_some(Swap { hot, from, cold })
    }

    /// Makes the swap for the hottest object that gains by going to the site `to`.
    fn step(&mut self, to: usize) -> bool {
        let overloaded = self.stores.iter().enumerate().filter(|(_, store)| store.spare() < 0.0);
        let mut hottest = Vec::from_iter(overloaded.flat_map(|(from, store)| {
            store.pieces.values().rev().take(CANDIDATES).map(move |&piece| (piece, from))
        }));
        hottest.sort_by_key(|(piece, _)| std::cmp::Reverse(piece.key()));
        let swap = hottest.into_iter().find_map(|(hot, from)| self.weigh(hot, from, to));
        let Some(Swap { hot, from, cold }) = swap else { return false };
        self.take(from, hot);
        for (piece, store) in cold {
            self.take(to, piece);
            self.put(store, piece);
        }
        self.put(to, hot);
        true
    }
}

impl Problem {
    /// A placement that serves all but `tolerance` of what DFF's does. It is reached from
    /// `current` by swaps if those copy less than MWPM does.
    pub fn reconfigured(&self, current: &Placement, tolerance: f64) -> Placement {
        let fallback = self.matched(current, &self.dff());
        let (target, most_copies) =
            ((1.0 - tolerance) * self.served(&fallback), self.copies(current, &fallback));
        let (mut climb, mut failures) = (Climb::new(self, current), 0);
        let mut random = Xoshiro256PlusPlus::seed_from_u64(most_copies);
        let sites = Vec::from_iter(0..self.sites.len());
        while climb.served() < target {
            let spare = |&site: &usize| climb.stores[site].spare().max(0.0);
            let Ok(&to) = sites.choose_weighted(&mut random, spare) else { return fallback };
            failures = if climb.step(to) { 0 } else { failures + 1 };
            if climb.copies >= most_copies || failures > TRIES_A_SITE * sites.len() {
                return fallback;
            }
        }
        climb.placement
    }
}
