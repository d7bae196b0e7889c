//! MWPM (Guo et al., section IV-A): each site takes that part of a new placement which it
//! mostly has already.

use pathfinding::kuhn_munkres::kuhn_munkres_min;
use pathfinding::matrix::Matrix;

use super::{Placement, Problem};

impl Problem {
    /// `wanted`, with its sites in the order that needs the fewest bytes copied to `current`.
    pub fn matched(&self, current: &Placement, wanted: &Placement) -> Placement {
        let (count, holders) = (self.sites.len(), self.holders(current));
        // Leaving the order as it is costs less than one such edge.
        let forbidden = self.copies(&self.empty(), wanted) as i64 + 1;
        let mut weights = Matrix::new(count, count, 0);
        for (part, shares) in self.shares(wanted).into_iter().enumerate() {
            let size = self.size_of(&wanted.0[part]);
            let load = shares.iter().map(|it| it.1).sum::<f64>().min(self.sites[part].bandwidth);
            for (number, site) in self.sites.iter().enumerate() {
                let fits = number == part || size <= site.space && load <= site.bandwidth;
                weights[(number, part)] = size as i64 + if fits { 0 } else { forbidden };
            }
            for &object in &wanted.0[part] {
                for &site in &holders[object] {
                    weights[(site, part)] -= self.objects[object].size as i64;
                }
            }
        }
        let (_, parts) = kuhn_munkres_min(&weights);
        Placement(parts.into_iter().map(|part| wanted.0[part].clone()).collect())
    }
}
