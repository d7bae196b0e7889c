//! What is known of the origin's names and files, and for how long it may be trusted.
//!
//! The catalog makes no call on the origin. `fs` does, and reports what it saw.

mod cache_keys;
mod hint;
mod index;
mod invalidations;
mod listing;
mod node;
mod nodes;
mod numbering;
mod placing;
mod spelling;
pub(crate) mod stored;
mod version;

use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

pub(crate) use cache_keys::{Alias, CacheKeys, Holdings};
pub use hint::Hint;
pub(crate) use hint::Hints;
pub(crate) use listing::Listing;
pub(crate) use node::{Naming, Node};
pub(crate) use nodes::Nodes;
pub use numbering::Inode;
pub(crate) use numbering::candidates;
pub(crate) use spelling::folded;
pub(crate) use version::{stamp_of, tag_of, title_of};

use crate::error::Result;
use crate::origin::{Attributes, Capacity, Question, Stamp};
use crate::recent::Recent;

/// The memory for each of the caches below, in bytes.
const NAME_BYTES: usize = 4 << 20;
const LISTING_BYTES: usize = 24 << 20;
const ANSWER_BYTES: usize = 2 << 20;
/// What `--ttl never` amounts to, in a form that the kernel can add to its clock.
const FOREVER: Duration = Duration::from_secs(10 * 365 * 86_400);
/// A ttl of this or more outlasts a restart, and lets a listing prove that a name is absent.
const LASTING: Duration = Duration::from_secs(60);
/// The ttl while the origin is empty, as its share may be yet to come.
const BARREN_TTL: Duration = Duration::from_secs(1);
/// The ttl of an open file that may be growing.
const FOLLOWING_TTL: Duration = Duration::from_millis(250);

/// Something that the origin said, and when it was asked.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seen<T> {
    pub value: T,
    pub at: Instant,
}

impl<T> Seen<T> {
    pub fn with<U>(&self, value: U) -> Seen<U> {
        Seen { value, at: self.at }
    }

    /// The same, too old for any ttl.
    pub fn expired(self) -> Self {
        Self { at: self.at.checked_sub(FOREVER).unwrap_or(self.at), ..self }
    }
}

/// The latest word on something, however old it is.
pub(crate) struct Known<T> {
    pub seen: Seen<T>,
    /// Whether it can be used without asking the origin.
    pub is_fresh: bool,
}

/// A question about the file with this number and generation.
type Topic = (Inode, u32, Question);
pub(crate) type Answer = Result<Arc<[u8]>>;

/// What was seen in a folder, with its stamp and its generation: another may take its number over.
#[derive(Clone)]
struct InFolder<T> {
    stamp: Stamp,
    generation: u32,
    seen: Seen<T>,
}

pub(crate) struct Catalog {
    pub nodes: Nodes,
    pub cache_keys: CacheKeys,
    /// That of each filesystem in the library, by the folder that it is mounted on.
    pub capacities: FxHashMap<Inode, Seen<Capacity>>,
    /// Whether the origin has not been seen to hold anything.
    pub is_barren: bool,
    ttl: Duration,
    /// `None` is a name that is absent.
    names: Recent<(Inode, OsString), InFolder<Option<Attributes>>>,
    listings: Recent<Inode, InFolder<Arc<Listing>>>,
    answers: Recent<Topic, (Stamp, Seen<Answer>)>,
}

pub(crate) fn is_lasting(ttl: Option<Duration>) -> bool {
    ttl.is_none_or(|ttl| ttl >= LASTING)
}

impl Catalog {
    pub fn new(root: Seen<Attributes>, ttl: Option<Duration>, cache_keys: CacheKeys) -> Self {
        Self {
            nodes: Nodes::new(root),
            cache_keys,
            capacities: FxHashMap::default(),
            is_barren: false,
            ttl: ttl.map_or(FOREVER, |ttl| ttl.min(FOREVER)),
            names: Recent::new(NAME_BYTES),
            listings: Recent::new(LISTING_BYTES),
            answers: Recent::new(ANSWER_BYTES),
        }
    }

    /// How much longer something may be trusted, by its age alone.
    pub fn time_left<T>(&self, seen: &Seen<T>) -> Duration {
        let ttl = if self.is_barren { self.ttl.min(BARREN_TTL) } else { self.ttl };
        ttl.saturating_sub(seen.at.elapsed())
    }

    /// Whether the node is an open file that is looked at often, since it may be growing.
    pub fn follows(&self, node: &Node) -> bool {
        node.open_handles > 0 && (node.is_growing() || self.ttl < FOREVER && node.is_young())
    }

