//! The engine as a node of a cluster: what it tells peers that it has, and what it gives them.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Shared;
use crate::catalog::title_of;
use crate::cluster::{Host, Node, Wishes};
use crate::policy::disks::joined;
use crate::policy::network::{Holding, Tag};
use crate::policy::ssd::{CacheKey, Name};
use crate::ssd::{Array, SECTOR};

const MOST_DOUBTED: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
const MOST_VIEWED: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

/// A title under its own name and stamp, and the edition that it is cached as.
pub(super) type Known = (Tag, CacheKey);

/// Which copies with some stamp may be of other bytes.
#[derive(Clone, Copy, PartialEq)]
enum Invalidation {
    All,
    /// A peer may have read the file while it was written here.
    Theirs,
}

/// Its locks are taken last, and alone.
pub(super) struct Sharing {
    pub node: Arc<Node>,
    pub placed_bytes: AtomicU64,
    /// The paths of the titles that were last read. The history has only their hashes.
    pub viewed: Mutex<LruCache<Name, (PathBuf, Known)>>,
    /// The paths whose holdings may have changed.
    changed: Arc<Mutex<FxHashSet<Name>>>,
    /// The titles that are being read or were last played, of which RAM may have some.
    in_use: Mutex<FxHashMap<Name, Known>>,
    /// The stamps of versions that have ended here. A peer's copy with such a stamp may be of the
    /// old bytes though the new have it too, as where times are coarse.
    doubted: Mutex<LruCache<u64, Invalidation>>,
}

impl Sharing {
    pub fn new(node: Arc<Node>, ssd: &Array) -> Self {
        let changed = Arc::<Mutex<FxHashSet<Name>>>::default();
        for tier in ssd.iter() {
            let changed = Arc::clone(&changed);
            tier.listen(move |name| _ = changed.lock().insert(name));
            tier.decide(|policy, _| policy.set_fetch_costs(node.clone()));
        }
        let (viewed, doubted) =
            (Mutex::new(LruCache::new(MOST_VIEWED)), Mutex::new(LruCache::new(MOST_DOUBTED)));
        Self {
            node,
            placed_bytes: AtomicU64::new(0),
            viewed,
            changed,
            in_use: Mutex::default(),
            doubted,
        }
    }

    pub fn invalidate(&self, stamp: u64) {
        self.doubted.lock().put(stamp, Invalidation::All);
    }

    /// The file has been written here, and what is cached of it from now on is right.
    pub fn written(&self, stamp: u64) {
        self.doubted.lock().put(stamp, Invalidation::Theirs);
    }

    fn may_give(&self, tag: Tag) -> bool {
        self.doubted.lock().peek(&tag.stamp) != Some(&Invalidation::All)
    }

    /// Another edition now stands for this path.
    pub fn renamed(&self, name: Name) {
        self.changed.lock().insert(name);
    }

    pub fn has_holder(&self, tag: Tag, bytes: &Range<u64>) -> bool {
        self.node.has_holder(tag, bytes) && !self.doubted.lock().contains(&tag.stamp)
    }
}

impl Shared {
    /// What may be cached of a path, the likeliest to be current first.
    fn known_as(&self, sharing: &Sharing, name: Name) -> Vec<Known> {
        let in_use = sharing.in_use.lock().get(&name).copied();
        let alias =
            self.names.lock().catalog.cache_keys.alias(name).map(|it| (it.tag(), it.cached_as));
        let stored = self.ssd.ask(|policy, _| policy.stored_key(name)).flatten();
        // An alias for the same bytes is newer than an open: a new mode, say, has moved the stamp.
        let in_use =
            in_use.filter(|(_, open)| alias.is_none_or(|(_, cached_as)| cached_as != *open));
        let known = in_use.into_iter().chain(alias).chain(stored.map(|it| (Tag::of(&it), it)));
        known.filter(|&(tag, _)| sharing.may_give(tag)).collect()
    }

    fn holding(&self, (tag, cache_key): Known) -> Option<Holding> {
        let (mut runs, whole) = (self.ssd.stored_runs(&cache_key), 0..cache_key.version.size.0);
        if runs.first() != Some(&whole) {
            let pages = self.cache.lock().tiers.ram.pages_of(title_of(&cache_key).key);
            runs.extend(pages.into_iter().map(|page| self.geometry.clip(page, &whole)));
        }
        Holding::new(tag.stamp, joined(runs, 0))
    }

