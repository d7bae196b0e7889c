//! Finds out something of a file: from the catalog while that is fresh, then from the cache
//! directory, then from the origin, and from whatever was last known if the origin is away.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::ask::{Call, Patience};
use super::memory::Memory;
use super::{Names, Shared, rights};
use crate::catalog::stored::About;
use crate::catalog::{Answer, Catalog, Inode, Known, Listing, Seen};
use crate::error::{Error, Result};
use crate::origin::{Attributes, Capacity, Location, Look, Question, Sameness};

/// On some shares each folder that is asked about has one.
const MOST_CAPACITIES: usize = 1024;

/// Whose word will do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trust {
    Cache,
    /// The origin's server alone.
    Server,
}

pub(super) trait Query: Clone + Send + 'static {
    type Value: Clone + Send;

    fn known(&self, catalog: &mut Catalog, inode: Inode) -> Option<Known<Self::Value>>;
    /// Puts what the notes say into the catalog.
    fn recall(&self, shared: &Shared, memory: &Memory, at: (Inode, &Location));
    /// Asks the origin, and records the answer.
    fn fetch(&self, shared: &Arc<Shared>, call: &Call, trust: Trust) -> Result<Self::Value>;
    /// What will do in an outage, if nothing is known.
    fn guess(&self, _: &Shared, _: Inode) -> Option<Self::Value> {
        None
    }
}

impl Shared {
    pub(super) fn consult<Q: Query>(
        self: &Arc<Self>,
        (inode, trust): (Inode, Trust),
        query: Q,
        done: impl FnOnce(&Arc<Self>, Result<Seen<Q::Value>>) + Send + 'static,
    ) {
        let known = query.known(&mut self.names.lock().catalog, inode);
        if known.is_some() || self.memory.is_none() {
            return self.go_on((inode, trust), query, known, done);
        }
        let asked = query.clone();
        let read = move |shared: &Self, memory: &Memory| {
            shared.location(inode).iter().for_each(|at| asked.recall(shared, memory, (inode, at)));
        };
        self.recall(read, move |shared| {
            let known = query.known(&mut shared.names.lock().catalog, inode);
            shared.go_on((inode, trust), query, known, done);
        });
    }

    fn go_on<Q: Query>(
        self: &Arc<Self>,
        (inode, trust): (Inode, Trust),
        query: Q,
        known: Option<Known<Q::Value>>,
        done: impl FnOnce(&Arc<Self>, Result<Seen<Q::Value>>) + Send + 'static,
    ) {
        let known_at = known.as_ref().map(|known| known.seen.at);
        let last = match known.filter(|_| trust == Trust::Cache) {
            Some(Known { seen, is_fresh: true }) => return done(self, Ok(seen)),
            known => known.map(|known| known.seen.expired()),
        };
        let guess =
            (last.is_none() && trust == Trust::Cache).then(|| query.guess(self, inode)).flatten();
        let patience = match known_at {
            _ if guess.is_some() => Patience::Firm,
            _ if last.is_none() => Patience::Full,
            Some(at) if self.names.lock().catalog.nodes.has_changed_since(inode, at) => {
                Patience::Firm
            }
            _ => Patience::Brief,
        };
        let asked = query.clone();
        self.ask(
            (inode, patience),
            move |shared, call| Ok(call.saw(asked.fetch(shared, call, trust)?)),
            move |shared, found| match found {
                Err(error) if error.is_outage() && trust == Trust::Cache => {
                    // The notes may have come meanwhile.
                    let late = || query.known(&mut shared.names.lock().catalog, inode);
                    let guess = guess.map(|value| Seen { value, at: Instant::now() });
                    done(
                        shared,
                        last.or_else(|| Some(late().map(|it| it.seen).or(guess)?.expired()))
                            .ok_or(error),
                    );
                }
                found => done(shared, found),
            },
        );
    }

    /// The notes, if something that was seen in this folder is fit to be one.
    fn notes_for<T>(
        &self,
        names: &Names,
        (folder, path): (Inode, &Path),
        seen: &Seen<T>,
    ) -> Option<&Memory> {
        let nodes = &names.catalog.nodes;
        let is_fit = !nodes.is_invalidated(nodes.get(folder).ok()?, seen.at)
            && !names.unsettled.contains_key(path);
        self.memory.as_ref().filter(|_| is_fit)
    }
}

