//! Names and attributes: from the catalog while it is fresh, and otherwise from the origin.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::FileType;

use super::{Engine, Handle, Names};
use crate::catalog::{Catalog, Inode, Node, Seen, title_of};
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
    Entry {
        inode,
        generation: node.generation,
        attributes: node.attributes.value,
        ttl: catalog
            .ttl
            .left(&node.attributes)
            .filter(|_| !node.doubts(node.attributes.at))
            .unwrap_or_default(),
    }
}

/// The node, unless the caller holds an older version of it.
pub(super) fn current(catalog: &Catalog, inode: Inode) -> Result<Entry> {
    let node = catalog.nodes.get(inode)?;
    node.announced_at.map(|_| entry(catalog, inode, node)).ok_or(Error::Stale)
}

impl Names {
    fn found(
        &mut self,
        folder: Inode,
        name: &OsStr,
        seen: Seen<Option<Attributes>>,
    ) -> Result<Lookup> {
        let catalog = &mut self.catalog;
        let ttl = catalog.ttl.left(&seen).unwrap_or_default();
        let Some(attributes) = seen.value else { return Ok(Lookup::Absent(ttl)) };
        let inode = catalog.nodes.enter(folder, name, seen.with(attributes))?;
        catalog.nodes.announce(inode);
        Ok(Lookup::Found(Entry { ttl, ..entry(catalog, inode, catalog.nodes.get(inode)?) }))
    }

    /// Remembers a lookup, and retires the version that the name no longer leads to.
    fn looked_up(&mut self, folder: Inode, name: &OsStr, seen: Seen<Option<Attributes>>) {
        let before = self.catalog.last_seen(folder, name).map(|(_, seen)| seen);
        if before.is_some_and(|before| before.at > seen.at) {
            return;
        }
        if let Some(old) = before.and_then(|before| before.value)
            && (old.kind(), old.links) == (FileType::RegularFile, 1)
            && seen.value.map(|new| title_of(&new)) != Some(title_of(&old))
        {
            self.catalog.nodes.obsolete.push(title_of(&old).key);
        }
        self.catalog.store_name(folder, name, seen);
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
        if matches!(name.as_bytes(), b"" | b"." | b"..") || name.as_bytes().contains(&b'/') {
            return done(Err(Error::Invalid));
        }
        let known = self.0.with_names(|names| {
            let seen = names.catalog.name(folder, name)?;
            Some(names.found(folder, name, seen))
        });
        if let Some(known) = known {
            return done(known);
        }
        let (asked, name) = (name.to_owned(), name.to_owned());
        self.0.ask(
            folder,
            self.0.config.origin_timeout,
            move |tree, folder| tree.look_up(folder, &asked),
            move |shared, seen| {
                done(shared.with_names(|names| {
                    names.looked_up(folder, &name, seen?);
                    names.found(folder, &name, seen?)
                }));
            },
        );
    }

    /// Lets go of an inode that was found so many times.
    pub fn forget(&self, inode: Inode, lookups: u64) {
        self.0.names.lock().catalog.nodes.forget(inode, lookups);
    }

    /// A file's attributes. With a `handle` they are those of the version that it reads,
    /// and the origin is not asked.
    pub fn attributes(
        &self,
        inode: Inode,
        handle: Option<Handle>,
        done: impl FnOnce(Result<Entry>) + Send + 'static,
    ) {
        let source = handle.and_then(|handle| self.0.cache.lock().source(handle).cloned());
        let known = current(&self.0.names.lock().catalog, inode);
        match (known, source) {
            (Ok(entry), Some(source)) if title_of(&entry.attributes) == source.title => {
                return done(Ok(entry));
            }
            (_, Some(source)) => {
                let (generation, attributes) = (source.generation, source.attributes());
                return done(Ok(Entry { inode, generation, attributes, ttl: Duration::ZERO }));
            }
            (Ok(Entry { ttl: Duration::ZERO, .. }), None) => {}
            (known, None) => return done(known),
        }
        self.0.ask(
            inode,
            self.0.config.origin_timeout,
            |tree, location| Attributes::of(tree.locate(location)?),
            move |shared, seen| {
                done(shared.with_names(|Names { catalog, .. }| {
                    match seen {
                        Ok(seen) => catalog.nodes.update(inode, seen, false)?,
                        // It has lost its name, but `fstat` must go on working.
                        Err(Error::Stale) if catalog.nodes.get(inode)?.open_handles > 0 => {}
                        Err(error) => return Err(error),
                    }
                    // New attributes on the caller's old inode could cut a reader short.
                    let entry = current(catalog, inode)?;
                    let same = known.is_ok_and(|known| known.generation == entry.generation);
                    if same { Ok(entry) } else { Err(Error::Stale) }
                }));
            },
        );
    }

    /// Answers a [`Question`] about a file.
    pub fn answer(
        &self,
        inode: Inode,
        question: Question,
        done: impl FnOnce(Result<&[u8]>) + Send + 'static,
    ) {
        let known = self.0.with_names(|Names { catalog, .. }| {
            let attributes = catalog.nodes.get(inode)?.attributes.value;
            let topic = (attributes.id, attributes.stamp(), question.clone());
            Ok((catalog.answer(&topic), topic))
        });
        let topic = match known {
            Ok((Some(answer), _)) => return done(answer.as_deref().map_err(|error| *error)),
            Ok((None, topic)) => topic,
            Err(error) => return done(Err(error)),
        };
        self.0.ask(
            inode,
            self.0.config.origin_timeout,
            // A refusal is an answer, and is remembered. A failure is not.
            move |tree, location| match tree.answer(location, &question) {
                Err(error @ Error::Origin(libc::ENODATA | libc::EOPNOTSUPP | libc::EACCES)) => {
                    Ok(Err(error))
                }
                answer => answer.map(|bytes| Ok(Arc::from(bytes))),
            },
            move |shared, seen| match seen {
                Ok(seen) => {
                    shared.names.lock().catalog.store_answer(topic, seen.clone());
                    done(seen.value.as_deref().map_err(|error| *error));
                }
                Err(error) => done(Err(error)),
            },
        );
    }

    /// The origin's size and free space.
    pub fn capacity(&self, done: impl FnOnce(Result<Capacity>) + Send + 'static) {
        let known = self.0.with_names(|Names { catalog, .. }| {
            catalog.capacity.filter(|seen| catalog.ttl.is_fresh(seen))
        });
        if let Some(known) = known {
            return done(Ok(known.value));
        }
        self.0.ask(
            Inode::ROOT,
            self.0.config.origin_timeout,
            |tree, _| tree.capacity(),
            move |shared, seen| {
                shared.names.lock().catalog.capacity = seen.ok();
                done(seen.map(|seen| seen.value));
            },
        );
    }
}
