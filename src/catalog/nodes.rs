//! The files that the kernel holds: where each was last seen, and in which version.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::Instant;

use rustc_hash::FxHashMap;
use rustix::fs::FileType;

use super::Seen;
use super::numbering::{Inode, candidates};
use super::version::{Change, title_of};
use crate::error::{Error, Result};
use crate::origin::{Attributes, FileId, Location, Place};
use crate::policy::TitleKey;

pub(crate) struct Node {
    pub parent: Inode,
    name: Box<OsStr>,
    pub attributes: Seen<Attributes>,
    /// Rises when the content changes. The kernel then makes a new inode, with pages of its
    /// own, and fails the handles of the old one, so no handle mixes two versions.
    pub generation: u64,
    /// When a lookup first told the kernel of this generation.
    pub announced_at: Option<Instant>,
    /// When the file was found not to be where, or what, it was thought to be.
    doubted_at: Option<Instant>,
    pub open_handles: u32,
    lookups: u64,
    children: u32,
}

pub(crate) struct Nodes {
    root: FileId,
    table: FxHashMap<Inode, Box<Node>>,
    /// Files whose first choice of number was taken.
    displaced: FxHashMap<FileId, Inode>,
    /// Versions that have ceased to exist, for the engine to drop from the cache.
    pub obsolete: Vec<TitleKey>,
}

