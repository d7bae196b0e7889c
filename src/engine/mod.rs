//! The filesystem behind a mount. It joins the catalog, the policy, the arena and the
//! origin, and owns the two locks: `names` for metadata, and after it `cache` for pages.
//! The SSD tier's locks come after both. No origin call is made under either, and no reader's
//! callback is run under `cache`.

mod anticipate;
mod ask;
mod browse;
mod bystander;
mod cache;
mod cache_keys;
mod changes;
mod compare;
mod coverage;
mod descriptors;
mod direct;
mod dispatch;
mod edit;
mod export;
mod fetch;
mod files;
mod fill;
mod first_byte;
mod folder;
mod handle;
mod handover;
mod memory;
mod meter;
mod moved;
mod open;
mod pins;
mod placed;
mod presence;
mod query;
mod read;
mod report;
mod revalidate;
mod rights;
mod samples;
mod sharing;
mod source;
mod start;
mod targets;
mod upkeep;
mod waiting;
mod walk;
mod write;

use std::ffi::OsString;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use rustc_hash::FxHashMap;

pub use browse::{Entry, Lookup};
pub use folder::Folder;
pub use open::{Caching, Opened};
pub use rights::Allowed;
pub use start::{StartError, StartErrorKind};
pub use upkeep::{Progress, UpkeepError};
pub use write::Write;

use crate::buffer::Arena;
use crate::catalog::{Catalog, Inode, stamp_of, title_of};
use crate::config::Config;
use crate::origin::{Fetcher, Tree};
use crate::policy::{Geometry, Moment};
use crate::recorder::Recorder;
use crate::ssd::Array;
use crate::ssd::SsdStatus;
use crate::threads::{Timer, Workers};
use crate::units::Bytes;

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
    /// This name in this folder may have come, gone or changed.
    Name(Inode, OsString),
    /// The file's attributes may have changed.
    Attributes(Inode),
    /// An open file of which nothing has been read now has this size.
    Size(Inode, u64),
    /// Any of the file's bytes may have changed. Whatever a read gets from now on may be new, so drop
    /// the old ones before passing that on.
    Content(Inode),
    /// The engine holds too many inodes, and would be glad of an [`Engine::forget`] of this one.
    Surplus(Inode, OsString),
}

/// A view of an origin, served through the cache.
///
/// Callbacks may run on the engine's own threads, so they must not block. A panic there, or
/// anywhere else on those threads, aborts the process, since other readers would wait forever.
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
    ssd: Array,
    /// The cache directories that could not be started.
    left_out: Vec<SsdStatus>,
    sharing: Option<Arc<sharing::Sharing>>,
    memory: Option<memory::Memory>,
    recorder: Option<Recorder>,
    fetcher: Fetcher,
    /// Each fetch of a fill holds one. Those that have timed out stay, and must not pile up.
    fills_in_flight: Arc<()>,
    calls: Workers,
    /// For the calls that reads make, which must not crowd out lookups.
    checks: Workers,
    /// For what nobody waits for.
    chores: Workers,
    timer: Timer,
    /// Held by whoever fills the SSD on purpose.
    warming: Mutex<()>,
    /// Shared by the renames that the origin may have made and the catalog has not.
    renaming: RwLock<()>,
    names: Mutex<Names>,
    cache: Mutex<cache::Cache>,
    /// No other lock is taken under any of these.
    presence: Mutex<presence::Presence>,
    pins: pins::Pins,
    descriptors: descriptors::Descriptors,
    heads: anticipate::Heads,
}

struct Names {
    catalog: Catalog,
    files: files::OpenFiles,
    writers: FxHashMap<Handle, write::Writing>,
    folders: FxHashMap<Handle, folder::OpenFolder>,
    /// Folders that have changed lately, and when each will count as at rest.
    unsettled: FxHashMap<PathBuf, Instant>,
    is_settling: bool,
    identity: crate::origin::Identity,
}

impl Engine {
    /// Fails the reads that wait for the origin, and closes the SSD tier in order. Call it
    /// before the process ends.
    pub fn stop(&self) {
        self.0.stop_reads();
        self.0.sharing.iter().for_each(|it| it.node.stop());
        self.0.recorder.iter().for_each(Recorder::close);
        self.0.ssd.close();
    }

    /// The most that one [`Engine::read`] may ask for: 1 MiB, or a quarter of a tiny arena.
    pub fn largest_read(&self) -> Bytes {
        Bytes(self.0.largest_read.into())
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.sharing.iter().for_each(|it| it.node.stop());
        self.ssd.close();
    }
}

impl Shared {
    fn now(&self) -> Moment {
        Moment(self.started.elapsed())
    }

    fn new_handle(&self) -> Handle {
        Handle(self.next_handle.fetch_add(1, Ordering::Relaxed))
    }

    /// Works on the metadata, and then acts on what the catalog has made of that.
    fn with_names<T>(&self, work: impl FnOnce(&mut Names) -> T) -> T {
        let mut names = self.names.lock();
        let result = work(&mut names);
        let Names { catalog, files, .. } = &mut *names;
        while let Some((inode, old)) = catalog.nodes.obsolete.pop() {
            self.sharing.iter().for_each(|it| it.invalidate(stamp_of(&old)));
            if let Some(key) =
                catalog.cache_keys.end(&old).map(|cache_key| title_of(&cache_key).key)
                && files.release_version(inode, key)
            {
                self.cache.lock().tiers.ram.retire(key);
            }
        }
        for (name, alias) in catalog.cache_keys.unsaved.drain(..) {
            self.sharing.iter().for_each(|it| it.renamed(name));
            self.memory.iter().for_each(|memory| memory.keep_alias(name, alias));
        }
        for (folder, name) in catalog.nodes.outdated_names.drain(..) {
            (self.hints)(Hint::Name(folder, name));
        }
        for (folder, name) in catalog.nodes.surplus() {
            (self.hints)(Hint::Surplus(folder, name));
        }
        result
    }

    /// Runs `job` on the timer's thread after `delay`, if the engine still exists.
    fn later(self: &Arc<Self>, delay: Duration, job: impl FnOnce(&Arc<Self>) + Send + 'static) {
        let shared = Arc::downgrade(self);
        self.timer.after(delay, move || shared.upgrade().iter().next().map_or((), job));
    }

    fn chore(self: &Arc<Self>, job: impl FnOnce(&Arc<Self>) + Send + 'static) {
        let shared = Arc::clone(self);
        self.chores.run(move || job(&shared));
    }
}
