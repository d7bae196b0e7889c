//! How much of a file or a folder is cached, and why the rest is not.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use super::query::Trust;
use super::upkeep::Cause;
use super::{Engine, Shared};
use crate::catalog::title_of;
use crate::policy::disks::{joined, length};
use crate::policy::ssd::CacheKey;
use crate::status::Coverage;
use crate::text::printable;

/// A folder's count ends here, whatever the origin does.
const PATIENCE: Duration = Duration::from_secs(4);
const MOST_RUNS: usize = 256;
const MOST_TITLES: usize = 64;

fn outline(runs: Vec<Range<u64>>, size: u64) -> Vec<[u64; 2]> {
    let gap = if runs.len() > MOST_RUNS { size / MOST_RUNS as u64 } else { 0 };
    joined(runs, gap).into_iter().map(|run| [run.start, run.end]).collect()
}

impl Shared {
    /// Adds one file.
    fn cover(&self, sum: &mut Coverage, cache_key: &CacheKey, is_written: bool) {
        let size = cache_key.version.size.0;
        let pages = self.cache.lock().tiers.ram.pages_of(title_of(cache_key).key);
        let in_ram =
            joined(pages.into_iter().map(|page| self.geometry.clip(page, &(0..size))).collect(), 0);
        let (on_ssd, pin) = (self.ssd.stored_runs(cache_key), self.ssd.pin_of(cache_key));
        sum.files += 1;
        sum.size_bytes += size;
        sum.ram_bytes += length(&in_ram);
        sum.ssd_bytes += length(&on_ssd);
        sum.cached_bytes += length(&joined([&in_ram[..], &on_ssd].concat(), 0));
        sum.pinned_bytes += pin.map_or(0, |pin| length(&pin.ranges(size)));
        if let missing @ 1.. = size - length(&on_ssd) {
            let is_in_the_way = is_written && !self.ssd.is_empty();
            let why = if is_in_the_way { "being_written" } else { self.ssd.why_missing(cache_key) };
            *sum.missing_bytes.entry(why.into()).or_default() += missing;
        }
        let runs = [in_ram, on_ssd]
            .map(|runs| if sum.files == 1 { outline(runs, size) } else { Vec::new() });
        [sum.ram_ranges, sum.ssd_ranges] = runs;
    }
}

impl Engine {
    /// What is cached at or under a path of the library. It may list folders in the origin, and
    /// blocks for four seconds at the most.
    pub fn coverage(&self, path: &Path) -> Coverage {
        let incomplete = Some("the rest was not listed in time; ask again".into());
        let sum = Arc::new(Mutex::new(Coverage {
            path: printable(path),
            incomplete,
            ..Coverage::default()
        }));
        let (deadline, (done, is_done)) =
            (Instant::now() + PATIENCE, crossbeam::channel::bounded::<()>(0));
        let (path, so_far) = (path.to_owned(), Arc::clone(&sum));
        self.0.chore(move |shared| {
            let mut linked = FxHashSet::default();
            let walked = shared.walk(&path, Trust::Cache, &mut |path, file| {
                if file.links <= 1 || linked.insert(file.id) {
                    let (cache_key, is_written) = shared.with_names(|names| {
                        (shared.cache_key(names, path, file), names.is_written(path, file))
                    });
                    shared.cover(&mut so_far.lock(), &cache_key, is_written);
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

    /// What is cached of the files that are being read, and then of the last that were played.
    /// It never asks the origin.
    pub fn titles(&self) -> Vec<Coverage> {
        let (names, cache) = (self.0.names.lock(), self.0.cache.lock());
        let reading = cache
            .handles
            .values()
            .filter(|it| it.meter.source().is_some() || it.source.is_lent.load());
        let mut titles = Vec::from_iter(reading.map(|open| {
            let location = names.catalog.nodes.location(open.source.inode);
            (
                location.map_or_else(|_| open.source.location.path.clone(), |it| it.path),
                open.source.cache_key,
            )
        }));
        titles.sort_by(|a, b| a.0.cmp(&b.0));
        titles.extend(cache.played.iter().map(|(path, (_, cache_key))| (path.clone(), *cache_key)));
        drop((cache, names));
        let mut seen = FxHashSet::default();
        let titles =
            titles.into_iter().filter(|(path, _)| seen.insert(path.clone())).take(MOST_TITLES);
        titles
            .map(|(path, cache_key)| {
                let mut coverage = Coverage { path: printable(path), ..Coverage::default() };
                self.0.cover(&mut coverage, &cache_key, false);
                coverage
            })
            .collect()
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
