//! Starts an engine. An origin that the cache directory remembers is not touched, since it may be
//! away or asleep.

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::FileType;

use super::cache::Cache;
use super::memory::{Memory, Remembered};
use super::pins::Pins;
use super::sharing::Sharing;
use super::{Engine, Hint, Names, Shared};
use crate::buffer::Arena;
use crate::catalog::{CacheKeys, Catalog, Seen, is_lasting};
use crate::cluster::Node;
use crate::config::Config;
use crate::error::Error;
use crate::origin::{Attributes, Fetcher, FileId, Identity, Tree, Watcher};
use crate::recorder::Recorder;
use crate::ssd::SsdStatus;
use crate::ssd::{Array, CacheError, Tier};
use crate::text::printable;
use crate::threads::{Timer, Workers};
use crate::units::MIB;

/// Metadata calls in flight. On a hung origin each takes a thread with it.
const CALL_THREADS: usize = 128;
const CHORE_THREADS: usize = 8;
/// How long a first start waits for the origin before it goes ahead.
const PATIENCE: Duration = Duration::from_secs(3);
/// A round of Guo et al. (section V-C).
const DISK_EPOCH: Duration = Duration::from_secs(300);

/// Why an engine could not start. The message names the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct StartError {
    kind: StartErrorKind,
    message: String,
}

/// What a caller can do about a [`StartError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StartErrorKind {
    /// Another engine has the cache directory.
    CacheBusy,
    /// The cache directory cannot be made or written to.
    CacheUnavailable,
    /// A setting or a path must change.
    Refused,
}

impl StartError {
    /// Its kind.
    pub fn kind(&self) -> StartErrorKind {
        self.kind
    }

    fn refused(message: String) -> Self {
        Self { kind: StartErrorKind::Refused, message }
    }

    fn of_cache(directory: &Path, error: &CacheError) -> Self {
        let kind = match error {
            CacheError::Busy => StartErrorKind::CacheBusy,
            CacheError::Io(_) | CacheError::NoSpace(_) => StartErrorKind::CacheUnavailable,
            _ => StartErrorKind::Refused,
        };
        let message = format!("cannot use the cache directory {}: {error}", printable(directory));
        Self { kind, message }
    }
}

/// What the engine starts from: the origin's identity, its root, and why it is away if it is.
type Beginning = (Identity, Seen<Attributes>, Option<Error>);

/// Looks at an origin that has not been seen before. One that is not there is a mistake, and one
/// that fails or hangs is away.
fn survey(origin: &Path, identity: Identity) -> Result<Beginning, StartError> {
    let (name, at) = (printable(origin), Instant::now());
    let (answer, answered) = crossbeam::channel::bounded(1);
    let (path, known) = (origin.to_owned(), identity.clone());
    Workers::new("origin-call", 1).run(move || {
        let root = Tree::new(&path, known, None).root;
        let found = root.survey().map_err(|error| match error {
            Error::Away if path.exists() => Error::Origin(libc::ENOTDIR),
            Error::Away => Error::Origin(libc::ENOENT),
            error => error,
        });
        let _ = answer.send(found.map(|value| (root.identity(), Seen { value, at }, None)));
    });
    match answered.recv_timeout(PATIENCE).unwrap_or(Err(Error::TimedOut)) {
        Err(error) if error.is_outage() => {
            let mut value = Attributes::unknown(FileId { device: 0, inode: 0 }, FileType::Directory);
            (value.mode, value.uid) = (value.mode | 0o700, rustix::process::geteuid().as_raw());
            Ok((identity, Seen { value, at }.expired(), Some(error)))
        }
        found => found.map_err(|error| {
            StartError::refused(match error {
                Error::Origin(libc::ENOENT) => format!(
                    "the origin {name} does not exist; check the path, and that its disk or share is mounted"
                ),
                Error::Origin(libc::ENOTDIR) => {
                    format!("the origin {name} is not a directory; give the folder that holds the library")
                }
                _ => format!("cannot read the origin {name}: {error}; give a folder that this user can read"),
            })
        }),
    }
}

