//! The default. It keeps both partitions, but a segment is worth the reads that are forecast
//! for it, and it is stored only if it beats its victim by a margin.

use super::{Bid, Rule, Split, Subject};
use crate::policy::ssd::popularity::Popularity;

/// The cache stability factor of Carbunar et al. (2013, equation 2). It is under two, so a
/// second viewing displaces a single one, and a single one displaces neither.
const MARGIN: f64 = 1.5;
/// Viewings count as recent by this of the history's half-lives: ten days.
const RECENT: usize = 3;

pub(super) struct Predictive;

fn viewings(now: f64, subject: Subject<'_>) -> f64 {
    subject.title.popularity.history.count(now, RECENT)
}

/// The reads of each of its bytes that scans will make within the horizon.
fn probes(now: f64, subject: Subject<'_>) -> f64 {
    let (Subject { outlook, name, title, segment }, span) = (subject, subject.span());
    if span.start > 0 && span.end < title.version.size.0 {
        return 0.0;
    }
    outlook.probes.reads(now, name, segment.charge) * outlook.forecast.horizon()
}

/// The chance that a viewer who plays it, or the title before, comes to it.
fn expected(now: f64, subject: Subject<'_>) -> f64 {
    subject
        .outlook
        .expected
        .get(&subject.name)
        .map_or(0.0, |it| it.reads(now, subject.outlook.forecast.horizon(), &subject.span()))
}

impl Rule for Predictive {
    fn split(&self) -> Split {
        Split { secondary_percent: 10, porous: true }
    }

    fn utility(&self, now: f64, subject: Subject<'_>) -> f64 {
        let (forecast, title) = (&subject.outlook.forecast, subject.title);
        let band = Popularity::band(subject.span().start, title.version.size.0);
        let viewings = forecast.viewings(now, &title.popularity.history)
            * forecast.depth(now, &title.popularity, band);
        (viewings + expected(now, subject)) * subject.tilt() + probes(now, subject)
    }

    fn drifts(&self) -> bool {
        true
    }

    fn promotes(&self, now: f64, subject: Subject<'_>) -> bool {
        viewings(now, subject) >= 1.5
    }

    fn admits(&self, now: f64, Bid { bidder: (bidder, utility), victim }: Bid<'_>) -> bool {
        victim.is_none_or(|(victim, price)| {
            // Whatever the forecast says, one pass does not displace what was watched twice in
            // the last three days, and a scan does not for about a week.
            let is_spared = match viewings(now, bidder) {
                ..0.5 => viewings(now, victim) > 1.2,
                ..1.25 => viewings(now, victim) > 1.6,
                _ => false,
            };
            !is_spared && utility > MARGIN * price
        })
    }

    fn paces(&self) -> bool {
        true
    }

    fn takes_guesses(&self) -> bool {
        true
    }
}
