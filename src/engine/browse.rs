//! Names and attributes, as the mount shows them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use super::ask::{Call, Patience};
use super::query::{Name, Space, Trust};
use super::source::{Phase, Source};
use super::{Engine, Handle, Names, Shared};
use crate::catalog::{Catalog, Inode, Node, Seen};
use crate::error::{Error, Result};
use crate::origin::{Attributes, Capacity, Question};

/// A file as the mount shows it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// Its number.
    pub inode: Inode,
    /// Differs between versions of its content that share the number.
    pub generation: u64,
    /// Its attributes.
    pub attributes: Attributes,
    /// How much longer all this may be trusted.
    pub ttl: Duration,
}

/// The outcome of [`Engine::look_up`].
#[derive(Clone, Copy, Debug)]
pub enum Lookup {
    /// The engine keeps the inode until a matching [`Engine::forget`].
    Found(Entry),
    /// There is no such name, and that may be trusted for so long.
    Absent(Duration),
}

impl Lookup {
    /// The entry, if there is one.
    pub fn entry(self) -> Option<Entry> {
        match self {
            Self::Found(entry) => Some(entry),
            Self::Absent(_) => None,
        }
    }
}

pub(super) fn entry(catalog: &Catalog, inode: Inode, node: &Node) -> Entry {
    let (generation, attributes) = (node.generation, node.attributes.value);
    Entry { inode, generation, attributes, ttl: catalog.trust(node) }
}

/// The node, unless the caller holds an older version of it.
pub(super) fn current(catalog: &Catalog, inode: Inode) -> Result<Entry> {
    let node = catalog.nodes.get(inode)?;
    node.announced_at.map(|_| entry(catalog, inode, node)).ok_or(Error::Stale)
}

/// Whether it is one entry's name, and so cannot lead out of its folder.
pub(super) fn check_name(name: &OsStr) -> Result<()> {
    let is_special =
        matches!(name.as_bytes(), b"" | b"." | b"..") || name.as_bytes().contains(&b'/');
    if is_special { Err(Error::Invalid) } else { Ok(()) }
}

impl Names {
    fn found(
        &mut self,
        folder: Inode,
        name: &OsStr,
        seen: Seen<Option<Attributes>>,
    ) -> Result<Lookup> {
        let catalog = &mut self.catalog;
        let ttl = catalog.time_left(&seen);
        let Some(attributes) = seen.value else { return Ok(Lookup::Absent(ttl)) };
        let inode = catalog.nodes.enter(folder, name, seen.with(attributes))?;
        let node = catalog.nodes.get(inode)?;
        let (is_there, now) = ((node.parent, &*node.name) == (folder, name), node.attributes.value);
        // An old sighting's number has since been seen under another name.
        if !is_there && (now.links <= 1 || attributes.is_succeeded_by(&now)) {
            return Ok(Lookup::Absent(Duration::ZERO));
        }
        Ok(Lookup::Found(self.announce(inode, ttl)?))
    }

    /// The caller is being told of the node, and holds it from now on.
    pub(super) fn announce(&mut self, inode: Inode, ttl: Duration) -> Result<Entry> {
        self.catalog.nodes.announce(inode);
        let entry = current(&self.catalog, inode)?;
        Ok(Entry { ttl: entry.ttl.min(ttl), ..entry })
    }
}

impl Shared {
    /// Asks the origin for a node's attributes.
    pub(super) fn examine(&self, call: &Call, trust: Trust) -> Result<()> {
        let (held, _) = self.locate(call.inode)?;
        let names = self.names.lock();
        let is_followed = names.catalog.follows(names.catalog.nodes.get(call.inode)?);
        drop(names);
        let asks_server = is_followed || trust == Trust::Server;
        let found = if asks_server { held.attributes_from_server() } else { held.attributes() }?;
        self.with_names(|names| {
            names.catalog.nodes.update(call.inode, call.saw(found), false)?;
            if call.inode == Inode::ROOT {
                self.remember_origin(names, false);
            }
            Ok(())
        })
    }

