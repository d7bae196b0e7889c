//! What is known of the origin's names and files, and for how long it may be trusted.
//!
//! The catalog makes no call on the origin. The engine does, and reports what it saw.

mod listing;
mod nodes;
mod numbering;
mod version;

use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use listing::Listing;
pub(crate) use nodes::{Node, Nodes};
pub use numbering::Inode;
pub(crate) use version::{Change, edition_of, title_of};

use crate::error::Result;
use crate::origin::{Attributes, Capacity, FileId, Question, Stamp};
use crate::recent::Recent;

/// The memory for each of the caches below, in bytes.
const NAME_BYTES: usize = 4 << 20;
const LISTING_BYTES: usize = 12 << 20;
const ANSWER_BYTES: usize = 2 << 20;
/// What `--ttl never` amounts to, in a form that the kernel can add to its clock.
const FOREVER: Duration = Duration::from_secs(10 * 365 * 86_400);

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
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Ttl(Duration);

impl Ttl {
    /// How much longer it may be trusted, if at all.
    pub fn left<T>(self, seen: &Seen<T>) -> Option<Duration> {
        self.0.checked_sub(seen.at.elapsed()).filter(|left| !left.is_zero())
    }

    pub fn is_fresh<T>(self, seen: &Seen<T>) -> bool {
        self.left(seen).is_some()
    }
}

/// A question about one version of one file.
pub(crate) type Topic = (FileId, Stamp, Question);
pub(crate) type Answer = Result<Arc<[u8]>>;

/// What was seen in a folder, with the stamp that it had: another may take its number over.
type InFolder<T> = (Stamp, Seen<T>);

pub(crate) struct Catalog {
    pub ttl: Ttl,
    pub nodes: Nodes,
    pub capacity: Option<Seen<Capacity>>,
    /// `None` is a name that is absent.
    names: Recent<(Inode, OsString), InFolder<Option<Attributes>>>,
    listings: Recent<Inode, InFolder<Arc<Listing>>>,
    answers: Recent<Topic, Seen<Answer>>,
}

impl Catalog {
    pub fn new(root: Seen<Attributes>, ttl: Option<Duration>) -> Self {
        Self {
            ttl: Ttl(ttl.map_or(FOREVER, |ttl| ttl.min(FOREVER))),
            nodes: Nodes::new(root),
            capacity: None,
            names: Recent::new(NAME_BYTES),
            listings: Recent::new(LISTING_BYTES),
            answers: Recent::new(ANSWER_BYTES),
        }
    }

    /// The latest word on a name, from a lookup or a listing, however old it is.
    pub fn last_seen(
        &mut self,
        folder: Inode,
        name: &OsStr,
    ) -> Option<InFolder<Option<Attributes>>> {
        let looked_up = self.names.get(&(folder, name.to_owned())).copied();
        let listing = self.listings.get(&folder);
        let listed = listing
            .and_then(|(stamp, seen)| Some((*stamp, seen.with(Some(seen.value.find(name)?)))));
        looked_up.into_iter().chain(listed).max_by_key(|(_, seen)| seen.at)
    }

    /// Whether what was seen in a folder with this stamp can still be trusted.
    fn trusts<T>(&self, folder: Inode, stamp: Stamp, seen: &Seen<T>) -> bool {
        let is_unchanged =
            |node: &Node| node.attributes.value.stamp() == stamp && !node.doubts(seen.at);
        self.ttl.is_fresh(seen) && self.nodes.get(folder).is_ok_and(is_unchanged)
    }

    fn stamp(&self, folder: Inode) -> Option<Stamp> {
        Some(self.nodes.get(folder).ok()?.attributes.value.stamp())
    }

    /// The latest word on a name, if it can still be trusted.
    pub fn name(&mut self, folder: Inode, name: &OsStr) -> Option<Seen<Option<Attributes>>> {
        let (stamp, seen) = self.last_seen(folder, name)?;
        let doubted = seen.value.is_some_and(|found| self.nodes.doubts(&seen.with(found)));
        (!doubted && self.trusts(folder, stamp, &seen)).then_some(seen)
    }

    pub fn store_name(&mut self, folder: Inode, name: &OsStr, seen: Seen<Option<Attributes>>) {
        if let Some(stamp) = self.stamp(folder) {
            self.names.insert((folder, name.to_owned()), (stamp, seen), name.len());
        }
    }

    pub fn listing(&mut self, folder: Inode) -> Option<Seen<Arc<Listing>>> {
        let (stamp, seen) = self.listings.get(&folder)?.clone();
        self.trusts(folder, stamp, &seen).then_some(seen)
    }

    pub fn store_listing(&mut self, folder: Inode, seen: Seen<Arc<Listing>>) {
        if let Some(stamp) = self.stamp(folder) {
            let bytes = seen.value.heap_bytes();
            self.listings.insert(folder, (stamp, seen), bytes);
        }
    }

    pub fn answer(&mut self, topic: &Topic) -> Option<Answer> {
        let seen = self.answers.get(topic).filter(|seen| self.ttl.is_fresh(seen))?;
        Some(seen.value.clone())
    }

    pub fn store_answer(&mut self, topic: Topic, seen: Seen<Answer>) {
        let bytes = seen.value.as_ref().map_or(0, |answer| answer.len());
        self.answers.insert(topic, seen, bytes);
    }
}
