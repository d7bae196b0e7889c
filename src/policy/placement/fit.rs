//! Placements from scratch: SOP, SFF and DFF (Guo et al., sections III-B and V-B).

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{Placement, Problem, Site, rank};

impl Problem {
    /// Space oriented placement: the most asked for, into the largest site that has room.
    pub fn sop(&self) -> Placement {
        let (mut placement, mut objects) = (self.empty(), self.by_density());
        objects.sort_by_key(|&object| Reverse(rank(self.objects[object].demand)));
        let mut rooms = Vec::from_iter(self.sites.iter().map(|site| site.space).enumerate());
        rooms.sort_by_key(|&(_, space)| Reverse(space));
        for object in objects {
            let size = self.objects[object].size;
            if let Some((site, room)) = rooms.iter_mut().find(|(_, room)| size <= *room) {
                *room -= size;
                placement.0[*site].insert(object);
            }
        }
        placement
    }

    /// Static first fit: sites are ranked once, by their ratio of bandwidth to space.
    pub fn sff(&self) -> Placement {
        self.first_fit(|site, _| self.sites[site])
    }

    /// Dynamic first fit: they are ranked by what they have left.
    pub fn dff(&self) -> Placement {
        self.first_fit(|_, left| left)
    }

    /// Figure 2. An object that takes the last of a site's bandwidth comes round again with the
    /// rest of its demand, and so gets a replica.
    fn first_fit(&self, judged_by: impl Fn(usize, Site) -> Site) -> Placement {
        let (mut placement, mut left) = (self.empty(), self.sites.clone());
        let mut objects = self.objects.clone();
        let ticket = |object: usize| (rank(self.objects[object].density()), Reverse(object));
        let mut line = BinaryHeap::from_iter(self.by_density().into_iter().map(ticket));
        while let Some((_, Reverse(number))) = line.pop() {
            let object = &mut objects[number];
            let open = (0..left.len())
                .filter(|&site| left[site].bandwidth > 0.0 && object.size <= left[site].space);
            let best = open.min_by_key(|&site| {
                let Site { space, bandwidth } = judged_by(site, left[site]);
                Reverse(rank(bandwidth / space as f64))
            });
            let Some(site) = best else { continue };
            let reserved = object.demand.min(left[site].bandwidth);
            placement.0[site].insert(number);
            left[site].space -= object.size;
            left[site].bandwidth -= reserved;
            object.demand -= reserved;
            if object.demand > 0.0 {
                line.push((rank(object.density()), Reverse(number)));
            }
        }
        placement
    }
}