    /// The attributes of the version that a handle reads.
    fn attributes_of(&self, source: &Source) -> Entry {
        let (inode, generation, attributes) =
            (source.inode, source.generation, source.attributes());
        let known = current(&self.names.lock().catalog, inode).ok();
        let is_same = |it: &Entry| {
            it.generation == generation
                && (source.phase() == Phase::Written || it.attributes.stamp() == attributes.stamp())
        };
        known.filter(is_same).unwrap_or(Entry {
            inode,
            generation,
            attributes,
            ttl: Duration::ZERO,
        })
    }
}

impl Engine {
    /// Finds `name` in a folder.
    pub fn look_up(
        &self,
        folder: Inode,
        name: &OsStr,
        done: impl FnOnce(Result<Lookup>) + Send + 'static,
    ) {
        if let Err(error) = check_name(name) {
            return done(Err(error));
        }
        self.0.hear();
        let name = name.to_owned();
        self.0.consult((folder, Trust::Cache), Name(name.clone()), move |shared, seen| {
            done(shared.with_names(|names| names.found(folder, &name, seen?)));
        });
    }

    /// Lets go of an inode that was found so many times.
    pub fn forget(&self, inode: Inode, lookups: u64) {
        self.0.names.lock().catalog.nodes.forget(inode, lookups);
    }

    /// A file's attributes. With a `handle` they are those of the version that it reads.
    pub fn attributes(
        &self,
        inode: Inode,
        handle: Option<Handle>,
        done: impl FnOnce(Result<Entry>) + Send + 'static,
    ) {
        let shared = &self.0;
        let source = handle.and_then(|handle| shared.cache.lock().source(handle).cloned());
        if let Some(source) = source {
            let known = shared.attributes_of(&source);
            if !known.ttl.is_zero() || source.phase() == Phase::Gone {
                return done(Ok(known));
            }
            let followed = Arc::clone(&source);
            let follow = move |shared: &Arc<Shared>, call: &Call| {
                // A file that is served from the cache need not be opened to see that it is as it was.
                if followed.file()?.is_none() {
                    shared.examine(call, Trust::Cache)?;
                    if followed.vouches_for(shared.location(inode)?.attributes.stamp()) {
                        return Ok(());
                    }
                }
                followed.catch_up(shared)
            };
            return shared.ask((inode, Patience::Brief), follow, move |shared, _| {
                let moved_to = handle.and_then(|it| shared.cache.lock().source(it).cloned());
                done(Ok(shared.attributes_of(&moved_to.unwrap_or(source))));
            });
        }
        let known = current(&shared.names.lock().catalog, inode);
        let Ok(Entry { ttl: Duration::ZERO, generation, .. }) = known else { return done(known) };
        let examine = |shared: &Arc<Shared>, call: &Call| shared.examine(call, Trust::Cache);
        shared.ask((inode, Patience::Brief), examine, move |shared, examined| {
            done(shared.with_names(|Names { catalog, .. }| {
                let node = catalog.nodes.get(inode)?;
                let is_gone = node.is_nameless && node.attributes.value.links == 0;
                match examined {
                    // It has lost its name, but `fstat` must go on working.
                    Err(Error::Stale) if node.open_handles > 0 || is_gone => {}
                    Err(error) if !error.is_outage() => return Err(error),
                    _ => {}
                }
                // New attributes on the caller's old inode could cut a reader short.
                current(catalog, inode)
                    .ok()
                    .filter(|it| it.generation == generation)
                    .ok_or(Error::Stale)
            }));
        });
    }

    /// Answers a [`Question`] about a file.
    pub fn answer(
        &self,
        inode: Inode,
        question: Question,
        done: impl FnOnce(Result<&[u8]>) + Send + 'static,
    ) {
        // Entering a folder asks this, and must work while the origin is away or asleep.
        let known = current(&self.0.names.lock().catalog, inode);
        if let Question::Access(mask) = question
            && known.is_ok_and(|it| it.attributes.plainly_allows(mask))
        {
            return done(Ok(&[]));
        }
        self.0.consult((inode, Trust::Cache), question, move |_, seen| {
            done(seen.and_then(|seen| seen.value).as_deref().map_err(|error| *error));
        });
    }

    /// The origin's size and free space.
    pub fn capacity(&self, done: impl FnOnce(Result<Capacity>) + Send + 'static) {
        self.0.consult((Inode::ROOT, Trust::Cache), Space, move |_, seen| {
            done(seen.map(|it| it.value))
        });
    }
}
