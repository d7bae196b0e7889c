//! SSD policies: what a segment is worth, what is stored, and what moves between partitions.
//!
//! A new policy is one file and one line of [`RULES`].

mod gds;
mod lfu;
mod lru;
pub(super) mod nac;
mod pbc;
mod predictive;
mod utility;

use rustc_hash::FxHashMap;

use super::expectations::Expectation;
use super::forecast::Forecast;
use super::probes::Probes;
use super::records::{Layout, Name, Segment, TitleRecord};

/// What a policy may know beyond the segment that it judges.
pub struct Outlook {
    pub(super) layout: Layout,
    pub(super) forecast: Forecast,
    pub(super) probes: Probes,
    pub(super) expected: FxHashMap<Name, Expectation>,
    /// The greatest utility that has been evicted to make room.
    pub(super) inflation: f64,
    /// PBC's cache stability factor.
    pub(super) stability: f64,
    /// Without them, every title is as far away as any other.
    pub(super) fetch_costs: Option<std::sync::Arc<dyn nac::FetchCosts>>,
    pub(super) has_coordinator: bool,
}

/// A segment in its setting.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub(super) outlook: &'a Outlook,
    pub(super) name: Name,
    pub(super) title: &'a TitleRecord,
    pub(super) segment: &'a Segment,
}

impl Subject<'_> {
    fn span(self) -> std::ops::Range<u64> {
        self.outlook.layout.span(self.segment.id, self.title.version.size)
    }

    /// A factor a little under one that falls with its depth, so that a title shrinks from its
    /// end and what is left of it stays one run.
    fn tilt(self) -> f64 {
        1.0 - 0.01 * self.span().start as f64 / self.title.version.size.0 as f64
    }
}

/// A segment's place in line. It depends on the segment's record alone.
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

    /// By a value of zero or more, and among equals by the last read.
    fn then_oldest(value: f32, segment: &Segment) -> Self {
        // To about a minute, or every read would move it.
        let read = (segment.read_at / 64.0) as u32;
        Self { class: 0, key: i64::from(value.to_bits()) << 32 | i64::from(read) }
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
#[derive(Clone, Copy)]
pub struct Bid<'a> {
    /// The page's segment and its utility.
    pub(super) bidder: (Subject<'a>, f64),
    /// The segment that would go and its utility, or `None` if there is free space.
    pub(super) victim: Option<(Subject<'a>, f64)>,
}

/// One SSD policy. Times are in seconds.
pub trait Rule: Send + Sync {
    /// The segment with the least goes first.
    fn utility(&self, now: f64, subject: Subject<'_>) -> f64;

    /// How the cache is divided.
    fn split(&self) -> Split {
        Split { secondary_percent: 0, porous: true }
    }
    /// What to note as a segment's `worth`, when it is stored or requested.
    fn appraise(&self, now: f64, subject: Subject<'_>) -> f32 {
        self.utility(now, subject) as f32
    }
    /// Whether worth changes with a title's viewings and with time, and so is noted afresh at
    /// each viewing and in turn. Between turns the line is a little out of order.
    fn drifts(&self) -> bool {
        false
    }
    /// Its place in line. See [`Rule::floor`].
    fn rank(&self, segment: &Segment) -> Rank {
        Rank::then_oldest(segment.worth, segment)
    }
    /// No segment from this one on in its class is taken to have a lower utility than this.
    fn floor(&self, _now: f64, _subject: Subject<'_>) -> f64 {
        f64::INFINITY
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
    fn admits(&self, _now: f64, _bid: Bid<'_>) -> bool {
        true
    }
    /// Whether utilities are expected viewings, by which the budget is then shared out.
    fn paces(&self) -> bool {
        false
    }
    /// Whether utilities count what viewers are expected to play next.
    fn takes_guesses(&self) -> bool {
        false
    }
    /// Whether a cluster's coordinator says what it stores.
    fn is_placed(&self) -> bool {
        false
    }
}

/// Every policy, by the name that `--ssd-policy` takes.
pub const RULES: &[(&str, &dyn Rule)] = &[
    ("predictive", &predictive::Predictive),
    ("utility", &utility::Utility),
    ("lru", &lru::Lru),
    ("pbc", &pbc::Pbc),
    ("lfu", &lfu::Lfu),
    ("gds", &gds::Gds),
    ("nac", &nac::Nac::Titles),
    ("nac-seg", &nac::Nac::Segments),
    ("spa", &nac::Nac::Placed),
];
