//! Compares cached bytes with the origin's, where its attributes cannot tell whether they differ.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::{Hint, Shared};
use crate::catalog::title_of;
use crate::error::{Error, Result};
use crate::origin::{Attributes, Location, OriginFile};
use crate::policy::disks::joined;
use crate::policy::ssd::CacheKey;
use crate::units::{KIB, MIB};

/// A sample is this much from each end of what is cached, and from its middle.
const SAMPLE_BYTES: u64 = 16 * KIB;
/// What one call on the origin compares.
const STEP_BYTES: u64 = 4 * MIB;

pub(super) struct Comparison<'a> {
    shared: &'a Arc<Shared>,
    location: &'a Location,
    cache_key: CacheKey,
    /// What is cached.
    runs: Vec<Range<u64>>,
}

impl<'a> Comparison<'a> {
    pub fn new(shared: &'a Arc<Shared>, location: &'a Location) -> Self {
        let cache_key = shared
            .with_names(|names| shared.cache_key(names, &location.path, &location.attributes));
        let (mut runs, whole) = (shared.ssd.stored_runs(&cache_key), 0..cache_key.version.size.0);
        let pages = shared.cache.lock().tiers.ram.pages_of(title_of(&cache_key).key);
        runs.extend(pages.into_iter().map(|page| shared.geometry.clip(page, &whole)));
        Self { shared, location, cache_key, runs: joined(runs, 0) }
    }

    /// Whether what is cached under the path may be of another file that looks the same.
    pub fn is_needed(shared: &Shared, path: &Path, file: &Attributes) -> bool {
        shared.with_names(|names| {
            shared.cache_key(names, path, file);
            !names.catalog.cache_keys.is_proven(path)
        })
    }

    /// Drops what is cached unless some samples agree. Blocks on the origin.
    pub fn sample(self, file: &OriginFile) -> Result<()> {
        let first = self.runs.first().map(|run| (run.start, run));
        let middle =
            self.runs.get(self.runs.len() / 2).map(|run| (run.start.midpoint(run.end), run));
        let last =
            self.runs.last().map(|run| (run.end.saturating_sub(SAMPLE_BYTES).max(run.start), run));
        for (start, run) in [first, middle, last].into_iter().flatten() {
            let bytes = start..run.end.min(start + SAMPLE_BYTES);
            if !self.agrees(&bytes, &file.read(&bytes)?) {
                self.discard();
                break;
            }
        }
        self.shared.names.lock().catalog.cache_keys.set_proven(&self.location.path, true);
        Ok(())
    }

    /// Drops what is cached unless all of it agrees. `goes_on` is asked after each step. Blocks, for
    /// the origin's timeout at the most in each step.
    pub fn all(self, mut goes_on: impl FnMut() -> bool) -> Result<()> {
        if self.runs.is_empty() {
            return Ok(());
        }
        let at = self.location.clone();
        let file =
            Arc::new(self.shared.call(move |shared| OriginFile::open(&shared.tree.locate(&at)?))?);
        let steps = self.runs.iter().flat_map(|run| {
            run.clone()
                .step_by(STEP_BYTES as usize)
                .map(|start| start..run.end.min(start + STEP_BYTES))
        });
        for bytes in steps.take_while(|_| goes_on()) {
            let (file, range) = (Arc::clone(&file), bytes.clone());
            let data = self.shared.call(move |_| file.read(&range))?;
            self.shared.cache.lock().tiers.traffic.origin_bytes += data.len() as u64;
            if !self.agrees(&bytes, &data) {
                let comparison = Comparison { runs: Vec::new(), ..self };
                return comparison.discard_in_time();
            }
        }
        Ok(())
    }

    /// A page that has left the cache meanwhile agrees.
    fn agrees(&self, bytes: &Range<u64>, data: &[u8]) -> bool {
        let geometry = self.shared.geometry;
        let agrees = geometry.pages(bytes).map(|page| geometry.clip(page, bytes)).all(|part| {
            let (mut cached, within) = (
                Vec::new(),
                (part.start - bytes.start) as usize..(part.end - bytes.start) as usize,
            );
            self.shared.read_cached(&self.cache_key, &part, &mut cached).is_none()
                || data.get(within) == Some(&cached)
        });
        // A read may have been waiting for a frame that was pinned here.
        self.shared.settle(self.shared.cache.lock());
        agrees
    }

    fn discard_in_time(self) -> Result<()> {
        let (location, cache_key, shared) =
            (self.location.clone(), self.cache_key, Arc::clone(self.shared));
        self.shared.call(move |_| {
            Comparison { shared: &shared, location: &location, cache_key, runs: Vec::new() }
                .discard();
            Ok::<_, Error>(())
        })
    }

    /// Blocks on the origin if the file is open.
    fn discard(&self) {
        let Self { shared, location, cache_key, .. } = self;
        shared.purge(cache_key);
        let names = shared.names.lock();
        let Some(inode) = names.catalog.nodes.find_at(&location.path, &location.attributes) else {
            return;
        };
        let sources =
            Vec::from_iter(names.files.in_use(inode).map(|(source, _)| Arc::clone(source)));
        drop(names);
        for source in sources {
            let _ = source.catch_up(shared).and_then(|()| source.start_afresh(shared, true));
        }
        // Their fetches may have stored old pages meanwhile.
        shared.purge(cache_key);
        (shared.hints)(Hint::Content(inode));
    }
}
