//! The two-partition scheme of Agrawal, Venkatesh and Medhi (section III-C), as published.
//! Where the paper drops a request because every segment is in play, it is streamed.

use super::{Rank, Rule, Split, Subject};
use crate::policy::ssd::records::{Partition, Segment};
use crate::units::MIB;

const THRESHOLD: f64 = 0.45;
/// The paper's β is 10 and has no unit. It is taken as minutes.
const BETA: f64 = 10.0 * 60.0;
/// A file does not tell its bit rate, so a segment's playback time assumes 8 Mbit/s.
const BYTES_A_SECOND: f64 = MIB as f64;
/// Classes to each doubling of the two factors that set how a utility fades.
const STEPS: f64 = 4.0;

pub(super) struct Utility;

/// Chunks played, over chunks in the segment times requests: the factor of equations 1 and 3.
fn share_played(segment: &Segment) -> f64 {
    f64::from(segment.played) / f64::from(segment.requests.max(1))
}

/// The paper's 1/λ: the mean time between requests.
fn interarrival(segment: &Segment) -> f64 {
    let span = segment.read_at - segment.admitted_at;
    (span / f64::from(segment.requests.max(2) - 1)).max(1e-3)
}

fn utility(now: f64, segment: &Segment, share: f64, interarrival: f64) -> f64 {
    let since = (now - segment.read_at).max(0.0);
    match segment.partition {
        // Equations 1 and 2.
        Partition::Primary => share / (1.0 + since / BETA),
        // Equations 3 and 4.
        Partition::Secondary | Partition::Pinned => {
            share * interarrival / interarrival.max(since).max(f64::MIN_POSITIVE)
        }
    }
}

/// A factor's class, and the least value in that class.
fn step(factor: f64) -> (u8, f64) {
    match (factor.log2() * STEPS + 128.0) as u8 {
        0 => (0, 0.0),
        class => (class, ((f64::from(class) - 128.0) / STEPS).exp2()),
    }
}

impl Rule for Utility {
    fn split(&self) -> Split {
        Split { secondary_percent: 10, porous: false }
    }

    fn utility(&self, now: f64, Subject { segment, .. }: Subject<'_>) -> f64 {
        utility(now, segment, share_played(segment), interarrival(segment))
    }

    fn rank(&self, segment: &Segment) -> Rank {
        let pace = if segment.partition == Partition::Secondary {
            step(interarrival(segment)).0
        } else {
            0
        };
        Rank::new(u16::from_be_bytes([step(share_played(segment)).0, pace]), segment.read_at)
    }

    fn floor(&self, now: f64, Subject { segment, .. }: Subject<'_>) -> f64 {
        utility(now, segment, step(share_played(segment)).1, step(interarrival(segment)).1)
    }

    fn promotes(&self, now: f64, subject: Subject<'_>) -> bool {
        self.utility(now, subject) > THRESHOLD
    }

    /// The minimum stay: the segment's playback time, or that of the request that brought it.
    fn must_stay(&self, now: f64, subject: Subject<'_>, playing_since: Option<f64>) -> bool {
        let (segment, span) = (subject.segment, subject.span());
        let playback = (span.end - span.start) as f64 / BYTES_A_SECOND;
        segment.partition == Partition::Primary
            && (now - segment.admitted_at < playback
                || playing_since.is_some_and(|since| since <= segment.admitted_at))
    }
}
