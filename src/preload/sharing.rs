//! This machine as a node of a cluster: what it tells peers that it has, and what it gives them.

use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::fill::Filler;
use super::placed::Placed;
use crate::cluster::{Host, Wishes};
use crate::policy::network::{Holding, Tag};
use crate::policy::ssd::Name;
use crate::read::{Known, Peers, read_cached};

pub(crate) struct Sharing {
    peers: Arc<Peers>,
    filler: Arc<Filler>,
    placed: Placed,
    /// The titles that are being read or were last played, of which RAM may have some.
    in_use: Mutex<FxHashMap<Name, Known>>,
}

impl Sharing {
    pub(super) fn new(peers: Arc<Peers>, filler: Arc<Filler>) -> Self {
        Self { peers, placed: Placed::new(Arc::clone(&filler)), filler, in_use: Mutex::default() }
    }

    /// Joins the cluster. The error names the cause and the remedy.
    pub fn start(self: &Arc<Self>) -> Result<(), String> {
        self.peers.node.start(Arc::new(Arc::downgrade(self))).map_err(|error| error.to_string())
    }

    /// What it has stored on the coordinator's orders.
    pub fn placed_bytes(&self) -> u64 {
        self.placed.bytes()
    }

    /// What may be cached of a path, the likeliest to be current first.
    fn known_as(&self, name: Name) -> Vec<Known> {
        let in_use = self.in_use.lock().get(&name).copied();
        let alias = self.filler.names.alias(name).map(|it| (it.tag(), it.cached_as));
        let stored = self.filler.ssd().ask(|policy, _| policy.stored_key(name)).flatten();
        // An alias for the same bytes is newer than an open: a new mode, say, has moved the stamp.
        let in_use =
            in_use.filter(|(_, open)| alias.is_none_or(|(_, cached_as)| cached_as != *open));
        let known = in_use.into_iter().chain(alias).chain(stored.map(|it| (Tag::of(&it), it)));
        known.filter(|&(tag, _)| self.peers.may_give(tag)).collect()
    }

    fn read(&self, tag: Tag, bytes: &Range<u64>) -> Option<(Vec<u8>, u64)> {
        let read = self.known_as(tag.name).into_iter().find_map(|(own, cache_key)| {
            let size =
                Some(cache_key.version.size.0).filter(|&it| own == tag && bytes.end <= it)?;
            Some((read_cached(&self.filler.pipeline, &cache_key, bytes)?, size))
        });
        read.filter(|_| self.peers.may_give(tag))
    }

    fn holdings(&self, all: bool) -> Vec<(Name, Option<Holding>)> {
        let (cache, mut names) = (&self.filler.pipeline.cache, self.peers.take_changed());
        if all {
            let stored =
                cache.ssd.ask(|it, _| Vec::from_iter(it.stored_names().map(|(name, _)| name)));
            names.extend(stored.flatten());
        }
        if !names.is_empty() {
            names.extend(self.filler.names.aliases_of(|it| names.contains(&it)));
        }
        names.extend(self.poll_use());
        let holding = |(tag, cache_key): Known| Holding::new(tag.stamp, cache.runs(&cache_key));
        names
            .into_iter()
            .map(|name| (name, self.known_as(name).into_iter().find_map(holding)))
            .collect()
    }

    /// Takes in the titles that are in use now, and returns the paths of those that are or were.
    fn poll_use(&self) -> Vec<Name> {
        let readers = &self.filler.pipeline.readers;
        // A title that is closed in between is among those that were played.
        let reading =
            readers.reading().into_iter().filter(|it| it.tier.is_some()).map(|it| it.source);
        let reading = reading.filter(|source| source.is_shareable());
        let reading = reading.map(|it| (it.location.path.clone(), (it.tag, it.cache_key)));
        let titles = Vec::from_iter(readers.played().into_iter().rev().chain(reading));
        let now = FxHashMap::from_iter(titles.iter().map(|&(_, known)| (known.0.name, known)));
        titles.into_iter().for_each(|(path, known)| self.placed.viewed(path, known));
        let names = Vec::from_iter(now.keys().copied());
        std::mem::replace(&mut *self.in_use.lock(), now).into_keys().chain(names).collect()
    }
}

/// The node's threads do not keep the engine alive.
impl Host for Weak<Sharing> {
    fn read(&self, tag: Tag, bytes: &Range<u64>) -> Option<(Vec<u8>, u64)> {
        self.upgrade()?.read(tag, bytes)
    }

    fn holdings(&self, all: bool) -> Vec<(Name, Option<Holding>)> {
        self.upgrade().map(|it| it.holdings(all)).unwrap_or_default()
    }

    fn origin_latency(&self) -> Duration {
        self.upgrade().map(|it| it.filler.pipeline.cache.origin_latency()).unwrap_or_default()
    }

    fn set_coordinated(&self, has_coordinator: bool) {
        self.upgrade()
            .inspect(|it| it.filler.ssd().tell(|it, _| it.set_coordinated(has_coordinator)));
    }

    fn wishes(&self) -> (u64, Wishes) {
        self.upgrade().and_then(|it| it.placed.wishes(&*it.peers.node)).unwrap_or_default()
    }

    fn carry_out(&self, paths: &[Vec<u8>], goes_on: &dyn Fn() -> bool) -> bool {
        self.upgrade().is_some_and(|it| it.placed.carry_out(paths, goes_on))
    }
}
