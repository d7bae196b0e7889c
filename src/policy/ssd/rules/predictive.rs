//! The default. It keeps both partitions, but a segment is worth the viewings that its part
//! of its title has had lately, and it is stored only if it beats its victim by a margin.

use super::{Bid, Rank, Rule, Split, Subject};
use crate::policy::ssd::popularity::Popularity;

/// The cache stability factor of the network-aware caching paper (equation 2). It is under
/// two, so a second viewing displaces a single one, and a single one displaces neither.
const MARGIN: f64 = 1.5;
/// Once writes draw on the budget, even free space is worth this many viewings.
const LEAST_PRICE: f64 = 0.5;
/// More than one viewing.
const PROMOTION: f64 = 1.5;
/// A title's end is worth 2^-this of its start, so a title shrinks from its end and what
/// is left of it stays one run.
const TILT: f64 = 0.01;

pub(super) struct Predictive;

/// The segment's band, and how far into its title it lies.
fn place(Subject { layout, title, segment }: Subject<'_>) -> (usize, f64) {
    let (start, size) = (layout.span(segment.id, title.version.size).start, title.version.size.0);
    (Popularity::band(start, size), start as f64 / size as f64)
}

impl Rule for Predictive {
    fn split(&self) -> Split {
        Split { secondary_percent: 10, porous: true }
    }

    fn utility(&self, now: f64, subject: Subject<'_>) -> f64 {
        let (band, depth) = place(subject);
        subject.title.popularity.viewings(now, band) * (-TILT * depth).exp2()
    }

    fn rank(&self, subject: Subject<'_>) -> Rank {
        let (band, depth) = place(subject);
        match subject.title.popularity.standing(band) {
            // What was only probed is worth nothing, and goes oldest first.
            f64::NEG_INFINITY => Rank::new(0, subject.segment.read_at),
            standing => Rank::new(1, standing - TILT * depth),
        }
    }

    fn promotes(&self, now: f64, subject: Subject<'_>) -> bool {
        self.utility(now, subject) >= PROMOTION
    }

    fn admits(&self, bid: Bid) -> bool {
        let price = match (bid.victim, bid.budget_left) {
            (None, None) => return true,
            (Some(victim), None) => victim,
            (victim, Some(_)) => victim.unwrap_or(0.0).max(LEAST_PRICE),
        };
        // The bar rises as the budget runs out, so the morning cannot spend the evening's
        // share. A segment that has begun is finished at the old bar: a hole wakes a disk.
        let left = bid.budget_left.filter(|_| !bid.begun).unwrap_or(1.0);
        bid.utility * left.sqrt() > MARGIN * price
    }
}
