//! Names and attributes, as the mount shows them.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use super::ask::{Call, Patience};
use super::query::{Name, Space, Trust};
use super::revalidate::await_verdict;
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
    /// Differs between files that have had the same number.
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

/// For a reply that gives its name too.
pub(super) fn entry(catalog: &Catalog, inode: Inode, node: &Node) -> Entry {
    let (generation, attributes) = (node.generation.into(), node.attributes.value);
    let ttl = if node.has_spellings { Duration::ZERO } else { catalog.trust(node) };
    Entry { inode, generation, attributes, ttl }
}

pub(super) fn current(catalog: &Catalog, inode: Inode) -> Result<Entry> {
    let node = catalog.nodes.get(inode)?;
    Ok(Entry { ttl: catalog.trust(node), ..entry(catalog, inode, node) })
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
        let Some(attributes) = seen.value else {
            catalog.nodes.vacate(folder, name, seen.at);
            return Ok(Lookup::Absent(ttl));
        };
        let inode = catalog.nodes.enter(folder, name, seen.with(attributes))?;
        // The file of an old sighting has since been seen under another name.
        let is_link = |it: &Node| it.attributes.value.links > 1 && !attributes.is_folder();
        if !catalog.nodes.is_at(inode, folder, name) && !is_link(catalog.nodes.get(inode)?) {
            return Ok(Lookup::Absent(Duration::ZERO));
        }
        Ok(Lookup::Found(self.announce(inode, ttl)?))
    }

    /// The caller is being told of the node, and holds it from now on.
    pub(super) fn announce(&mut self, inode: Inode, ttl: Duration) -> Result<Entry> {
        self.catalog.nodes.announce(inode);
        let entry = entry(&self.catalog, inode, self.catalog.nodes.get(inode)?);
        Ok(Entry { ttl: entry.ttl.min(ttl), ..entry })
    }
}

impl Shared {
    /// Asks the origin for a node's attributes.
    pub(super) fn examine(self: &Arc<Self>, call: &Call, trust: Trust) -> Result<()> {
        let (held, _) = self.locate(call.inode)?;
        let names = self.names.lock();
        let is_followed = names.catalog.follows(names.catalog.nodes.get(call.inode)?);
        drop(names);
        let asks_server = is_followed || trust == Trust::Server;
        let found = if asks_server { held.attributes_from_server() } else { held.attributes() }?;
        self.with_names(|names| {
            names.catalog.nodes.update(call.inode, call.saw(found))?;
            if call.inode == Inode::ROOT {
                self.remember_origin(names, false);
            }
            Ok::<_, Error>(())
        })?;
        await_verdict(self, call.inode)
    }

    /// The attributes of the version that a handle reads.
    fn attributes_of(&self, source: &Source) -> Entry {
        let (inode, generation, attributes) =
            (source.inode, source.generation, source.attributes());
        let known = current(&self.names.lock().catalog, inode).ok();
        let is_same = |it: &Entry| {
            source.phase() == Phase::Written || it.attributes.stamp() == attributes.stamp()
        };
        known.filter(is_same).unwrap_or(Entry {
            inode,
            generation,
            attributes,
            ttl: Duration::ZERO,
        })
    }
}

/// If it `may_wait`, an open file that has changed is shown only once its handles have caught up.
fn look_up(
    shared: &Arc<Shared>,
    (folder, name): (Inode, OsString),
    may_wait: bool,
    done: Box<dyn FnOnce(Result<Lookup>) + Send>,
) {
    shared.consult((folder, Trust::Cache), Name(name.clone()), move |shared, seen| {
        let (found, unjudged) = shared.with_names(|names| {
            let found = seen.and_then(|seen| names.found(folder, &name, seen));
            let (nodes, inode) =
                (&mut names.catalog.nodes, found.ok().and_then(Lookup::entry).map(|it| it.inode));
            let unjudged =
                inode.filter(|&it| may_wait && nodes.get(it).is_ok_and(|it| it.awaits_verdict));
            (found, unjudged.inspect(|&inode| nodes.forget(inode, 1)))
        });
        let Some(inode) = unjudged else { return done(found) };
        let judge = move |shared: &Arc<Shared>, _: &Call| await_verdict(shared, inode);
        shared.ask((inode, Patience::Firm), judge, move |shared, _| {
            look_up(shared, (folder, name), false, done)
        });
    });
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
        look_up(&self.0, (folder, name.to_owned()), true, Box::new(done));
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
            let follow = move |shared: &Arc<Shared>, call: &Call| match followed.phase() {
                // Opening it to read may have to wait for the writer.
                Phase::Written => shared.examine(call, Trust::Cache),
                _ => followed.revalidate(shared),
            };
            return shared.ask((inode, Patience::Brief), follow, move |shared, _| {
                let moved_to = handle.and_then(|it| shared.cache.lock().source(it).cloned());
                done(Ok(shared.attributes_of(&moved_to.unwrap_or(source))));
            });
        }
        let known = current(&shared.names.lock().catalog, inode);
        let Ok(Entry { ttl: Duration::ZERO, .. }) = known else { return done(known) };
        let examine = |shared: &Arc<Shared>, call: &Call| shared.examine(call, Trust::Cache);
        shared.ask((inode, Patience::Brief), examine, move |shared, examined| {
            done(shared.with_names(|Names { catalog, .. }| {
                let node = catalog.nodes.get(inode)?;
                match examined {
                    // It has lost its name, but `fstat` must go on working.
                    Err(Error::Stale) if node.open_handles > 0 || node.is_deleted() => {}
                    Err(error) if !error.is_outage() => return Err(error),
                    _ => {}
                }
                current(catalog, inode)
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
        self.capacity_at(Inode::ROOT, done);
    }

    /// Those of the filesystem that a file is on, which may be mounted inside the library.
    pub fn capacity_at(&self, inode: Inode, done: impl FnOnce(Result<Capacity>) + Send + 'static) {
        let top = self.0.names.lock().catalog.nodes.mount_point_of(inode);
        self.0.consult((top, Trust::Cache), Space, move |_, seen| done(seen.map(|it| it.value)));
    }
}