    /// Adds some bytes of one page.
    pub(super) fn read_cached(
        &self,
        cache_key: &CacheKey,
        bytes: &Range<u64>,
        data: &mut Vec<u8>,
    ) -> Option<()> {
        let index = self.geometry.page_at(bytes.start);
        let pinned = self.cache.lock().tiers.ram.pin(title_of(cache_key).key, index);
        if let Some(frame) = pinned {
            data.extend(&self.arena.read(frame)[self.geometry.within_page(bytes)]);
            self.cache.lock().tiers.ram.unpin(frame);
            return Some(());
        }
        let sectors = bytes.start / SECTOR * SECTOR
            ..bytes.end.next_multiple_of(SECTOR).min(cache_key.version.size.0);
        let (tier, stored) = self.ssd.read_page(cache_key, &sectors)?;
        tier.count_read(cache_key, bytes);
        data.extend(
            &stored[(bytes.start - sectors.start) as usize..(bytes.end - sectors.start) as usize],
        );
        Some(())
    }

    /// Notes the titles that are in use now, and returns the paths of those that are or were.
    fn poll_use(&self, sharing: &Sharing) -> Vec<Name> {
        let cache = self.cache.lock();
        let reading = cache
            .handles
            .values()
            .filter(|it| it.meter.source().is_some() && it.source.is_shareable());
        let reading = reading
            .map(|it| (it.source.location.path.clone(), (it.source.tag, it.source.cache_key)));
        let titles = Vec::from_iter(cache.played.iter().rev().cloned().chain(reading));
        drop(cache);
        let now = FxHashMap::from_iter(titles.iter().map(|&(_, known)| (known.0.name, known)));
        for (path, known) in titles {
            if self
                .ssd
                .ask(|it, now| it.is_placed() && it.predicted_viewings(now, known.1.name).is_some())
                .any(|it| it)
            {
                sharing.viewed.lock().put(known.0.name, (path, known));
            }
        }
        let names = Vec::from_iter(now.keys().copied());
        std::mem::replace(&mut *sharing.in_use.lock(), now).into_keys().chain(names).collect()
    }
}

/// The node's threads do not keep the engine alive.
impl Host for Weak<Shared> {
    fn read(&self, tag: Tag, bytes: &Range<u64>) -> Option<(Vec<u8>, u64)> {
        let shared = self.upgrade()?;
        let sharing = shared.sharing.as_ref()?;
        let read = shared.known_as(sharing, tag.name).into_iter().find_map(|(own, cache_key)| {
            let (size, mut data) = (cache_key.version.size.0, Vec::new());
            (own == tag && bytes.end <= size)
                .then(|| data.reserve((bytes.end - bytes.start) as usize))?;
            let mut parts =
                shared.geometry.pages(bytes).map(|page| shared.geometry.clip(page, bytes));
            parts.try_for_each(|part| shared.read_cached(&cache_key, &part, &mut data))?;
            Some((data, size))
        });
        // A read may have been waiting for a frame that was pinned here.
        shared.settle(shared.cache.lock());
        read.filter(|_| sharing.may_give(tag))
    }

    fn holdings(&self, all: bool) -> Vec<(Name, Option<Holding>)> {
        let Some(shared) = self.upgrade() else { return Vec::new() };
        let Some(sharing) = &shared.sharing else { return Vec::new() };
        let mut names = std::mem::take(&mut *sharing.changed.lock());
        if all {
            let stored =
                shared.ssd.ask(|it, _| Vec::from_iter(it.stored_names().map(|(name, _)| name)));
            names.extend(stored.flatten());
        }
        if !names.is_empty() {
            let aliases = Vec::from_iter(
                shared.names.lock().catalog.cache_keys.aliases_of(|it| names.contains(&it)),
            );
            names.extend(aliases);
        }
        names.extend(shared.poll_use(sharing));
        let holding =
            |name| shared.known_as(sharing, name).into_iter().find_map(|it| shared.holding(it));
        names.into_iter().map(|name| (name, holding(name))).collect()
    }

    fn origin_latency(&self) -> Duration {
        self.upgrade().map(|shared| shared.cache.lock().depth.latency()).unwrap_or_default()
    }

    fn set_coordinated(&self, has_coordinator: bool) {
        self.upgrade()
            .inspect(|shared| shared.ssd.tell(|it, _| it.set_coordinated(has_coordinator)));
    }

    fn wishes(&self) -> (u64, Wishes) {
        self.upgrade().and_then(|shared| shared.wishes()).unwrap_or_default()
    }

    fn carry_out(&self, paths: &[Vec<u8>], goes_on: &dyn Fn() -> bool) -> bool {
        self.upgrade().is_some_and(|shared| shared.carry_out(paths, goes_on))
    }
}
