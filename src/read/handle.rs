//! What the read path knows of one handle.

use std::ops::Range;
use std::sync::Arc;

use super::meter::Meter;
use super::source::Source;
use crate::origin::Caller;
use crate::policy::anticipate::WakeZone;
use crate::policy::predict::Trickle;
use crate::policy::scan::Ends;
use crate::policy::{Moment, ReadPace};

pub(super) struct OpenHandle {
    pub source: Arc<Source>,
    /// Whether its last read came from the SSD without a wait.
    pub reads_ssd_at_once: bool,
    /// It was opened [`Fresh`](crate::Caching::Fresh). Its first read shows that this has been done.
    pub drops_cache_above: bool,
    pub pace: ReadPace,
    pub trickle: Trickle,
    pub meter: Meter,
    pub ends: Ends,
    pub opener: Option<Caller>,
    pub wake_zone: WakeZone,
    /// When a read of it last ran out of time.
    pub timed_out: Option<Moment>,
    /// Rises with each seek that the policies see, and halves when it plays on.
    hops: u8,
    /// The reads since the last that they saw.
    unseen: u8,
    last_end: u64,
}

impl OpenHandle {
    /// More seeks in a row than a stream has runs.
    const HOPPING: u8 = 12;
    const MOST_UNSEEN: u8 = 15;

    pub fn new(source: Arc<Source>, wake_zone: WakeZone, drops_cache_above: bool) -> Self {
        let (trickle, meter, ends, opener) = Default::default();
        let (reads_ssd_at_once, pace, timed_out, hops, unseen, last_end) = Default::default();
        Self {
            source,
            reads_ssd_at_once,
            drops_cache_above,
            pace,
            trickle,
            meter,
            ends,
            opener,
            wake_zone,
            timed_out,
            hops,
            unseen,
            last_end,
        }
    }

    pub fn seen(&mut self, sequential: bool) {
        // One hop in many lands near an earlier one by chance.
        self.hops = if sequential {
            self.hops / 2
        } else {
            self.hops.saturating_add(1).min(4 * Self::HOPPING)
        };
        self.unseen = 0;
    }

    pub fn may_go_unseen(&mut self, bytes: &Range<u64>) -> bool {
        self.unseen = self.unseen.saturating_add(1);
        let plays_on = std::mem::replace(&mut self.last_end, bytes.end) == bytes.start;
        !plays_on && self.hops >= Self::HOPPING && self.unseen <= Self::MOST_UNSEEN
    }
}
