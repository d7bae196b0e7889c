//! Prediction-based caching (Carbunar et al. 2013, sections 5.1 and 5.2). A penalty is size
//! times popularity, so byte for byte equation 2 compares popularities.

use super::{Bid, Rule, Subject};
use crate::policy::ssd::history::{EPOCH, EPOCHS_A_DAY, epoch_at};

/// The weights of equation 1, from yesterday back. The paper gives them only as a picture,
/// and says that they favour yesterday and the same weekday.
const DAY_WEIGHTS: [f64; 7] = [0.3, 0.1, 0.075, 0.075, 0.075, 0.075, 0.3];

pub(super) struct Pbc;

impl Rule for Pbc {
    /// The requests of this epoch so far, and those predicted for it, weighed by a linear β.
    fn utility(&self, now: f64, subject: Subject<'_>) -> f64 {
        let (history, epoch) = (&subject.title.popularity.history, epoch_at(now));
        let on_day = |(days, weight): (u32, f64)| {
            Some(weight * f64::from(history.viewings_in(epoch.checked_sub(days * EPOCHS_A_DAY)?)))
        };
        let predicted: f64 = (1..).zip(DAY_WEIGHTS).filter_map(on_day).sum();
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
