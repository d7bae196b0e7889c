//! SSD policies: what a segment is worth, what is stored, and what moves between partitions.
//!
//! A new policy is one file and one line of [`RULES`].

mod lru;
mod predictive;
mod utility;

use super::records::{Layout, Segment, TitleRecord};

/// A segment in its setting.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub(super) layout: Layout,
    pub(super) title: &'a TitleRecord,
    pub(super) segment: &'a Segment,
}

/// A segment's place in line. It may not depend on the time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// Segments whose utilities change alike.
    pub(super) class: u16,
    pub(super) key: i64,
}

impl Rank {
    fn new(class: u16, key: f64) -> Self {
        // The bits of a float, turned so that they sort as the float does.
        let bits = key.to_bits() as i64;
        Self { class, key: bits ^ (bits >> 63 & i64::MAX) }
    }
}

/// How the cache is divided.
#[derive(Clone, Copy, Debug)]
pub struct Split {
    pub(super) secondary_percent: u64,
    /// The primary partition uses what the secondary does not, and takes in its overflow.
    pub(super) porous: bool,
}

/// The case for storing a page.
#[derive(Clone, Copy, Debug)]
pub struct Bid {
    pub(super) utility: f64,
    /// The utility of the segment that would go, or `None` if there is free space.
    pub(super) victim: Option<f64>,
    /// The part of the day's budget that is left, or `None` while writes cost nothing.
    pub(super) budget_left: Option<f64>,
    /// Whether some of its segment is stored already.
    pub(super) begun: bool,
}

/// One SSD policy. Times are in seconds.
pub trait Rule: Send + Sync {
    /// How the cache is divided.
    fn split(&self) -> Split;
    /// The segment with the least goes first.
    fn utility(&self, now: f64, subject: Subject<'_>) -> f64;
    /// Its place in line. See [`Rule::floor`].
    fn rank(&self, subject: Subject<'_>) -> Rank;

    /// No segment from this one on in its class has a lower utility than this.
    fn floor(&self, now: f64, subject: Subject<'_>) -> f64 {
        self.utility(now, subject)
    }
    /// Whether a primary segment that is requested now moves to the secondary partition.
    fn promotes(&self, _now: f64, _subject: Subject<'_>) -> bool {
        false
    }
    /// Whether it may not go yet. Its title has been playing since `playing_since`.
    fn must_stay(&self, _now: f64, _subject: Subject<'_>, _playing_since: Option<f64>) -> bool {
        false
    }
    /// Store, or stream.
    fn admits(&self, _bid: Bid) -> bool {
        true
    }
}

/// Every policy, by the name that `--ssd-policy` takes.
pub const RULES: &[(&str, &dyn Rule)] =
    &[("predictive", &predictive::Predictive), ("utility", &utility::Utility), ("lru", &lru::Lru)];