    /// How much longer a node's attributes may be trusted.
    pub fn trust(&self, node: &Node) -> Duration {
        match self.time_left(&node.attributes) {
            _ if self.nodes.is_invalidated(node, node.attributes.at) => Duration::ZERO,
            left if self.follows(node) => {
                left.min(FOLLOWING_TTL.saturating_sub(node.attributes.at.elapsed()))
            }
            left => left,
        }
    }

    fn mark<T>(&self, folder: Inode, seen: Seen<T>) -> Option<InFolder<T>> {
        let node = self.nodes.get(folder).ok()?;
        Some(InFolder { stamp: node.attributes.value.stamp(), generation: node.generation, seen })
    }

    /// `None` if it was seen in another folder.
    fn weigh<T>(
        &self,
        folder: Inode,
        InFolder { stamp, generation, seen }: InFolder<T>,
    ) -> Option<Known<T>> {
        let node = self.nodes.get(folder).ok().filter(|node| node.generation == generation)?;
        let is_fresh = node.attributes.value.stamp() == stamp && self.is_trusted(node, &seen);
        Some(Known { seen, is_fresh })
    }

    /// Whether something that was seen of a node is neither too old nor invalidated.
    pub fn is_trusted<T>(&self, node: &Node, seen: &Seen<T>) -> bool {
        !self.time_left(seen).is_zero() && !self.nodes.is_invalidated(node, seen.at)
    }

    /// The latest word on a name, from a lookup or a listing.
    pub fn name(&mut self, folder: Inode, name: &OsStr) -> Option<Known<Option<Attributes>>> {
        let looked_up = self.names.get(&(folder, name.to_owned())).cloned();
        let looked_up = looked_up.and_then(|it| self.weigh(folder, it));
        let is_later =
            |it: &Known<_>| looked_up.as_ref().is_none_or(|other| other.seen.at < it.seen.at);
        let listed = self.listing(folder).filter(is_later).and_then(|Known { seen, is_fresh }| {
            let (value, is_sure) = match seen.value.find(name) {
                Some(listed) => (Some(listed.known()?), listed.examined),
                None => (None, is_fresh && self.ttl >= LASTING && seen.value.rules_out(name)),
            };
            Some(Known { seen: seen.with(value), is_fresh: is_fresh && is_sure })
        });
        let Known { seen, is_fresh } = listed.or(looked_up)?;
        let is_invalid = seen
            .value
            .is_some_and(|found| self.nodes.is_outdated((folder, name), &seen.with(found)));
        Some(Known { seen, is_fresh: is_fresh && !is_invalid })
    }

    /// Keeps it, unless something newer is in already. So do the others.
    pub fn store_name(&mut self, folder: Inode, name: &OsStr, seen: Seen<Option<Attributes>>) {
        let key = (folder, name.to_owned());
        let is_newest = self.names.get(&key).is_none_or(|old| old.seen.at <= seen.at);
        if let Some(marked) = self.mark(folder, seen).filter(|_| is_newest) {
            self.names.insert(key, marked, name.len());
        }
    }

    pub fn listing(&mut self, folder: Inode) -> Option<Known<Arc<Listing>>> {
        let marked = self.listings.get(&folder)?.clone();
        let known = self.weigh(folder, marked)?;
        Some(Known { is_fresh: known.is_fresh && known.seen.value.is_whole, ..known })
    }

    pub fn store_listing(&mut self, folder: Inode, seen: Seen<Arc<Listing>>) {
        let is_newest = self.listing(folder).is_none_or(|old| old.seen.at <= seen.at);
        if let Some(marked) = self.mark(folder, seen).filter(|_| is_newest) {
            let bytes = marked.seen.value.heap_bytes();
            self.listings.insert(folder, marked, bytes);
        }
    }

    pub fn answer(&mut self, inode: Inode, question: &Question) -> Option<Known<Answer>> {
        let node = self.nodes.get(inode).ok()?;
        let file = &node.attributes.value;
        let (stamp, seen) = self.answers.get(&(inode, node.generation, question.clone()))?.clone();
        let is_fresh = stamp == file.stamp()
            && !self.time_left(&seen).is_zero()
            && !self.nodes.changes.covers(file.id, seen.at);
        Some(Known { seen, is_fresh })
    }

    /// `file` is what the node was like when it was asked about.
    pub fn store_answer(
        &mut self,
        (inode, file): (Inode, &Attributes),
        question: Question,
        seen: Seen<Answer>,
    ) {
        let Ok(node) = self.nodes.get(inode) else { return };
        let bytes = seen.value.as_ref().map_or(0, |answer| answer.len());
        self.answers.insert((inode, node.generation, question), (file.stamp(), seen), bytes);
    }
}
