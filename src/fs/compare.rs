//! Compares cached bytes with the origin's, where its attributes cannot tell whether they differ.

use std::ops::Range;
use std::sync::Arc;

use super::judge::Judge;
use super::names::Names;
use crate::catalog::Hint;
use crate::error::Result;
use crate::origin::{Location, OriginFile};
use crate::policy::ssd::CacheKey;
use crate::read::{Pipeline, read_cached};
use crate::units::{KIB, MIB};

/// A sample is this much from each end of what is cached, and from its middle.
const SAMPLE_BYTES: u64 = 16 * KIB;
/// What one call on the origin compares.
const STEP_BYTES: u64 = 4 * MIB;

pub(crate) struct Comparer {
    pub(super) names: Arc<Names>,
    pub(super) judge: Arc<Judge>,
    pub(super) pipeline: Arc<Pipeline>,
}

impl Comparer {
    /// Whether what is cached under the path may be of another file that looks the same.
    pub fn is_needed(&self, Location { path, attributes, .. }: &Location) -> bool {
        self.names.with(|tables| {
            self.names.cache_key(tables, path, attributes);
            !tables.catalog.cache_keys.is_proven(path)
        })
    }

    /// Drops what is cached unless some samples agree. Blocks on the origin.
    pub fn sample(&self, at: &Location, file: &OriginFile) -> Result<()> {
        let cache_key = self.names.cache_key_at(&at.path, &at.attributes);
        let runs = self.names.cache.runs(&cache_key);
        let first = runs.first().map(|run| (run.start, run));
        let middle = runs.get(runs.len() / 2).map(|run| (run.start.midpoint(run.end), run));
        let last =
            runs.last().map(|run| (run.end.saturating_sub(SAMPLE_BYTES).max(run.start), run));
        for (start, run) in [first, middle, last].into_iter().flatten() {
            let bytes = start..run.end.min(start + SAMPLE_BYTES);
            if !self.agrees(&cache_key, &bytes, &file.read(&bytes)?) {
                self.discard(at, &cache_key);
                break;
            }
        }
        self.names.lock().catalog.cache_keys.set_proven(&at.path, true);
        Ok(())
    }

    /// Drops what is cached unless all of it agrees. `goes_on` is asked after each step. Blocks, for
    /// the origin's timeout at the most in each step.
    pub(super) fn all(
        self: &Arc<Self>,
        at: Location,
        mut goes_on: impl FnMut() -> bool,
    ) -> Result<()> {
        let (cache_key, calls) =
            (self.names.cache_key_at(&at.path, &at.attributes), &self.judge.calls);
        let (runs, location) = (self.names.cache.runs(&cache_key), at.clone());
        if runs.is_empty() {
            return Ok(());
        }
        let file = Arc::new(calls.call(move |tree| OriginFile::open(&tree.locate(&location)?))?);
        let steps = runs.iter().flat_map(|run| {
            let starts = run.clone().step_by(STEP_BYTES as usize);
            starts.map(|start| start..run.end.min(start + STEP_BYTES))
        });
        for bytes in steps.take_while(|_| goes_on()) {
            let (file, range) = (Arc::clone(&file), bytes.clone());
            let data = calls.call(move |_| file.read(&range))?;
            self.names.cache.count_origin_bytes(data.len());
            if !self.agrees(&cache_key, &bytes, &data) {
                let this = Arc::clone(self);
                return calls.call(move |_| {
                    this.discard(&at, &cache_key);
                    Ok(())
                });
            }
        }
        Ok(())
    }

    /// A page that has left the cache meanwhile agrees.
    fn agrees(&self, cache_key: &CacheKey, bytes: &Range<u64>, data: &[u8]) -> bool {
        let geometry = self.names.cache.geometry;
        geometry.pages(bytes).map(|page| geometry.clip(page, bytes)).all(|part| {
            let within = (part.start - bytes.start) as usize..(part.end - bytes.start) as usize;
            read_cached(&self.pipeline, cache_key, &part)
                .is_none_or(|it| data.get(within) == Some(&it))
        })
    }

    /// Blocks on the origin if the file is open.
    fn discard(&self, at: &Location, cache_key: &CacheKey) {
        self.names.cache.purge(cache_key);
        let tables = self.names.lock();
        let Some(inode) = tables.catalog.nodes.find_at(&at.path, &at.attributes) else { return };
        let sources = Vec::from_iter(tables.files.in_use(inode).map(|(it, _)| Arc::clone(it)));
        drop(tables);
        for source in sources {
            let _ =
                self.judge.catch_up(&source).and_then(|()| self.judge.start_afresh(&source, true));
        }
        // Their fetches may have stored old pages meanwhile.
        self.names.cache.purge(cache_key);
        self.names.hint(Hint::Content(inode));
    }
}
