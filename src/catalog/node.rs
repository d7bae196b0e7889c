//! One file that the kernel holds, and what new attributes mean for it.

use std::ffi::OsStr;
use std::time::{Duration, Instant};

use super::Seen;
use super::numbering::Inode;
use super::version::Change;
use crate::origin::Attributes;

/// A file that has changed within this time may still be being written.
const LIVELY: Duration = Duration::from_secs(60);

pub(crate) struct Node {
    pub parent: Inode,
    pub name: Box<OsStr>,
    pub attributes: Seen<Attributes>,
    /// Rises when the content is replaced. The kernel then makes a new inode, with pages of its
    /// own, and fails the handles of the old one, so no handle mixes two versions.
    pub generation: u64,
    /// When a lookup first told the kernel of this generation.
    pub announced_at: Option<Instant>,
    /// When the file was found not to be where, or what, it was thought to be.
    pub(super) doubted_at: Option<Instant>,
    /// When its content was last seen to have changed, and whether it may only have grown.
    changed: Option<(Instant, bool)>,
    /// When `attributes` were taken in, which is after the origin gave them.
    updated_at: Instant,
    /// Its name has been removed through the mount.
    pub is_nameless: bool,
    pub open_handles: u32,
    /// Changes through the mount that are under way. They make no new generation.
    pub editors: u32,
    pub(super) lookups: u64,
    pub(super) children: u32,
}

impl Node {
    pub(super) fn new(parent: Inode, name: &OsStr, attributes: Seen<Attributes>) -> Box<Self> {
        Box::new(Self {
            parent,
            name: name.into(),
            attributes,
            generation: 0,
            announced_at: None,
            doubted_at: None,
            changed: None,
            updated_at: Instant::now(),
            is_nameless: false,
            open_handles: 0,
            editors: 0,
            lookups: 0,
            children: 0,
        })
    }

    pub(super) fn is_held(&self) -> bool {
        (self.lookups, self.children, self.open_handles, self.editors) != (0, 0, 0, 0)
    }

    pub(super) fn is_young(&self) -> bool {
        self.attributes.value.is_younger_than(LIVELY)
    }

    pub fn is_growing(&self) -> bool {
        self.changed.is_some_and(|(at, may_have_grown)| may_have_grown && at.elapsed() < LIVELY)
    }

    /// Whether this generation has had more than one size.
    pub fn has_grown(&self) -> bool {
        self.changed.is_some_and(|(_, may_have_grown)| may_have_grown)
    }

    /// A write through the mount has reached this far. The origin may not answer when it is next
    /// asked, and a smaller size would cut readers short.
    pub fn extend_to(&mut self, end: u64) {
        let value =
            Attributes { size: self.attributes.value.size.max(end), ..self.attributes.value };
        self.attributes = Seen { value, at: Instant::now() };
    }

    pub fn renew(&mut self) {
        self.generation += 1;
        self.announced_at = None;
        self.changed.iter_mut().for_each(|(_, may_have_grown)| *may_have_grown = false);
    }

    /// Takes in attributes, unless newer ones are in already. Returns those of a version that has
    /// ended.
    pub(super) fn update(&mut self, seen: Seen<Attributes>, moved: bool) -> Option<Attributes> {
        let (old, new) = (self.attributes.value, seen.value);
        // Of two calls that overlap, the later to start may have been the first to look.
        let is_overtaken =
            seen.at < self.updated_at && (new.ctime, new.size) < (old.ctime, old.size);
        if seen.at < self.attributes.at || is_overtaken && self.editors == 0 && self.is_growing() {
            return None;
        }
        (self.attributes, self.updated_at) = (seen, Instant::now());
        let change = Change::between(&old, &new, moved);
        if old.is_succeeded_by(&new) {
            self.renew();
        } else if self.editors > 0 {
            return None;
        } else if old.is_file() && change == Change::Content {
            // Its handles find out for themselves whether it has only grown. With none, a file
            // that changes all the time must still be possible to open.
            let is_lively = self.changed.is_some_and(|(at, _)| at.elapsed() < LIVELY);
            let may_have_grown = new.size >= old.size && (self.open_handles > 0 || is_lively);
            self.changed =
                Some((Instant::now(), may_have_grown && (new.size > old.size || self.has_grown())));
            if !may_have_grown {
                self.renew();
            }
        }
        (old.is_file() && change != Change::None).then_some(old)
    }
}
