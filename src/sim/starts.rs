//! Counts the viewings that begin, and those that begin without the origin.

use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::policy::{Moment, Reader};
use crate::units::MIB;

/// A viewing starts with this much, or with three quarters of a smaller file. A probe reads less.
const START_BYTES: u64 = 8 * MIB;
/// A stream starts anew after the first of these silences if it goes elsewhere, and after the second
/// in any case.
const SILENCES: [Duration; 2] = [Duration::from_secs(60), Duration::from_secs(1800)];

struct Viewing {
    read: u64,
    has_missed: bool,
    end: u64,
    at: Moment,
}

#[derive(Default)]
pub(super) struct Starts {
    pub all: u64,
    pub from_cache: u64,
    viewings: FxHashMap<Reader, Viewing>,
    /// How many were left when those that had ended were last dropped.
    kept: usize,
}

impl Starts {
    pub fn read(
        &mut self,
        now: Moment,
        reader: Reader,
        (bytes, size): (&Range<u64>, u64),
        is_hit: bool,
    ) {
        if self.viewings.len() > 2 * self.kept + 1024 {
            self.viewings.retain(|_, it| now.since(it.at) <= SILENCES[1]);
            self.kept = self.viewings.len();
        }
        let new = || Viewing { read: 0, has_missed: false, end: bytes.start, at: now };
        let viewing = self.viewings.entry(reader).or_insert_with(new);
        if now.since(viewing.at) > SILENCES[usize::from(viewing.end == bytes.start)] {
            *viewing = new();
        }
        let (before, enough) = (viewing.read, START_BYTES.min(size - size / 4));
        (viewing.read, viewing.end, viewing.at) =
            (before + bytes.end - bytes.start, bytes.end, now);
        viewing.has_missed |= !is_hit;
        if before < enough && viewing.read >= enough {
            self.all += 1;
            self.from_cache += u64::from(!viewing.has_missed);
        }
    }

    pub fn close(&mut self, reader: Reader) {
        self.viewings.remove(&reader);
    }
}
