//! GreedyDual-Size (Cao and Irani 1997), as Carbunar et al. (2013, section 4) describe it.
//! A request sets a segment's value H to the cost of a fetch over the size of its title, and
//! the least H goes. Every title is as far from the origin as any other, so the cost is one.

use super::{Rule, Subject};

pub(super) struct Gds;

impl Rule for Gds {
    fn utility(&self, _: f64, subject: Subject<'_>) -> f64 {
        subject.segment.worth.into()
    }

    /// The paper lowers every H by each victim's. Raising later ones keeps the same order.
    fn appraise(&self, _: f64, subject: Subject<'_>) -> f32 {
        (subject.outlook.inflation + 1.0 / subject.title.version.size.0 as f64) as f32
    }
}
