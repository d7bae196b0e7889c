//! `warm`, `evict` and `refresh`: a user's own say in what the cache holds. They block.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::fill::Filler;
use super::pins::Pins;
use super::progress::{Cause, Progress, Report};
use super::targets::{Target, Targets};
use crate::catalog::title_of;
use crate::fs::{Refresher, Trust};
use crate::origin::Location;
use crate::policy::ssd::Pin;
use crate::policy::targets::Purpose;

pub(crate) struct Upkeep {
    pub(super) filler: Arc<Filler>,
    pub(super) pins: Arc<Pins>,
    pub(super) refresher: Arc<Refresher>,
}

/// So many more files are done, of a command that does not know beforehand how many there are.
fn advance(progress: &mut Progress, files: u64, report: Report) -> Result<(), Cause> {
    progress.files += files;
    progress.files_done = progress.files;
    report(progress).then_some(()).ok_or(Cause::Cancelled)
}

impl Upkeep {
    pub fn warm(&self, paths: &[PathBuf], report: Report) -> Result<Progress, Cause> {
        let (filler, mut targets) = (&self.filler, Targets::default());
        let ssd = filler.needed_ssd()?;
        let _one_at_a_time = filler.turn();
        for path in paths {
            filler.walker.walk(path, Trust::Server, &mut |path, &attributes| {
                let target =
                    Target::new(&filler.names, Location::new(path, attributes), Pin::WHOLE);
                targets.add(ssd, Purpose::Warm, target)
            })?;
        }
        targets.place(ssd, Purpose::Warm)?;
        filler.store((&targets, Purpose::Warm), report)
    }

    pub fn evict(&self, paths: &[PathBuf], report: Report) -> Result<Progress, Cause> {
        let (filler, ssd, mut progress) = (&self.filler, self.filler.ssd(), Progress::default());
        for path in paths {
            filler.walker.walk(path, Trust::Cache, &mut |path, file| {
                let cache_key = filler.names.cache_key_at(path, file);
                filler.pipeline.cache.retire(title_of(&cache_key).key);
                progress.bytes_done += ssd.ask(|it, _| it.evict_loose(cache_key.name)).sum::<u64>();
                advance(&mut progress, 1, report)
            })?;
        }
        for tier in ssd.iter() {
            if paths.iter().any(|path| path == Path::new("")) {
                progress.bytes_done += tier.decide(|policy, _| policy.evict_everything());
            }
            // If the index cannot be told now, its rows only fail their checksums later.
            tier.flush();
        }
        Ok(progress)
    }

    pub fn refresh(&self, paths: &[PathBuf], report: Report) -> Result<Progress, Cause> {
        let mut progress = Progress::default();
        for path in paths {
            self.refresher.refresh(path, |files| advance(&mut progress, files, report))?;
        }
        self.pins.resume();
        Ok(progress)
    }
}
