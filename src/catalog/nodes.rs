//! The files that the kernel holds: where each was last seen, and in which version.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::index::{Index, Key};
use super::invalidations::Invalidations;
use super::node::Naming;
use super::numbering::{Forgotten, Inode, Numbering};
use super::{Node, Seen};
use crate::error::{Error, Result};
use crate::origin::{Attributes, FileId, Location, Place};

/// The kernel keeps names while it has memory. Past this many it is asked to let some go.
const MOST_NODES: usize = 100_000;
/// A client may present a dead handle again and again.
const SEARCH_INTERVAL: Duration = Duration::from_secs(600);

pub(crate) struct Nodes {
    table: FxHashMap<Inode, Box<Node>>,
    /// Has each node by its file, and by its place while it has its name.
    index: Index,
    numbering: Numbering,
    /// How many have been added since [`Nodes::surplus`] last gave any.
    added: usize,
    pub changes: Invalidations,
    /// Versions that have ceased to exist, for `fs` to drop from the cache.
    pub obsolete: Vec<(Option<Inode>, Attributes)>,
    /// Names that the cache above must ask for again, for `fs` to pass on.
    pub outdated_names: Vec<(Inode, OsString)>,
}

impl Nodes {
    pub fn new(root: Seen<Attributes>) -> Self {
        let mut node = Node::new((Inode::ROOT, OsStr::new("")), root, 0);
        node.announced_at = Some(root.at);
        let mut index = Index::default();
        index.add(Key::of_file(&root.value), Inode::ROOT);
        Self {
            table: FxHashMap::from_iter([(Inode::ROOT, node)]),
            index,
            numbering: Numbering::new(),
            outdated_names: Vec::new(),
            added: 0,
            changes: Invalidations::default(),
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
        let nodes = Vec::from_iter(self.ancestry(inode).map(|inode| &self.table[&inode]));
        let was_vacated =
            nodes.iter().any(|it| it.vacated_at.is_some() || it.naming != Naming::Named);
        let path = PathBuf::from_iter(nodes.iter().rev().map(|node| &*node.name));
        Ok(Location { path, attributes, was_vacated })
    }

    /// The nodes beneath a folder, at any depth.
    pub fn beneath(&self, folder: Inode) -> impl Iterator<Item = (Inode, &Node)> {
        let nodes = self.table.iter().map(|(&inode, node)| (inode, &**node));
        nodes.filter(move |&(inode, _)| {
            self.ancestry(inode).any(|it| self.table[&it].parent == folder)
        })
    }

    /// The node and the folders above it, short of the root.
    pub fn ancestry(&self, inode: Inode) -> impl Iterator<Item = Inode> {
        std::iter::successors(Some(inode), |inode| Some(self.table.get(inode)?.parent))
            .take_while(|&inode| inode != Inode::ROOT)
    }

    /// The topmost folder above a file that is surely on the same disk.
    pub fn mount_point_of(&self, inode: Inode) -> Inode {
        let is_top = |inode: &Inode| {
            self.table.get(inode).is_some_and(|node| {
                let (file, above) =
                    (&node.attributes.value, &self.table[&node.parent].attributes.value);
                file.is_automount
                    || file.id.device != above.id.device
                    || file.is_folder() && file.filesystem.hides_disks()
            })
        };
        self.ancestry(inode).find(is_top).unwrap_or(Inode::ROOT)
    }

    pub(super) fn with_key(&self, key: Key) -> impl Iterator<Item = (Inode, &Node)> {
        self.index.get(key).map(|inode| (inode, &*self.table[&inode]))
    }

    /// Those that have these numbers in the origin, whichever files they are.
    pub fn with_id(&self, id: FileId) -> impl Iterator<Item = Inode> {
        self.with_key(Key::of_id(id))
            .filter(move |(_, it)| it.attributes.value.id == id)
            .map(|it| it.0)
    }

    pub fn forgotten(&mut self, inode: Inode) -> Option<&Forgotten> {
        self.numbering.forgotten(inode)
    }

    /// Whether the library has been searched for this number, in vain.
    pub fn was_sought(&mut self, inode: Inode) -> bool {
        self.numbering.sought.get(&inode).is_some_and(|at| at.elapsed() < SEARCH_INTERVAL)
    }

    pub fn mark_sought(&mut self, inode: Inode) {
        if !self.was_sought(inode) {
            self.numbering.sought.insert(inode, Instant::now(), 0);
        }
    }

    pub(super) fn add(
        &mut self,
        parent: Inode,
        name: &OsStr,
        seen: Seen<Attributes>,
    ) -> Result<Inode> {
        let folder = (parent, &**self.table.get(&parent).ok_or(Error::Stale)?);
        let is_taken = |inode| self.table.contains_key(&inode);
        let (inode, generation) = self.numbering.assign(folder, name, &seen.value, is_taken);
        self.table.insert(inode, Node::new((parent, name), seen, generation));
        self.index.add(Key::of_file(&seen.value).chain([Key::of_place(parent, name)]), inode);
        self.get_mut(parent)?.children += 1;
        self.added += 1;
        Ok(inode)
    }

    /// Gives the node this name, which any other node loses.
    pub fn rename(&mut self, inode: Inode, parent: Inode, name: &OsStr) -> Result<()> {
        self.get(inode).and(self.get(parent))?;
        if self.ancestry(parent).any(|above| above == inode) {
            // The folders between them have been moved behind the mount.
            self.invalidate(parent);
            return Err(Error::Stale);
        }
        self.named(parent, name).into_iter().for_each(|other| self.unname(other, Naming::Lost));
        self.unname(inode, Naming::Lost);
        self.get_mut(parent)?.children += 1;
        self.index.add([Key::of_place(parent, name)], inode);
        let node = self.get_mut(inode)?;
        (node.name, node.naming, node.vacated_at) = (name.into(), Naming::Named, None);
        let left = std::mem::replace(&mut node.parent, parent);
        self.get_mut(left)?.children -= 1;
        self.prune(left);
        Ok(())
    }

    /// The same, where the cache above does not know that its old name has gone.
    pub fn moved_behind(&mut self, inode: Inode, parent: Inode, name: &OsStr) -> Result<()> {
        let node = self.get(inode)?;
        let is_only_name = node.attributes.value.is_folder() || node.attributes.value.links <= 1;
        if node.naming == Naming::Named && is_only_name && !node.has_spellings {
            self.outdated_names.push((node.parent, node.name.to_os_string()));
        }
        self.rename(inode, parent, name)
    }

    /// The node no longer has its name.
    pub fn unname(&mut self, inode: Inode, naming: Naming) {
        let Some(node) = self.table.get_mut(&inode).filter(|it| it.naming != Naming::Retired)
        else {
            return;
        };
        if naming == Naming::Retired && node.naming == Naming::Named {
            self.outdated_names.push((node.parent, node.name.to_os_string()));
        }
        node.naming = naming;
        self.index.remove([Key::of_place(node.parent, &node.name)], inode);
    }

    /// Another file has the node's name, and the cache above does not know that.
    pub fn displace(&mut self, inode: Inode) {
        if let Some(node) = self.table.get(&inode).filter(|it| it.naming == Naming::Named) {
            self.outdated_names.push((node.parent, node.name.to_os_string()));
            self.unname(inode, Naming::Lost);
        }
    }

    /// The name had been moved or removed by then, so whatever has it now must prove that it is the
    /// same file.
    pub fn vacate(&mut self, folder: Inode, name: &OsStr, at: Instant) {
        self.numbering.vacate(folder, name);
        let node = self.named(folder, name).and_then(|inode| self.table.get_mut(&inode));
        node.filter(|it| it.attributes.at <= at)
            .into_iter()
            .for_each(|it| it.vacated_at = Some(at));
    }

    /// The same in a folder that has been forgotten, and whose files may have exported handles.
    pub fn vacate_forgotten(&mut self, folder: &Path, name: &OsStr) {
        let folder = folder.iter().try_fold(Inode::ROOT, |above, name| {
            self.named(above, name).or_else(|| self.numbering.last_at(above, name))
        });
        folder.into_iter().for_each(|folder| self.numbering.vacate(folder, name));
    }

    /// Takes in what was seen under the node's name, unless newer attributes are in already. See
    /// [`Node::awaits_verdict`] for a file that is open.
    pub fn update(&mut self, inode: Inode, seen: Seen<Attributes>) -> Result<()> {
        let node = self.get_mut(inode)?;
        let is_news = node.attributes.value.stamp() != seen.value.stamp();
        if is_news && node.open_handles > 0 && node.editors == 0 {
            node.awaits_verdict |= !node.is_newer_than(&seen);
            return Ok(());
        }
        self.accept(inode, seen)
    }

    /// The same, for attributes that are known to be this very file's.
    pub fn accept(&mut self, inode: Inode, seen: Seen<Attributes>) -> Result<()> {
        let node = self.table.get_mut(&inode).ok_or(Error::Stale)?;
        if node.is_newer_than(&seen) {
            return Ok(());
        }
        let old = node.attributes.value;
        self.obsolete.extend(node.take_in(seen).map(|ended| (Some(inode), ended)));
        let new = &node.attributes.value;
        if (old.id, old.token) != (new.id, new.token) {
            self.index.remove(Key::of_file(&old), inode);
            self.index.add(Key::of_file(new), inode);
            self.changes.pass_on(old.id, new.id);
        }
        Ok(())
    }

    /// The same, for what a descriptor says. On FUSE each hard link has a token of its own, and the
    /// node keeps that of its name.
    pub fn accept_from_descriptor(&mut self, inode: Inode, seen: Seen<Attributes>) -> Result<()> {
        let (known, new) = (self.get(inode)?.attributes.value, seen.value);
        let token = if new.links > 1 && new.id == known.id { known.token } else { new.token };
        self.accept(inode, seen.with(Attributes { token, ..new }))
    }

    /// The kernel was told of the node, and holds it until a matching `forget`.
    pub fn announce(&mut self, inode: Inode) {
        if let Ok(node) = self.get_mut(inode) {
            node.lookups += 1;
            node.announced_at.get_or_insert_with(Instant::now);
        }
    }

    /// A walk holds the node until a matching `forget`.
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
            let (parent, place) = (node.parent, Key::of_place(node.parent, &node.name));
            self.index.remove(Key::of_file(&node.attributes.value).chain([place]), inode);
            let node = self.table.remove(&inode).expect("it was just seen");
            let folder = self.table.get_mut(&parent).expect("a child holds its parent");
            folder.children -= 1;
            self.numbering.remember(inode, *node, folder);
            inode = parent;
        }
    }

    /// Distrusts all that was seen so far of the node and of the path to it, so that the
    /// kernel's second try after a stale answer reaches the origin.
    pub fn invalidate(&mut self, inode: Inode) {
        Vec::from_iter(self.ancestry(inode))
            .into_iter()
            .for_each(|inode| self.invalidate_alone(inode));
    }

    /// Whether it has been invalidated since it was last seen.
    pub fn is_missed(&self, inode: Inode) -> bool {
        self.get(inode).is_ok_and(|node| node.invalidated_at >= Some(node.attributes.at))
    }

    pub fn invalidate_alone(&mut self, inode: Inode) {
        self.get_mut(inode).into_iter().for_each(|node| node.invalidated_at = Some(Instant::now()));
    }

    /// Whether a sighting of a file under this name has been invalidated or contradicted since.
    pub fn is_outdated(&self, (folder, name): (Inode, &OsStr), seen: &Seen<Attributes>) -> bool {
        let is_invalid = |inode| {
            let node = &self.table[&inode];
            let (known, new) = (&node.attributes, &seen.value);
            // A move may leave the stamp as it was, and another file may have this name by now.
            let has_moved =
                || (new.is_folder() || known.value.links <= 1) && !self.is_at(inode, folder, name);
            self.is_invalidated(node, seen.at)
                || known.at > seen.at
                    && (known.value.stamp() != new.stamp() || !node.is_still(new) || has_moved())
        };
        self.changes.covers(seen.value.id, seen.at)
            || self.named(folder, name).into_iter().chain(self.find(&seen.value)).any(is_invalid)
    }

    /// Whether the node itself is known to have changed.
    pub fn has_changed_since(&self, inode: Inode, at: Instant) -> bool {
        self.get(inode).is_ok_and(|node| self.changes.covers_alone(node.attributes.value.id, at))
    }

    /// Whether what was seen of a node at that time may no longer hold.
    pub fn is_invalidated(&self, node: &Node, at: Instant) -> bool {
        node.editors > 0
            || node.awaits_verdict
            || node.invalidated_at >= Some(at)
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