impl Engine {
    /// Starts an engine on `origin`. `hints` is called under the engine's locks, so it must
    /// neither block nor call the engine.
    pub fn new(
        origin: &Path,
        config: &Config,
        hints: impl Fn(Hint) + Send + Sync + 'static,
    ) -> Result<Self, StartError> {
        let settings = config.validate().map_err(|error| StartError::refused(error.to_string()))?;
        let origin = &std::path::absolute(origin).unwrap_or_else(|_| origin.to_owned());
        // A mistyped origin must not leave a new cache directory behind.
        let may_remember = config.ssds().iter().any(|ssd| Tier::has_metadata(&ssd.directory));
        let surveyed = (!may_remember).then(|| survey(origin, Identity::default())).transpose()?;
        let page_bytes = settings.geometry.page_bytes();
        let arena = Arena::new(settings.frames, page_bytes as usize).map_err(|error| {
            StartError::refused(format!(
                "cannot reserve {} of RAM: {error}; lower --ram",
                config.ram
            ))
        })?;
        let timer = Timer::start().map_err(|error| {
            StartError::refused(format!(
                "cannot start a thread: {error}; raise the limit on processes"
            ))
        })?;
        let node = config.cluster.as_ref().map(|it| Node::new(it, config.placement_epoch));
        let node = node.transpose().map_err(|error| StartError::refused(error.to_string()))?;
        let (ssd, left_out) = Array::start(&config.ssds(), settings.geometry)
            .map_err(|(directory, error)| StartError::of_cache(&directory, &error))?;
        let give_up = |_: &StartError| ssd.close();

        let (memory, remembered) = Memory::open(&ssd, origin, is_lasting(config.ttl)).unzip();
        let Remembered { identity, root, aliases, moves } = remembered.unwrap_or_default();
        let is_remembered = root.is_some();
        let (identity, root, away) = match (surveyed, root) {
            (_, Some(root)) => (identity, root, None),
            (Some(surveyed), None) if identity == Identity::default() => surveyed,
            (_, None) => survey(origin, identity).inspect_err(give_up)?,
        };
        // It comes last, since a caller may try again with another cache directory.
        let recorder = config.recording.as_ref().map(|it| Recorder::start(it, config.ram));
        let recorder = recorder.transpose().map_err(StartError::refused).inspect_err(give_up)?;

        memory.iter().for_each(|memory| memory.begin(is_remembered, &aliases, &moves));
        let mut catalog = Catalog::new(root, config.ttl, CacheKeys::new(aliases, moves));
        catalog.is_barren = !identity.has_entries;
        let sharing = node.map(|node| Arc::new(Sharing::new(node, &ssd)));
        let shared = Arc::new_cyclic(|shared| Shared {
            origin: origin.to_owned(),
            config: config.clone(),
            geometry: settings.geometry,
            largest_read: (u64::from(settings.frames / 4) * page_bytes).min(MIB) as u32,
            started: Instant::now(),
            next_handle: AtomicU64::new(1),
            hints: Box::new(hints),
            tree: Tree::new(origin, identity.clone(), listen(shared.clone()))
                .serving_others(config.serves_other_users),
            arena,
            fetcher: Fetcher::best(),
            fills_in_flight: Arc::default(),
            calls: Workers::new("origin-call", CALL_THREADS),
            checks: Workers::new("origin-check", CALL_THREADS),
            chores: Workers::new("chore", CHORE_THREADS),
            timer,
            names: Mutex::new(Names {
                catalog,
                files: Default::default(),
                writers: Default::default(),
                folders: Default::default(),
                unsettled: Default::default(),
                is_settling: false,
                identity,
            }),
            cache: Mutex::new(Cache::new(settings, ssd.clone(), sharing.clone())),
            sharing,
            pins: Pins::load(&ssd),
            left_out: left_out.iter().map(SsdStatus::left_out).collect(),
            ssd,
            memory,
            recorder,
            warming: Default::default(),
            renaming: Default::default(),
            presence: Default::default(),
            descriptors: Default::default(),
            heads: Default::default(),
        });
        shared.remember_origin(&shared.names.lock(), true);
        match away {
            Some(cause) => shared.suspect(cause),
            None if !is_remembered => Self(Arc::clone(&shared)).capacity(drop),
            None if !is_lasting(config.ttl) => shared.probe(),
            None => {}
        }
        if let Some(sharing) = &shared.sharing {
            let started = sharing.node.start(Arc::new(Arc::downgrade(&shared)));
            started.map_err(|error| StartError::refused(error.to_string()))?;
        }
        shared.resume_pins();
        if shared.ssd.len() > 1 {
            shared.rebalance_later(Instant::now());
        }
        Ok(Self(shared))
    }
}

impl Shared {
    /// For the reads `since` then.
    fn rebalance_later(self: &Arc<Self>, since: Instant) {
        let epoch = self.config.placement_epoch.unwrap_or(DISK_EPOCH);
        self.later(epoch, move |shared| {
            shared.chore(move |shared| {
                let now = Instant::now();
                shared.ssd.rebalance(now - since, shared.geometry);
                shared.rebalance_later(now);
            });
        });
    }
}

fn listen(shared: Weak<Shared>) -> Option<Watcher> {
    Watcher::start(move || shared.upgrade().iter().for_each(Shared::hear))
        .inspect_err(|error| tracing::warn!("no inotify ({error}), so changes show after --ttl"))
        .ok()
}
