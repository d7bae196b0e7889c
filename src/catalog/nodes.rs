//! The files that the kernel holds: where each was last seen, and in which version.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::time::Instant;

use rustc_hash::FxHashMap;

use super::doubts::Doubts;
use super::numbering::{Inode, candidates};
use super::{Node, Seen};
use crate::error::{Error, Result};
use crate::origin::{Attributes, FileId, Location, Place};

/// The kernel keeps names while it has memory. Past this many it is asked to let some go.
const MOST_NODES: usize = 100_000;

pub(crate) struct Nodes {
    root: FileId,
    table: FxHashMap<Inode, Box<Node>>,
    /// Files whose first choice of number was taken, with their mounting.
    displaced: FxHashMap<(FileId, u32), Inode>,
    /// How many have been added since [`Nodes::surplus`] last gave any.
    added: usize,
    pub changes: Doubts,
    /// Versions that have ceased to exist, for the engine to drop from the cache.
    pub obsolete: Vec<Attributes>,
}

impl Nodes {
    pub fn new(root: Seen<Attributes>) -> Self {
        let mut node = Node::new(Inode::ROOT, OsStr::new(""), root);
        node.announced_at = Some(root.at);
        Self {
            root: root.value.id,
            table: FxHashMap::from_iter([(Inode::ROOT, node)]),
            displaced: FxHashMap::default(),
            added: 0,
            changes: Doubts::default(),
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
        let attributes = self.get(inode)?.attributes.value;
        let names: Vec<_> = self.ancestry(inode).map(|inode| &*self.table[&inode].name).collect();
        Ok(Location { path: names.into_iter().rev().collect::<PathBuf>(), attributes })
    }

    /// The nodes beneath a folder, at any depth.
    pub fn beneath(&self, folder: Inode) -> impl Iterator<Item = (Inode, &Node)> {
        let nodes = self.table.iter().map(|(&inode, node)| (inode, &**node));
        nodes.filter(move |&(inode, _)| {
            self.ancestry(inode).any(|it| self.table[&it].parent == folder)
        })
    }

    /// The node and the folders above it, short of the root.
    fn ancestry(&self, inode: Inode) -> impl Iterator<Item = Inode> {
        std::iter::successors(Some(inode), |inode| Some(self.table.get(inode)?.parent))
            .take_while(|&inode| inode != Inode::ROOT)
    }

    fn number(&self, file: &Attributes, place: Option<(Inode, &OsStr)>) -> Inode {
        let is_it = |node: &Node| {
            let known = &node.attributes.value;
            // In another mounting the id alone proves nothing.
            known.id == file.id
                && (known.mounting == file.mounting
                    || known.stamp() == file.stamp()
                    || place == Some((node.parent, &node.name)))
        };
        let displaced = self.displaced.get(&(file.id, file.mounting)).copied();
        let mut numbers = displaced.into_iter().chain(candidates(self.root, file.id));
        numbers
            .find(|inode| self.table.get(inode).is_none_or(|node| is_it(node)))
            .expect("endless candidates")
    }

    /// The file's node, if it has one.
    pub fn find(&self, file: &Attributes) -> Option<Inode> {
        Some(self.number(file, None)).filter(|inode| self.table.contains_key(inode))
    }

    /// Records that `name` in `parent` is this file. Follow with `announce` or `prune`.
    pub fn enter(&mut self, parent: Inode, name: &OsStr, seen: Seen<Attributes>) -> Result<Inode> {
        self.get(parent)?;
        let id = seen.value.id;
        let inode = self.number(&seen.value, Some((parent, name)));
        let Some(node) = self.table.get(&inode) else {
            if candidates(self.root, id).next() != Some(inode) {
                self.displaced.insert((id, seen.value.mounting), inode);
            }
            self.table.insert(inode, Node::new(parent, name, seen));
            self.get_mut(parent)?.children += 1;
            self.added += 1;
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
        self.get_mut(inode)?.is_nameless &= !is_current;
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
        self.obsolete.extend(node.update(seen, moved));
        Ok(())
    }

    /// The kernel was told of the node, and holds it until a matching `forget`.
    pub fn announce(&mut self, inode: Inode) {
        if let Ok(node) = self.get_mut(inode) {
            node.lookups += 1;
            node.announced_at.get_or_insert_with(Instant::now);
        }
    }

    /// The engine itself holds the node until a matching `forget`.
    pub fn hold(&mut self, inode: Inode) {
        self.get_mut(inode).into_iter().for_each(|node| node.lookups += 1);
    }

    /// When there are too many nodes, the places of the oldest that nothing uses.
    pub fn surplus(&mut self) -> Vec<(Inode, OsString)> {
        if self.table.len() <= MOST_NODES || self.added < MOST_NODES / 8 {
            return Vec::new();
        }
        self.added = 0;
        // A folder may be some process's working directory, so files go first.
        let takes_folders = self.table.len() > 3 * MOST_NODES / 2;
        let is_idle = |node: &&Node| {
            (node.children, node.open_handles) == (0, 0)
                && (takes_folders || !node.attributes.value.is_folder())
        };
        let mut idle = Vec::from_iter(self.table.values().map(|node| &**node).filter(is_idle));
        let excess = self.table.len() - 7 * MOST_NODES / 8;
        if excess < idle.len() {
            idle.select_nth_unstable_by_key(excess, |node| node.announced_at);
        }
        idle.truncate(excess);
        idle.into_iter().map(|node| (node.parent, node.name.to_os_string())).collect()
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
            && !node.is_held()
        {
            let (parent, file) = (node.parent, node.attributes.value);
            self.table.remove(&inode);
            self.displaced.remove(&(file.id, file.mounting));
            self.table.get_mut(&parent).expect("a child holds its parent").children -= 1;
            inode = parent;
        }
    }

    /// Distrusts all that was seen so far of the node and of the path to it, so that the
    /// kernel's second try after a stale answer reaches the origin.
    pub fn doubt(&mut self, inode: Inode) {
        Vec::from_iter(self.ancestry(inode)).into_iter().for_each(|inode| self.doubt_alone(inode));
    }

    pub fn doubt_alone(&mut self, inode: Inode) {
        self.get_mut(inode).into_iter().for_each(|node| node.doubted_at = Some(Instant::now()));
    }

    /// Whether a sighting of a file has been doubted or contradicted since. Its inode number
    /// may have passed to another file, which the sighting's name must not lead to.
    pub fn doubts(&self, seen: &Seen<Attributes>) -> bool {
        self.changes.covers(seen.value.id, seen.at)
            || self.table.get(&self.number(&seen.value, None)).is_some_and(|node| {
                let known = &node.attributes;
                self.is_in_doubt(node, seen.at)
                    || known.at > seen.at && known.value.stamp() != seen.value.stamp()
            })
    }

    /// Whether the node itself is known to have changed.
    pub fn has_changed_since(&self, inode: Inode, at: Instant) -> bool {
        self.get(inode).is_ok_and(|node| self.changes.covers_alone(node.attributes.value.id, at))
    }

    /// Whether what was seen of a node at that time may no longer hold.
    pub fn is_in_doubt(&self, node: &Node, at: Instant) -> bool {
        node.editors > 0
            || node.doubted_at >= Some(at)
            || self.changes.covers(node.attributes.value.id, at)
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

#[cfg(test)]
mod tests {
    use rustix::fs::FileType;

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