impl Nodes {
    pub fn new(root: Seen<Attributes>) -> Self {
        let mut node = Node::new(Inode::ROOT, OsStr::new(""), root);
        node.announced_at = Some(root.at);
        Self {
            root: root.value.id,
            table: FxHashMap::from_iter([(Inode::ROOT, node)]),
            displaced: FxHashMap::default(),
            obsolete: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn get(&self, inode: Inode) -> Result<&Node> {
        self.table.get(&inode).map(|node| &**node).ok_or(Error::Stale)
    }

    pub fn get_mut(&mut self, inode: Inode) -> Result<&mut Node> {
        self.table.get_mut(&inode).map(|node| &mut **node).ok_or(Error::Stale)
    }

    pub fn location(&self, inode: Inode) -> Result<Location> {
        let id = self.get(inode)?.attributes.value.id;
        let names: Vec<_> = self.ancestry(inode).map(|inode| &*self.table[&inode].name).collect();
        Ok(Location { path: names.into_iter().rev().collect::<PathBuf>(), id })
    }

    /// The node and the folders above it, short of the root.
    fn ancestry(&self, inode: Inode) -> impl Iterator<Item = Inode> {
        std::iter::successors(Some(inode), |inode| Some(self.table.get(inode)?.parent))
            .take_while(|&inode| inode != Inode::ROOT)
    }

    fn number(&self, id: FileId) -> Inode {
        let is_free =
            |inode: &Inode| self.table.get(inode).is_none_or(|n| n.attributes.value.id == id);
        let displaced = self.displaced.get(&id).copied();
        displaced.or_else(|| candidates(self.root, id).find(is_free)).expect("endless candidates")
    }

    /// Records that `name` in `parent` is this file. Follow with `announce` or `prune`.
    pub fn enter(&mut self, parent: Inode, name: &OsStr, seen: Seen<Attributes>) -> Result<Inode> {
        self.get(parent)?;
        let id = seen.value.id;
        let inode = self.number(id);
        let Some(node) = self.table.get(&inode) else {
            if candidates(self.root, id).next() != Some(inode) {
                self.displaced.insert(id, inode);
            }
            self.table.insert(inode, Node::new(parent, name, seen));
            self.get_mut(parent)?.children += 1;
            return Ok(inode);
        };
        let moved = (node.parent, &*node.name) != (parent, name);
        if inode == Inode::ROOT || moved && self.ancestry(parent).any(|above| above == inode) {
            // The origin has a folder bind-mounted inside itself.
            return Err(Error::Origin(libc::ELOOP));
        }
        // An old sighting may not undo a newer one's rename, but another hard link serves.
        let is_current =
            seen.at >= node.attributes.at || seen.value.stamp() == node.attributes.value.stamp();
        if moved && is_current {
            self.get_mut(parent)?.children += 1;
            let node = self.get_mut(inode)?;
            node.name = name.into();
            let left = std::mem::replace(&mut node.parent, parent);
            self.get_mut(left)?.children -= 1;
            self.prune(left);
        }
        self.update(inode, seen, moved)?;
        Ok(inode)
    }

    /// Takes in new attributes of a known file, unless newer ones are in already.
    pub fn update(&mut self, inode: Inode, seen: Seen<Attributes>, moved: bool) -> Result<()> {
        let node = self.table.get_mut(&inode).ok_or(Error::Stale)?;
        if seen.at < node.attributes.at {
            return Ok(());
        }
        let old = std::mem::replace(&mut node.attributes, seen).value;
        let change = Change::between(&old, &seen.value, moved);
        if old.kind() == FileType::RegularFile && change != Change::None {
            self.obsolete.push(title_of(&old).key);
        }
        let is_same_folder = old.kind() == FileType::Directory && !old.is_succeeded_by(&seen.value);
        if change == Change::Content && !is_same_folder {
            node.generation += 1;
            node.announced_at = None;
        }
        Ok(())
    }

    /// The kernel was told of the node, and holds it until a matching `forget`.
    pub fn announce(&mut self, inode: Inode) {
        if let Ok(node) = self.get_mut(inode) {
            node.lookups += 1;
            node.announced_at.get_or_insert_with(Instant::now);
        }
    }

    pub fn forget(&mut self, inode: Inode, lookups: u64) {
        if let Ok(node) = self.get_mut(inode) {
            node.lookups = node.lookups.saturating_sub(lookups);
            self.prune(inode);
        }
    }

    /// Drops the node if nothing holds it, and then each folder above that only it held.
    pub fn prune(&mut self, mut inode: Inode) {
        while inode != Inode::ROOT
            && let Some(node) = self.table.get(&inode)
            && (node.lookups, node.children, node.open_handles) == (0, 0, 0)
        {
            let (parent, id) = (node.parent, node.attributes.value.id);
            self.table.remove(&inode);
            self.displaced.remove(&id);
            self.table.get_mut(&parent).expect("a child holds its parent").children -= 1;
            inode = parent;
        }
    }

    /// Distrusts all that was seen so far of the node and of the path to it, so that the
    /// kernel's second try after a stale answer reaches the origin.
    pub fn doubt(&mut self, inode: Inode) {
        let now = Instant::now();
        for inode in self.ancestry(inode).collect::<Vec<_>>() {
            if let Ok(node) = self.get_mut(inode) {
                node.doubted_at = Some(now);
            }
        }
    }

    /// Whether a sighting of a file has been doubted or contradicted since. Its inode number
    /// may have passed to another file, which the sighting's name must not lead to.
    pub fn doubts(&self, seen: &Seen<Attributes>) -> bool {
        self.table.get(&self.number(seen.value.id)).is_some_and(|node| {
            let known = &node.attributes;
            node.doubts(seen.at) || known.at > seen.at && known.value.stamp() != seen.value.stamp()
        })
    }

    /// The folder that the file was last seen in, and its name there.
    pub fn place(&self, inode: Inode) -> Result<Place> {
        let node = self.get(inode)?;
        Ok(Place {
            folder: self.get(node.parent)?.attributes.value.id,
            name: node.name.to_os_string(),
        })
    }
}

impl Node {
    fn new(parent: Inode, name: &OsStr, attributes: Seen<Attributes>) -> Box<Self> {
        Box::new(Self {
            parent,
            name: name.into(),
            attributes,
            generation: 0,
            announced_at: None,
            doubted_at: None,
            open_handles: 0,
            lookups: 0,
            children: 0,
        })
    }

    /// Whether it has been doubted since `at`.
    pub fn doubts(&self, at: Instant) -> bool {
        self.doubted_at >= Some(at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen(device: u64, inode: u64, kind: FileType) -> Seen<Attributes> {
        Seen { value: Attributes::unknown(FileId { device, inode }, kind), at: Instant::now() }
    }

    fn nodes() -> Nodes {
        Nodes::new(seen(7, 2, FileType::Directory))
    }

    fn look_up(nodes: &mut Nodes, parent: Inode, name: &str, seen: Seen<Attributes>) -> Inode {
        let inode = nodes.enter(parent, name.as_ref(), seen).unwrap();
        nodes.announce(inode);
        inode
    }

    #[test]
    fn a_taken_number_is_never_shared_and_the_displaced_file_keeps_its_own() {
        let mut nodes = nodes();
        let foreign = look_up(&mut nodes, Inode::ROOT, "a", seen(8, 5, FileType::RegularFile));
        let clashing = seen(7, foreign.0, FileType::RegularFile);
        let displaced = look_up(&mut nodes, Inode::ROOT, "b", clashing);
        assert_ne!(displaced, foreign);
        nodes.forget(foreign, 1);
        assert_eq!(look_up(&mut nodes, Inode::ROOT, "b", clashing), displaced);
    }

    #[test]
    fn a_folder_lives_as_long_as_its_children_and_carries_them_through_a_rename() {
        let mut nodes = nodes();
        let folder = look_up(&mut nodes, Inode::ROOT, "old", seen(7, 10, FileType::Directory));
        let file = look_up(&mut nodes, folder, "film", seen(7, 11, FileType::RegularFile));
        look_up(&mut nodes, Inode::ROOT, "new", seen(7, 10, FileType::Directory));
        nodes.forget(folder, 2);
        assert_eq!(nodes.location(file).unwrap().path, PathBuf::from("new/film"));
        nodes.forget(file, 1);
        assert_eq!(nodes.len(), 1);
    }

    #[test]
    fn a_folder_cannot_become_its_own_ancestor() {
        let mut nodes = nodes();
        let outer = look_up(&mut nodes, Inode::ROOT, "a", seen(7, 10, FileType::Directory));
        let inner = look_up(&mut nodes, outer, "b", seen(7, 11, FileType::Directory));
        for again in [10, 2] {
            let entered = nodes.enter(inner, "c".as_ref(), seen(7, again, FileType::Directory));
            assert_eq!(entered, Err(Error::Origin(libc::ELOOP)));
        }
    }
}
