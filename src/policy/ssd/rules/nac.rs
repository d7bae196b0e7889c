//! Network-aware caching (Carbunar et al. 2013, sections 6 to 8): a penalty is the requests that
//! are predicted, times the predicted cost of a fetch.

use std::ops::Range;

use super::{Bid, Rule, Subject};
use crate::policy::network::Tag;
use crate::policy::ssd::history::{EPOCH, EPOCHS_A_DAY, History, epoch_at};
use crate::policy::ssd::popularity::Popularity;

/// Equation 3 divides by zero for a new title. So every title is expected to have this many
/// viewings an epoch more than its history says ...
const UNHEARD_OF: f64 = 0.02;
/// ... and this many are added to both sides of its accuracy, which a single viewing would
/// otherwise swing without bound.
const PRIOR: f64 = 4.0;

/// What fetching some bytes of a title from the cheapest other site is predicted to cost.
pub(crate) trait FetchCosts: Send + Sync {
    /// In any one unit.
    fn of(&self, tag: Tag, bytes: &Range<u64>) -> f64;
}

/// The viewings that equation 3 predicts for an epoch from now. The accuracy is that of the last
/// day, and not of the time since midnight, so it needs no warm-up.
pub(in crate::policy::ssd) fn viewings(now: f64, history: &History) -> f64 {
    let (epoch, part) = (epoch_at(now), (now / EPOCH).fract());
    let expected = |number| history.expected_in(number) + UNHEARD_OF;
    let past = epoch.saturating_sub(EPOCHS_A_DAY - 1)..epoch;
    let seen: u32 = (past.start..=epoch).map(|number| history.viewings_in(number)).sum();
    let foreseen = past.map(expected).sum::<f64>() + part * expected(epoch);
    let ahead = (1.0 - part) * expected(epoch) + part * expected(epoch + 1);
    ahead * (f64::from(seen) + PRIOR) / (foreseen + PRIOR)
}

#[derive(PartialEq)]
pub(super) enum Nac {
    /// Every segment is worth what its title is.
    Titles,
    /// NAC-Seg. A segment is worth the viewers who get as far, at its own cost.
    Segments,
    /// SPA. While a coordinator places titles, a viewer displaces nothing.
    Placed,
}

impl Rule for Nac {
    fn utility(&self, now: f64, subject: Subject<'_>) -> f64 {
        let (Subject { outlook, name, title, .. }, span) = (subject, subject.span());
        let (popularity, size) = (&title.popularity, title.version.size.0);
        let (bytes, reach) = if *self == Self::Segments {
            let reached = popularity.reach[Popularity::band(span.start, size)];
            (span, f64::from(reached / popularity.most_reach().max(f32::MIN_POSITIVE)))
        } else {
            (0..size, 1.0)
        };
        let tag = Tag { name, stamp: title.version.stamp };
        let cost = outlook.fetch_costs.as_ref().map_or(1.0, |costs| costs.of(tag, &bytes));
        viewings(now, &popularity.history) * reach * cost * subject.tilt()
    }

    fn drifts(&self) -> bool {
        true
    }

    fn admits(&self, _: f64, Bid { bidder: (subject, utility), victim }: Bid<'_>) -> bool {
        let is_static = self.is_placed() && subject.outlook.has_coordinator;
        victim.is_none_or(|(_, least)| !is_static && least < utility)
    }

    fn paces(&self) -> bool {
        true
    }

    fn is_placed(&self) -> bool {
        *self == Self::Placed
    }
}
