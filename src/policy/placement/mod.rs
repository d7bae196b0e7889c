//! Which site holds which object, under space and bandwidth (Guo, Ge, Urgaonkar, Shenoy and
//! Towsley, *Dynamic Cache Reconfiguration Strategies for a Cluster-Based Streaming Proxy*).
//!
//! A site is an SSD of one machine, or a machine of a cluster. Objects and sites go by their
//! places in a [`Problem`].

mod fit;
mod matching;
mod spa;
mod swapping;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

/// The paper's δ: the share of DFF's bandwidth that is given up to save copies.
pub const TOLERANCE: f64 = 0.02;

/// A segment or a title.
#[derive(Clone, Copy, Debug)]
pub struct Object {
    /// In bytes, and more than none.
    pub size: u64,
    /// In bytes a second.
    pub demand: f64,
}

impl Object {
    fn density(self) -> f64 {
        self.demand / self.size as f64
    }
}

/// What can hold objects and serve them.
#[derive(Clone, Copy, Debug)]
pub struct Site {
    /// In bytes.
    pub space: u64,
    /// In bytes a second.
    pub bandwidth: f64,
}

/// The objects of each site.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement(pub Vec<BTreeSet<usize>>);

/// An optimal cache placement problem (equations 1 to 4).
#[derive(Clone, Debug, Default)]
pub struct Problem {
    /// What is asked for.
    pub objects: Vec<Object>,
    /// Where it can go.
    pub sites: Vec<Site>,
}

/// For each site, its objects and the part of their demand that falls to it.
type Shares = Vec<Vec<(usize, f64)>>;

/// Orders numbers of zero or more.
fn rank(value: f64) -> u64 {
    value.max(0.0).to_bits()
}

impl Problem {
    /// Nothing anywhere.
    pub fn empty(&self) -> Placement {
        Placement(vec![BTreeSet::new(); self.sites.len()])
    }

    fn size_of<'a>(&self, objects: impl IntoIterator<Item = &'a usize>) -> u64 {
        objects.into_iter().map(|&object| self.objects[object].size).sum()
    }

    /// The sites of each object.
    fn holders(&self, placement: &Placement) -> Vec<Vec<usize>> {
        let mut holders = vec![Vec::new(); self.objects.len()];
        for (site, objects) in placement.0.iter().enumerate() {
            objects.iter().for_each(|&object| holders[object].push(site));
        }
        holders
    }

    /// Those that are asked for at all, densest first.
    fn by_density(&self) -> Vec<usize> {
        let mut order =
            Vec::from_iter((0..self.objects.len()).filter(|&it| self.objects[it].demand > 0.0));
        order.sort_by_key(|&object| std::cmp::Reverse(rank(self.objects[object].density())));
        order
    }

    /// Splits each object's demand among its copies, the idlest site first. What none has room
    /// for overloads the first. Objects with the least choice go first, which is not always best.
    fn shares(&self, placement: &Placement) -> Shares {
        let mut holders = Vec::from_iter(self.holders(placement).into_iter().enumerate());
        holders.sort_by_key(|(object, sites)| (sites.len(), rank(self.objects[*object].demand)));
        let mut spare = Vec::from_iter(self.sites.iter().map(|site| site.bandwidth));
        let mut shares = vec![Vec::new(); self.sites.len()];
        for (object, mut sites) in holders {
            sites.sort_by(|&a, &b| spare[b].total_cmp(&spare[a]));
            let mut rest = self.objects[object].demand;
            let mut excess = rest - sites.iter().map(|&site| spare[site].max(0.0)).sum::<f64>();
            for site in sites {
                let share =
                    rest.min(spare[site].max(0.0) + std::mem::take(&mut excess).max(0.0)).max(0.0);
                (rest, spare[site]) = (rest - share, spare[site] - share);
                shares[site].push((object, share));
            }
        }
        shares
    }

    /// The bytes a second that the sites serve (equation 1).
    pub fn served(&self, placement: &Placement) -> f64 {
        let load = |shares: Vec<(usize, f64)>| shares.iter().map(|it| it.1).sum::<f64>();
        let loads = self.shares(placement).into_iter().map(load);
        loads.zip(&self.sites).map(|(load, site)| load.min(site.bandwidth)).sum()
    }

    /// The bytes to copy to get from one placement to the other. Deleting is free.
    pub fn copies(&self, from: &Placement, to: &Placement) -> u64 {
        to.0.iter().zip(&from.0).map(|(new, old)| self.size_of(new.difference(old))).sum()
    }

    /// No placement serves more. Any group of sites serves at most the densest bytes that fit in
    /// their joint space, and the others at most their bandwidth.
    pub fn upper_bound(&self) -> f64 {
        let (order, mut sites) = (self.by_density(), self.sites.clone());
        sites.sort_by_key(|site| rank(site.space as f64 / site.bandwidth));
        let bound = |count: usize| {
            let mut space: u64 = sites[..count].iter().map(|site| site.space).sum();
            let densest = order.iter().map(|&object| {
                let part = self.objects[object].size.min(space);
                space -= part;
                part as f64 * self.objects[object].density()
            });
            densest.chain(sites[count..].iter().map(|site| site.bandwidth)).sum()
        };
        (0..=sites.len()).map(bound).fold(f64::INFINITY, f64::min)
    }
}