/// A name in a folder.
#[derive(Clone)]
pub(super) struct Name(pub OsString);

impl Query for Name {
    type Value = Option<Attributes>;

    fn known(&self, catalog: &mut Catalog, folder: Inode) -> Option<Known<Self::Value>> {
        catalog.name(folder, &self.0)
    }

    fn recall(&self, shared: &Shared, memory: &Memory, (folder, at): (Inode, &Location)) {
        if shared.names.lock().catalog.listing(folder).is_none() {
            Entries.recall(shared, memory, (folder, at));
        }
        if let Some(seen) = memory.recall(About::Name(&at.path, &self.0), &at.attributes) {
            shared.names.lock().catalog.store_name(folder, &self.0, seen);
        }
    }

    fn fetch(&self, shared: &Arc<Shared>, call: &Call, trust: Trust) -> Result<Self::Value> {
        let (Self(name), folder) = (self, call.inode);
        let at = shared.location(folder)?;
        let before = |name: &OsStr| shared.names.lock().catalog.name(folder, name)?.seen.value;
        let look = Look { asks_server: trust == Trust::Server, before: &before };
        let seen = call.saw(shared.tree.look_up(&at, name, &look)?);
        shared.note_identity();
        shared.with_names(|names| {
            let before = names.catalog.name(folder, name).map(|known| known.seen);
            let version = |file: Option<Attributes>| file.map(|it| (it.id, it.stamp()));
            let is_news = before.is_none_or(|before| version(before.value) != version(seen.value));
            if let Some(Seen { value: Some(old), at }) = before
                && is_news
                && at <= seen.at
                && old.is_file()
                && old.links == 1
                && seen
                    .value
                    .is_none_or(|new| !old.is_still(&new, false) && new.mounting == old.mounting)
            {
                let nodes = &mut names.catalog.nodes;
                let inode = nodes.find(&old).or_else(|| nodes.named(folder, name));
                nodes.obsolete.push((inode, old));
            }
            names.catalog.store_name(folder, name, seen);
            let is_lasting = crate::catalog::is_lasting(shared.config.ttl);
            // A listing that says otherwise would outlast this sighting.
            let listing =
                names.catalog.listing(folder).filter(|it| it.is_fresh && it.seen.at < seen.at);
            let listed =
                listing.map(|it| it.seen.value.find(name).map(|entry| entry.attributes.stamp()));
            let is_contradicted =
                listed.is_some_and(|stamp| stamp != seen.value.map(|it| it.stamp()));
            let matters = is_lasting || trust == Trust::Server;
            if matters && is_contradicted && !names.unsettled.contains_key(&at.path) {
                shared.changed(names, folder);
            }
            if is_lasting || is_news && (before.is_some() || seen.value.is_some()) {
                let seen = if names.catalog.is_barren { seen.expired() } else { seen };
                let notes = shared.notes_for(names, (folder, &at.path), &call.saw(()));
                notes.inspect(|notes| {
                    notes.keep(About::Name(&at.path, name), &at.attributes, &seen)
                });
            }
        });
        rights::learn(shared, folder, || {});
        Ok(seen.value)
    }
}

/// All that is in a folder.
#[derive(Clone)]
pub(super) struct Entries;

impl Query for Entries {
    type Value = Arc<Listing>;

    fn known(&self, catalog: &mut Catalog, folder: Inode) -> Option<Known<Self::Value>> {
        catalog.listing(folder)
    }

    fn recall(&self, shared: &Shared, memory: &Memory, (folder, at): (Inode, &Location)) {
        if let Some(seen) = memory.recall(About::Listing(&at.path), &at.attributes) {
            shared.names.lock().catalog.store_listing(folder, seen);
            shared.tree.listen_quietly(&shared.origin, at);
        }
    }

