//! The filesystem behind a mount. It joins the catalog, the policy, the arena and the
//! origin, and owns the two locks: `names` for metadata, and after it `cache` for pages.
//! The SSD tier's locks come after both. No origin call is made, and no reader's callback
//! is run, under `cache`.

mod browse;
mod cache;
mod dispatch;
mod fetch;
mod folder;
mod inquiry;
mod open;
mod read;
mod report;
mod source;
mod upkeep;
mod waiting;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

pub use browse::{Entry, Lookup};
pub use folder::Folder;
pub use open::{Caching, Opened};
pub use upkeep::{Progress, UpkeepError};

use crate::buffer::Arena;
use crate::catalog::{Catalog, Inode, Seen};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::origin::{Fetcher, Tree};
use crate::policy::{Geometry, Moment};
use crate::recorder::Recorder;
use crate::ssd::{CacheError, SsdConfig, Tier};
use crate::text::printable;
use crate::threads::{Timer, Workers};
use crate::units::{Bytes, MIB};

/// Metadata calls in flight. On a hung origin each takes a thread with it.
const CALL_THREADS: usize = 128;

/// An open file or folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(pub u64);

/// Advice for a cache above the engine, such as the kernel's.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hint {
    /// A viewer has left these bytes of the file behind. Kept above the engine, they would
    /// be cached twice and would hide followers and loops from its policy.
    DropBehind(Inode, Range<u64>),
}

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
        Self {
            kind,
            message: format!("cannot use the cache directory {}: {error}", printable(directory)),
        }
    }
}

/// A read-only view of an origin, served through the cache.
#[derive(Clone)]
pub struct Engine(Arc<Shared>);

struct Shared {
    origin: PathBuf,
    config: Config,
    geometry: Geometry,
    largest_read: u32,
    started: Instant,
    next_handle: AtomicU64,
    hints: Box<dyn Fn(Hint) + Send + Sync>,
    tree: Tree,
    arena: Arc<Arena>,
    ssd: Option<Arc<Tier>>,
    recorder: Option<Recorder>,
    warming: Mutex<()>,
    fetcher: Fetcher,
    calls: Workers,
    /// For the metadata calls of fetches, which must not crowd out lookups.
    checks: Workers,
    timer: Timer,
    names: Mutex<Names>,
    cache: Mutex<cache::Cache>,
}

struct Names {
    catalog: Catalog,
    files: open::OpenFiles,
    folders: FxHashMap<Handle, folder::OpenFolder>,
}

impl Engine {
    /// Starts an engine on `origin`. `hints` is called on the read path and must not block.
    pub fn new(
        origin: &Path,
        config: &Config,
        hints: impl Fn(Hint) + Send + Sync + 'static,
    ) -> Result<Self, StartError> {
        let settings = config.validate().map_err(|error| StartError::refused(error.to_string()))?;
        let unusable = |cause: &dyn std::fmt::Display| {
            let origin = printable(origin);
            StartError::refused(format!(
                "cannot use the origin {origin}: {cause}; give a folder that you can read"
            ))
        };
        let tree = Tree::open(origin).map_err(|error| unusable(&error))?;
        let at = Instant::now();
        let root = Seen { value: tree.root_attributes().map_err(|error| unusable(&error))?, at };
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
        let start_ssd = |ssd: &SsdConfig| {
            Tier::start(ssd, settings.geometry)
                .map_err(|error| StartError::of_cache(&ssd.directory, &error))
        };
        let ssd = config.ssd.as_ref().map(start_ssd).transpose()?;
        // It comes last, since a caller may try again with another cache directory.
        let recorder = config.recording.as_ref().map(|it| Recorder::start(it, config.ram));
        let recorder = recorder.transpose().map_err(|message| {
            ssd.iter().for_each(|tier| tier.close());
            StartError::refused(message)
        })?;
        Ok(Self(Arc::new(Shared {
            origin: origin.to_owned(),
            config: config.clone(),
            geometry: settings.geometry,
            largest_read: (u64::from(settings.frames / 4) * page_bytes).min(MIB) as u32,
            started: Instant::now(),
            next_handle: AtomicU64::new(1),
            hints: Box::new(hints),
            tree,
            arena,
            fetcher: Fetcher::best(),
            calls: Workers::new("origin-call", CALL_THREADS),
            checks: Workers::new("origin-check", CALL_THREADS),
            timer,
            names: Mutex::new(Names {
                catalog: Catalog::new(root, config.ttl),
                files: open::OpenFiles::default(),
                folders: FxHashMap::default(),
            }),
            cache: Mutex::new(cache::Cache::new(settings, ssd.clone())),
            ssd,
            recorder,
            warming: Mutex::new(()),
        })))
    }

    /// Fails the reads that wait for the origin, and closes the SSD tier in order. Call it
    /// before the process ends.
    pub fn stop(&self) {
        self.0.stop_reads();
        self.0.recorder.iter().for_each(Recorder::close);
        self.0.ssd.iter().for_each(|tier| tier.close());
    }

    /// The most that one [`Engine::read`] may ask for: 1 MiB, or a quarter of a tiny arena.
    pub fn largest_read(&self) -> Bytes {
        Bytes(self.0.largest_read.into())
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.ssd.iter().for_each(|tier| tier.close());
    }
}

impl Shared {
    fn now(&self) -> Moment {
        Moment(self.started.elapsed())
    }

    fn new_handle(&self) -> Handle {
        Handle(self.next_handle.fetch_add(1, Ordering::Relaxed))
    }

    /// Works on the metadata, and then drops the pages of any version that ended meanwhile.
    fn with_names<T>(&self, work: impl FnOnce(&mut Names) -> T) -> T {
        let mut names = self.names.lock();
        let result = work(&mut names);
        while let Some(key) = names.catalog.nodes.obsolete.pop() {
            if names.files.release_version(key) {
                self.cache.lock().tiers.ram.retire(key);
            }
        }
        result
    }

    /// Makes a metadata call about `inode` on the pool. `done` runs exactly once: with the
    /// result, or with `TimedOut` after `patience`, whichever comes first.
    fn ask<T: 'static>(
        self: &Arc<Self>,
        inode: Inode,
        patience: Duration,
        call: impl FnOnce(&Tree, &crate::origin::Location) -> Result<T> + Send + 'static,
        done: impl FnOnce(&Arc<Self>, Result<Seen<T>>) + Send + 'static,
    ) {
        let done = Arc::new(Mutex::new(Some(done)));
        let (shared, late) = (Arc::clone(self), Arc::clone(&done));
        let alarm = self.timer.after(patience, move || {
            let done = late.lock().take();
            if let Some(done) = done {
                done(&shared, Err(Error::TimedOut));
            }
        });
        let shared = Arc::clone(self);
        self.calls.run(move || {
            if done.lock().is_none() {
                return;
            }
            let location = shared.names.lock().catalog.nodes.location(inode);
            let at = Instant::now();
            let result = location.and_then(|location| call(&shared.tree, &location));
            if matches!(result, Err(Error::Stale)) {
                shared.names.lock().catalog.nodes.doubt(inode);
            }
            shared.timer.cancel(alarm);
            let done = done.lock().take();
            if let Some(done) = done {
                done(&shared, result.map(|value| Seen { value, at }));
            }
        });
    }
}
