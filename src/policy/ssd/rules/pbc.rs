//! Prediction-based caching (Carbunar et al. 2013, sections 5.1 and 5.2). A penalty is size
//! times popularity, so byte for byte equation 2 compares popularities.

use super::{Bid, Rule, Subject};
use crate::policy::ssd::history::{EPOCH, epoch_at};

pub(super) struct Pbc;

impl Rule for Pbc {
    /// The requests of this epoch so far, and those predicted for it, weighed by a linear β.
    fn utility(&self, now: f64, subject: Subject<'_>) -> f64 {
        let (history, epoch) = (&subject.title.popularity.history, epoch_at(now));
        let predicted = history.expected_in(epoch);
        let beta = now / EPOCH - f64::from(epoch);
        (f64::from(history.viewings_in(epoch)) * beta + predicted * (1.0 - beta)) * subject.tilt()
    }

    fn drifts(&self) -> bool {
        true
    }

    fn admits(&self, _: f64, Bid { bidder: (subject, utility), victim }: Bid<'_>) -> bool {
        victim.is_none_or(|(_, least)| subject.outlook.stability * least < utility)
    }
}
