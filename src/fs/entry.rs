//! A file as the mount shows it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use crate::catalog::{Catalog, Inode, Node};
use crate::error::{Error, Result};
use crate::origin::Attributes;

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

/// The outcome of [`Engine::look_up`](crate::Engine::look_up).
#[derive(Clone, Copy, Debug)]
pub enum Lookup {
    /// The engine keeps the inode until a matching [`Engine::forget`](crate::Engine::forget).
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
