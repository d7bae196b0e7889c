//! One file that the kernel holds. A node stays with its file for life, whatever becomes of the name.

use std::ffi::OsStr;
use std::time::Instant;

use super::Seen;
use super::numbering::Inode;
use crate::origin::{Attributes, Filesystem, Sameness};
use crate::policy::change::LIVELY;

/// Whether a node still has its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Naming {
    Named,
    /// Another file has it. This one may turn up elsewhere.
    Lost,
    /// It was removed through the mount. The file may have other links.
    Removed,
    /// Only its open handles reach it, and no name will again.
    Retired,
}

pub(crate) struct Node {
    pub parent: Inode,
    pub name: Box<OsStr>,
    pub naming: Naming,
    pub attributes: Seen<Attributes>,
    /// Tells it from other files that have had its number.
    pub generation: u32,
    /// When a lookup first told the kernel of it.
    pub announced_at: Option<Instant>,
    /// When the file was found not to be where, or what, it was thought to be.
    pub(super) invalidated_at: Option<Instant>,
    /// When its name was last known to be moved or removed, if it has not been seen there since.
    pub(super) vacated_at: Option<Instant>,
    /// When its size was last seen to have changed, and whether it grew.
    resized: Option<(Instant, bool)>,
    shrunk_at: Option<Instant>,
    /// When `attributes` were taken in, which is after the origin gave them.
    updated_at: Instant,
    /// It is open and has been seen with another stamp. Only its handles can tell whether that is
    /// this file's, so it keeps its attributes until they have.
    pub awaits_verdict: bool,
    /// Its name has been asked for in another spelling too.
    pub has_spellings: bool,
    pub open_handles: u32,
    /// Changes through the mount that are under way.
    pub editors: u32,
    pub(super) lookups: u64,
    pub(super) children: u32,
}

impl Node {
    pub(super) fn new(
        (parent, name): (Inode, &OsStr),
        attributes: Seen<Attributes>,
        generation: u32,
    ) -> Box<Self> {
        Box::new(Self {
            parent,
            name: name.into(),
            naming: Naming::Named,
            attributes,
            generation,
            announced_at: None,
            invalidated_at: None,
            vacated_at: None,
            resized: None,
            shrunk_at: None,
            updated_at: Instant::now(),
            awaits_verdict: false,
            has_spellings: false,
            open_handles: 0,
            editors: 0,
            lookups: 0,
            children: 0,
        })
    }

    pub(super) fn is_held(&self) -> bool {
        (self.lookups, self.children, self.open_handles, self.editors) != (0, 0, 0, 0)
    }

    /// Whether its last name was removed through the mount.
    pub fn is_deleted(&self) -> bool {
        self.naming == Naming::Removed && self.attributes.value.links == 0
    }

    pub(super) fn is_young(&self) -> bool {
        self.attributes.value.is_younger_than(LIVELY)
    }

    pub fn is_growing(&self) -> bool {
        self.resized.is_some_and(|(at, has_grown)| has_grown && at.elapsed() < LIVELY)
    }

    /// Whether the kernel may have been given another size than the present one.
    pub fn was_resized(&self) -> bool {
        self.resized.is_some()
    }

    pub fn has_shrunk_lately(&self) -> bool {
        self.shrunk_at.is_some_and(|at| at.elapsed() < LIVELY)
    }

    /// A write through the mount has reached this far. The origin may not answer when it is next
    /// asked, and a smaller size would cut readers short.
    pub fn extend_to(&mut self, end: u64) {
        self.resize(self.attributes.value.size.max(end));
    }

    pub fn resize(&mut self, size: u64) {
        let value = Attributes { size, ..self.attributes.value };
        self.attributes = Seen { value, at: Instant::now() };
    }

    /// Whether a sighting under its own name is of this file, or may be for all that its handles
    /// have said.
    pub(super) fn is_still(&self, new: &Attributes) -> bool {
        let old = &self.attributes.value;
        let is_in_use = self.open_handles > 0 && new.filesystem.goes_by_path()
            || self.editors > 0 && old.id == new.id;
        old.is_still(new, self.vacated_at.is_some()) || is_in_use && !old.is_apart_from(new)
    }

    /// Whether a sighting of the file says less than what is known.
    pub(super) fn is_newer_than(&self, seen: &Seen<Attributes>) -> bool {
        let (old, new) = (&self.attributes.value, &seen.value);
        // Of two calls that overlap, the later to start may have been the first to look.
        let is_overtaken =
            seen.at < self.updated_at && (new.ctime, new.size) < (old.ctime, old.size);
        seen.at < self.attributes.at || is_overtaken && self.editors == 0 && self.is_growing()
    }

    /// Returns the attributes of a version that has ended.
    pub(super) fn take_in(&mut self, seen: Seen<Attributes>) -> Option<Attributes> {
        let (old, new) = (self.attributes.value, seen.value);
        // What was read back from the cache directory says less of the same file.
        let value = if new.filesystem == Filesystem::Other
            && new.token.is_none()
            && new.id == old.id
            && new.mounting == old.mounting
        {
            Attributes { token: old.token, filesystem: old.filesystem, ..new }
        } else {
            new
        };
        // An origin that keeps a deleted file under a hidden name counts that as a link.
        let value = if self.is_deleted() { Attributes { links: 0, ..value } } else { value };
        (self.attributes, self.updated_at) = (seen.with(value), Instant::now());
        self.awaits_verdict = false;
        self.vacated_at.take_if(|at| *at < seen.at);
        if self.editors > 0 || !old.is_file() {
            return None;
        } else if old.size != new.size {
            // A file that nobody reads and that has changed once is more likely new than growing.
            let is_lively = self.resized.is_some_and(|(at, _)| at.elapsed() < LIVELY);
            let has_grown = new.size > old.size && (self.open_handles > 0 || is_lively);
            self.resized = Some((Instant::now(), has_grown));
            self.shrunk_at = (new.size < old.size).then(Instant::now).or(self.shrunk_at);
        }
        (old.stamp() != new.stamp()).then_some(old)
    }
}
