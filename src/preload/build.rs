//! Builds the parts of this layer, and gives each the news that it needs from below.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::ahead::Ahead;
use super::anticipate::Anticipator;
use super::balance::Balancer;
use super::fill::Filler;
use super::pins::Pins;
use super::scan_ahead::{LEAST_TTL, ScanAhead};
use super::sharing::Sharing;
use super::upkeep::Upkeep;
use crate::config::Config;
use crate::fs::Fs;
use crate::origin::Origin;
use crate::read::Pipeline;
use crate::threads::{Timer, Workers};

/// A round of Guo et al. (section V-C).
const DISK_EPOCH: Duration = Duration::from_secs(300);

pub(crate) struct Preload {
    pub pins: Arc<Pins>,
    pub upkeep: Upkeep,
    pub sharing: Option<Arc<Sharing>>,
    pub ahead: Option<Arc<Ahead>>,
    _anticipator: Arc<Anticipator>,
    _balancer: Arc<Balancer>,
    _scan_ahead: Arc<ScanAhead>,
}

impl Preload {
    pub fn new(
        config: &Config,
        (origin, pipeline, fs): (&Arc<Origin>, &Arc<Pipeline>, &Fs),
        (timer, chores): (&Arc<Timer>, &Workers),
    ) -> Self {
        let filler = Arc::new(Filler::new(fs, pipeline));
        fs.opener.opened.listen(&filler, |filler, (source, _)| {
            filler.heads.release(|name| name == source.cache_key.name)
        });

        let pins = Arc::new(Pins::new(filler.clone(), timer.clone(), chores.clone()));
        origin.health.back.listen(&pins, |pins, ()| pins.resume());
        fs.settler.settled.listen(&pins, |pins, folders| pins.folders_changed(folders));
        fs.editor.renamed.listen(&pins, |pins, rename| pins.follow(rename));
        fs.opener.opened.listen(&pins, |pins, (source, is_current)| {
            is_current.then(|| pins.opened(source));
        });

        let ahead =
            config.stores_ahead.then(|| Ahead::new(&filler, timer, config.fetches_next_episode));
        let ahead = ahead.flatten();
        if let Some(ahead) = &ahead {
            pipeline.readers.anticipated.listen(ahead, Ahead::hear);
            fs.names.relisted.listen(ahead, |ahead, folder| ahead.changed(folder));
            fs.settler.settled.listen(ahead, |ahead, folders| {
                folders.iter().for_each(|folder| ahead.changed(folder))
            });
        }

        let anticipator = Arc::new(Anticipator {
            filler: filler.clone(),
            origin: origin.clone(),
            judge: fs.judge.clone(),
            chores: chores.clone(),
            fetches_next_episode: config.fetches_next_episode
                && config.stores_ahead
                && ahead.is_none(),
            may_wake_for_it: config.ttl.is_some(),
        });
        pipeline.readers.anticipated.listen(&anticipator, Anticipator::hear);

        let scans = ScanAhead::new(
            fs.walker.clone(),
            fs.opener.clone(),
            fs.writes.clone(),
            pipeline.clone(),
        );
        let scans = Arc::new(scans);
        if config.ttl.is_none_or(|ttl| ttl >= LEAST_TTL) {
            fs.folders.listed.listen(&scans, |scans, folder| scans.listed(folder));
            fs.names
                .looked_up
                .listen(&scans, |scans, (folder, entries)| scans.looked_up(folder, *entries));
            if config.read_ahead.0 > 0 {
                pipeline
                    .readers
                    .probed
                    .listen(&scans, |scans, (file, ends)| scans.probed(file, *ends));
            }
        }

        let (cache, epoch) = (pipeline.cache.clone(), config.placement_epoch.unwrap_or(DISK_EPOCH));
        let balancer =
            Arc::new(Balancer { cache, epoch, timer: timer.clone(), chores: chores.clone() });
        if filler.ssd().len() > 1 {
            balancer.balance_later(Instant::now());
        }
        Self {
            sharing: pipeline
                .cache
                .peers
                .clone()
                .map(|it| Arc::new(Sharing::new(it, filler.clone()))),
            upkeep: Upkeep { filler, pins: pins.clone(), refresher: fs.refresher.clone() },
            pins,
            ahead,
            _anticipator: anticipator,
            _balancer: balancer,
            _scan_ahead: scans,
        }
    }
}

/// A batch must not go on after the engine.
impl Drop for Preload {
    fn drop(&mut self) {
        self.ahead.iter().for_each(|ahead| ahead.close());
    }
}