    fn fetch(&self, shared: &Arc<Shared>, call: &Call, trust: Trust) -> Result<Self::Value> {
        let folder = call.inode;
        let at = shared.location(folder)?;
        let last = shared.names.lock().catalog.listing(folder).map(|known| known.seen.value);
        let before = |name: &OsStr| last.as_ref()?.find(name)?.known();
        let look = Look { asks_server: trust == Trust::Server, before: &before };
        let seen = call.saw(Arc::new(Listing::new(shared.tree.list(&at, &look, || call.pulse())?)));
        shared.note_identity();
        let mut names = shared.names.lock();
        names.catalog.store_listing(folder, seen.clone());
        let notes = shared.notes_for(&names, (folder, &at.path), &seen);
        let seen = if names.catalog.is_barren { seen.expired() } else { seen };
        drop(names);
        notes.inspect(|notes| notes.keep(About::Listing(&at.path), &at.attributes, &seen));
        rights::learn(shared, folder, || {});
        Ok(seen.value)
    }
}

impl Query for Question {
    type Value = Answer;

    fn known(&self, catalog: &mut Catalog, inode: Inode) -> Option<Known<Answer>> {
        catalog.answer(inode, self)
    }

    fn recall(&self, shared: &Shared, memory: &Memory, (inode, at): (Inode, &Location)) {
        if let Some(seen) = memory.recall(About::Answer(&at.path, self), &at.attributes) {
            shared.names.lock().catalog.store_answer((inode, &at.attributes), self.clone(), seen);
        }
    }

    fn fetch(&self, shared: &Arc<Shared>, call: &Call, _: Trust) -> Result<Answer> {
        let (held, at) = shared.locate(call.inode)?;
        // A refusal is an answer, and is remembered. A failure is not.
        let seen = call.saw(match held.answer(self) {
            Err(error @ Error::Origin(libc::ENODATA | libc::EOPNOTSUPP | libc::EACCES)) => {
                Err(error)
            }
            answer => Ok(Arc::from(answer?)),
        });
        let mut names = shared.names.lock();
        names.catalog.store_answer((call.inode, &at.attributes), self.clone(), seen.clone());
        let notes = shared.notes_for(&names, (call.inode, &at.path), &seen);
        notes.inspect(|notes| notes.keep(About::Answer(&at.path, self), &at.attributes, &seen));
        Ok(seen.value)
    }

    fn guess(&self, shared: &Shared, inode: Inode) -> Option<Answer> {
        rights::guess(shared, inode, self)
    }
}

/// The size and free space of the filesystem that is mounted on a folder. The notes have the root's.
#[derive(Clone)]
pub(super) struct Space;

impl Query for Space {
    type Value = Capacity;

    fn known(&self, catalog: &mut Catalog, top: Inode) -> Option<Known<Capacity>> {
        let seen = *catalog.capacities.get(&top)?;
        Some(Known { seen, is_fresh: !catalog.time_left(&seen).is_zero() })
    }

    fn recall(&self, shared: &Shared, memory: &Memory, _: (Inode, &Location)) {
        if let Some(seen) = memory.recall_capacity() {
            shared.names.lock().catalog.capacities.entry(Inode::ROOT).or_insert(seen);
        }
    }

    fn fetch(&self, shared: &Arc<Shared>, call: &Call, _: Trust) -> Result<Capacity> {
        let seen = call.saw(shared.locate(call.inode)?.0.capacity()?);
        let mut names = shared.names.lock();
        // An empty origin may be a bare mount point, on some other disk.
        let is_sure = !names.catalog.is_barren;
        if names.catalog.capacities.len() >= MOST_CAPACITIES {
            names.catalog.capacities.retain(|&top, _| top == Inode::ROOT);
        }
        names.catalog.capacities.insert(call.inode, if is_sure { seen } else { seen.expired() });
        let notes = shared.memory.iter().filter(|_| is_sure && call.inode == Inode::ROOT);
        notes.for_each(|memory| memory.keep_capacity(&seen));
        Ok(seen.value)
    }

    fn guess(&self, shared: &Shared, _: Inode) -> Option<Capacity> {
        Some(shared.names.lock().catalog.capacities.get(&Inode::ROOT)?.value)
    }
}
