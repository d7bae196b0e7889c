//! Gathers reads into rows. A handle's reads that follow on from each other become one row,
//! which is what keeps a trace small.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::text::printable;

/// A handle's rows that may still grow: the kernel's requests arrive out of order, and a player
/// may alternate between two places.
const OPEN_ROWS: usize = 4;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Row {
    pub time: Duration,
    pub handle: u64,
    pub file: Arc<str>,
    pub file_size: u64,
    /// Empty for a close.
    pub bytes: Range<u64>,
}

struct Reading {
    file: Arc<str>,
    /// Indexes of rows, oldest first.
    open: SmallVec<[usize; OPEN_ROWS]>,
}

pub(super) struct Rows {
    /// In order of time. One that was joined to an earlier one is `None`.
    rows: Vec<Option<Row>>,
    handles: FxHashMap<u64, Reading>,
    longest: u64,
}

impl Rows {
    /// A row is replayed in an instant, so a long one would hide how viewers interleave.
    pub fn new(longest: u64) -> Self {
        Self { rows: Vec::new(), handles: FxHashMap::default(), longest }
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn add(
        &mut self,
        time: Duration,
        handle: u64,
        path: &Path,
        file_size: u64,
        bytes: Range<u64>,
    ) {
        if bytes.is_empty() {
            // A handle that never read was never a stream.
            let row = |it: Reading| Some(Row { time, handle, file: it.file, file_size, bytes });
            return self.rows.extend(self.handles.remove(&handle).map(row));
        }
        let Reading { file, open } = self
            .handles
            .entry(handle)
            .or_insert_with(|| Reading { file: printable(path).into(), open: SmallVec::new() });
        let mut latest = self.rows.len();
        self.rows.push(Some(Row { time, handle, file: Arc::clone(file), file_size, bytes }));
        let span =
            |rows: &[Option<Row>], at: usize| rows[at].as_ref().expect("an open row").bytes.clone();
        // Twice, since a late request may fill the hole between two rows.
        for _ in 0..2 {
            let new = span(&self.rows, latest);
            let joined = open.iter().enumerate().rev().find_map(|(slot, &at)| {
                let old = span(&self.rows, at);
                let both = old.start.min(new.start)..old.end.max(new.end);
                let touches = old.end == new.start || new.end == old.start;
                // Rows part at fixed offsets, so that the end of a batch shifts none after it.
                let is_parting = old.start.max(new.start).is_multiple_of(self.longest);
                (touches && !is_parting && both.end - both.start <= self.longest)
                    .then_some((slot, both))
            });
            let Some((slot, both)) = joined else { break };
            let other = open.remove(slot);
            self.rows[other.max(latest)] = None;
            latest = other.min(latest);
            self.rows[latest].iter_mut().for_each(|row| row.bytes = both.clone());
        }
        self.rows.pop_if(|row| row.is_none());
        if open.len() == OPEN_ROWS {
            open.remove(0);
        }
        open.push(latest);
    }

    pub fn take(&mut self) -> impl Iterator<Item = Row> + use<> {
        self.handles.values_mut().for_each(|reading| reading.open.clear());
        std::mem::take(&mut self.rows).into_iter().flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(reads: &[(u64, u64, u64)]) -> Vec<(u64, u64, u64)> {
        let mut rows = Rows::new(8);
        for &(handle, start, end) in reads {
            rows.add(Duration::ZERO, handle, Path::new("film"), 100, start..end);
        }
        rows.take().map(|row| (row.handle, row.bytes.start, row.bytes.end)).collect()
    }

    #[test]
    fn reads_out_of_order_and_between_others_join() {
        let reads = [(1, 0, 1), (1, 2, 3), (2, 3, 4), (1, 1, 2), (1, 4, 5), (1, 3, 4), (2, 4, 5)];
        assert_eq!(rows(&reads), [(1, 0, 5), (2, 3, 5)]);
    }

    #[test]
    fn repeats_long_runs_and_closes_stay_apart() {
        let reads = [(1, 0, 4), (1, 0, 4), (1, 4, 8), (1, 8, 9), (1, 0, 0), (2, 0, 0)];
        assert_eq!(rows(&reads), [(1, 0, 4), (1, 0, 8), (1, 8, 9), (1, 0, 0)]);
    }

    #[test]
    fn rows_part_at_the_same_offsets_wherever_the_first_begins() {
        let reads = [(1, 4, 6), (1, 6, 8), (2, 0, 2), (1, 8, 10), (1, 10, 12)];
        assert_eq!(rows(&reads), [(1, 4, 8), (2, 0, 2), (1, 8, 12)]);
    }
}
