//! Builds the layers from the bottom up. An origin that the cache directory remembers is not touched,
//! since it may be away or asleep.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use rustix::fs::FileType;

use super::start_error::StartError;
use crate::buffer::Arena;
use crate::catalog::{CacheKeys, Hints, Inode, Seen, is_lasting};
use crate::clock::Clock;
use crate::cluster::Node;
use crate::config::Config;
use crate::error::Error;
use crate::fs::{Fs, Names, Restored, SavedMetadata};
use crate::origin::{Attributes, FileId, Identity, Origin};
use crate::policy::dispatch::Priors;
use crate::preload::Preload;
use crate::read::{Cache, Peers, Pipeline, Readers};
use crate::recorder::Recorder;
use crate::ssd::{Array, SsdStatus, Tier};
use crate::status::{Reporter, Surveyor};
use crate::threads::{Timer, Workers};

/// They run what nobody waits for.
const CHORE_THREADS: usize = 8;

pub(super) struct Parts {
    pub pipeline: Arc<Pipeline>,
    pub fs: Fs,
    pub preload: Preload,
    pub reporter: Reporter,
    pub surveyor: Arc<Surveyor>,
}

/// What the engine starts from: the origin's identity, its root, and why it is away if it is.
type Beginning = (Identity, Seen<Attributes>, Option<Error>);

/// Looks at an origin that has not been seen before. One that is not there is a mistake, and one
/// that fails or hangs is away.
fn survey(origin: &Path, known: Identity) -> Result<Beginning, StartError> {
    let at = Instant::now();
    match Origin::survey(origin, known.clone()) {
        Ok((identity, value)) => Ok((identity, Seen { value, at }, None)),
        Err(error) if error.is_outage() => {
            let mut value =
                Attributes::unknown(FileId { device: 0, inode: 0 }, FileType::Directory);
            (value.mode, value.uid) = (value.mode | 0o700, rustix::process::geteuid().as_raw());
            Ok((known, Seen { value, at }.expired(), Some(error)))
        }
        Err(error) => Err(StartError::of_origin(origin, error)),
    }
}

impl Parts {
    pub fn build(path: &Path, config: &Config, hints: Hints) -> Result<Self, StartError> {
        let settings = config.validate().map_err(StartError::refused)?;
        let path = &std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        // A mistyped origin must not leave a new cache directory behind.
        let may_remember = config.ssds().iter().any(|ssd| Tier::has_metadata(&ssd.directory));
        let surveyed = (!may_remember).then(|| survey(path, Identity::default())).transpose()?;
        let arena = Arena::new(settings.frames, settings.geometry.page_bytes() as usize);
        let arena = arena.map_err(|error| {
            let ram = config.ram;
            StartError::refused(format!("cannot reserve {ram} of RAM: {error}; lower --ram"))
        })?;
        let timer = Arc::new(Timer::start().map_err(|error| {
            StartError::refused(format!(
                "cannot start a thread: {error}; raise the limit on processes"
            ))
        })?);
        let node = config.cluster.as_ref().map(|it| Node::new(it, config.placement_epoch));
        let node = node.transpose().map_err(StartError::refused)?;
        let (ssd, left_out) = Array::start(&config.ssds(), settings.geometry)
            .map_err(|(directory, error)| StartError::of_cache(&directory, &error))?;
        let give_up = |_: &StartError| ssd.close();

        let (saved, restored) =
            SavedMetadata::open(&ssd, path, is_lasting(config.ttl), &timer).unzip();
        let Restored { identity, root, aliases, moves, devices } = restored.unwrap_or_default();
        let is_restored = root.is_some();
        let (identity, root, away) = match (surveyed, root) {
            (_, Some(root)) => (identity, root, None),
            (Some(surveyed), None) if identity == Identity::default() => surveyed,
            (_, None) => survey(path, identity).inspect_err(give_up)?,
        };
        // It comes last, since a caller may try again with another cache directory.
        let recorder = config.recording.as_ref().map(|it| Recorder::start(it, config.ram));
        let recorder = recorder.transpose().map_err(StartError::refused).inspect_err(give_up)?;
        saved.iter().for_each(|saved| saved.begin(is_restored, &aliases, &moves));

        let (clock, chores) = (Clock::start(), Workers::new("chore", CHORE_THREADS));
        let limits = (config.origin_timeout, config.serves_other_users);
        let origin = Origin::new((path, identity.clone()), limits, (clock, &timer));

        let priors = Priors { kind: config.origin_kind, profiles: devices };
        let peers = node.map(|node| Arc::new(Peers::new(node, &ssd)));
        let cache = Arc::new(Cache::new((settings, arena), priors, ssd, peers, clock));
        let readers = Arc::new(Readers::new(cache.clone(), recorder, hints.clone()));
        let pipeline = Pipeline::new(cache.clone(), readers, &origin, &timer);

        let catalog = (root, CacheKeys::new(aliases, moves), config.ttl);
        let names = Names::new((path, identity), catalog, saved, (cache, hints));
        let fs = Fs::new(names, (&origin, &pipeline), (&timer, &chores), config);

        let preload = Preload::new(config, (&origin, &pipeline, &fs), (&timer, &chores));

        let reporter = Reporter {
            origin: origin.clone(),
            pipeline: pipeline.clone(),
            names: fs.names.clone(),
            pins: preload.pins.clone(),
            sharing: preload.sharing.clone(),
            ahead: preload.ahead.clone(),
            ram_policy: config.ram_policy.clone(),
            left_out: left_out.iter().map(SsdStatus::left_out).collect(),
        };
        let (names, walker) = (fs.names.clone(), fs.walker.clone());
        let surveyor = Arc::new(Surveyor { pipeline: pipeline.clone(), names, walker, chores });

        let parts = Self { pipeline, fs, preload, reporter, surveyor };
        match away {
            Some(cause) => origin.health.suspect(cause),
            None if !is_restored => parts.fs.browser.capacity(Inode::ROOT, drop),
            None if !is_lasting(config.ttl) => origin.health.probe(),
            None => {}
        }
        parts.preload.sharing.iter().try_for_each(|it| it.start()).map_err(StartError::refused)?;
        parts.preload.pins.resume();
        Ok(parts)
    }

    /// Gives up what another engine would need.
    pub fn close(&self) {
        self.pipeline.readers.recorder.iter().for_each(Recorder::close);
        self.fs.names.save_devices();
        self.preload.ahead.iter().for_each(|ahead| ahead.close());
        self.pipeline.cache.close();
    }
}
