//! How much of a file or a folder is cached, and why the rest is not.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use super::types::Coverage;
use crate::fs::{Names, Trust, Walker};
use crate::policy::disks::{joined, length};
use crate::policy::ssd::CacheKey;
use crate::preload::Cause;
use crate::read::Pipeline;
use crate::text::printable;
use crate::threads::Workers;

/// A folder's count ends here, whatever the origin does.
const PATIENCE: Duration = Duration::from_secs(4);
const MOST_RUNS: usize = 256;
const MOST_TITLES: usize = 64;

fn outline(runs: Vec<Range<u64>>, size: u64) -> Vec<[u64; 2]> {
    let gap = if runs.len() > MOST_RUNS { size / MOST_RUNS as u64 } else { 0 };
    joined(runs, gap).into_iter().map(|run| [run.start, run.end]).collect()
}

pub(crate) struct Surveyor {
    pub pipeline: Arc<Pipeline>,
    pub names: Arc<Names>,
    pub walker: Arc<Walker>,
    pub chores: Workers,
}

impl Surveyor {
    pub fn coverage(self: &Arc<Self>, path: &Path) -> Coverage {
        let incomplete = Some("the rest was not listed in time; ask again".into());
        let sum = Arc::new(Mutex::new(Coverage {
            path: printable(path),
            incomplete,
            ..Coverage::default()
        }));
        let (deadline, (done, is_done)) =
            (Instant::now() + PATIENCE, crossbeam::channel::bounded::<()>(0));
        let (path, so_far) = (path.to_owned(), Arc::clone(&sum));
        self.chores.run_with(self, move |this| {
            let mut linked = FxHashSet::default();
            let walked = this.walker.walk(&path, Trust::Cache, &mut |path, file| {
                if file.links <= 1 || linked.insert(file.id) {
                    let cache_key = this.names.cache_key_at(path, file);
                    let is_written = this.names.is_written(path, file);
                    this.cover(&mut so_far.lock(), &cache_key, is_written);
                }
                (Instant::now() < deadline).then_some(()).ok_or(Cause::Cancelled)
            });
            if !matches!(walked, Err(Cause::Cancelled)) {
                so_far.lock().incomplete = walked.err().map(|cause| cause.to_string());
            }
            drop(done);
        });
        let _ = is_done.recv_deadline(deadline);
        sum.lock().clone()
    }

    pub fn titles(&self) -> Vec<Coverage> {
        let (readers, mut seen) = (&self.pipeline.readers, FxHashSet::default());
        let reading = readers.reading().into_iter();
        let mut titles =
            Vec::from_iter(reading.map(|it| (self.names.path_of(&it.source), it.source.cache_key)));
        titles.sort_by(|a, b| a.0.cmp(&b.0));
        titles.extend(readers.played().into_iter().map(|(path, (_, cache_key))| (path, cache_key)));
        titles.retain(|(path, _)| seen.insert(path.clone()));
        Vec::from_iter(titles.into_iter().take(MOST_TITLES).map(|(path, cache_key)| {
            let mut coverage = Coverage { path: printable(path), ..Coverage::default() };
            self.cover(&mut coverage, &cache_key, false);
            coverage
        }))
    }

    /// Adds one file.
    fn cover(&self, sum: &mut Coverage, cache_key: &CacheKey, is_written: bool) {
        let (size, ssd) = (cache_key.version.size.0, &self.pipeline.cache.ssd);
        let in_ram = self.pipeline.cache.ram_runs(cache_key);
        let (on_ssd, pin) = (ssd.stored_runs(cache_key), ssd.pin_of(cache_key));
        sum.files += 1;
        sum.size_bytes += size;
        sum.ram_bytes += length(&in_ram);
        sum.ssd_bytes += length(&on_ssd);
        sum.cached_bytes += length(&joined([&in_ram[..], &on_ssd].concat(), 0));
        sum.pinned_bytes += pin.map_or(0, |pin| length(&pin.ranges(size)));
        if let missing @ 1.. = size - length(&on_ssd) {
            let is_in_the_way = is_written && !ssd.is_empty();
            let why = if is_in_the_way { "being_written" } else { ssd.why_missing(cache_key) };
            *sum.missing_bytes.entry(why.into()).or_default() += missing;
        }
        let runs = [in_ram, on_ssd]
            .map(|runs| if sum.files == 1 { outline(runs, size) } else { Vec::new() });
        [sum.ram_ranges, sum.ssd_ranges] = runs;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_are_exact_until_there_are_too_many() {
        assert_eq!(outline(vec![7..9, 0..4, 2..3, 4..5], 9), [[0, 5], [7, 9]]);
        let scattered = (0..5000).map(|n| 2 * n..2 * n + 1).chain(std::iter::once(90_000..90_001));
        assert_eq!(outline(scattered.collect(), 100_000), [[0, 9999], [90_000, 90_001]]);
    }
}
