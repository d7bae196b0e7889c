//! Which node a sighting is of. A node is known first by its place, then by what it looks like, and
//! never by its inode number alone.

use std::ffi::OsStr;
use std::path::Path;
use std::time::Instant;

use super::index::Key;
use super::node::Naming;
use super::spelling::is_spelling_of;
use super::{Inode, Node, Nodes, Seen};
use crate::error::Result;
use crate::origin::{Attributes, Sameness};

impl Nodes {
    /// Those that have this name in this folder, in any spelling.
    fn spelt_as(&self, folder: Inode, name: &OsStr) -> impl Iterator<Item = (Inode, &Node)> {
        let nodes = self.with_key(Key::of_place(folder, name));
        nodes.filter(move |(_, node)| node.parent == folder && is_spelling_of(&node.name, name))
    }

    /// The node that has this very name.
    pub fn named(&self, folder: Inode, name: &OsStr) -> Option<Inode> {
        Some(self.spelt_as(folder, name).find(|(_, node)| *node.name == *name)?.0)
    }

    pub fn at_path(&self, path: &Path) -> Option<Inode> {
        path.iter().try_fold(Inode::ROOT, |folder, name| self.named(folder, name))
    }

    /// The file's node, as far as its attributes alone can tell.
    pub fn find(&self, file: &Attributes) -> Option<Inode> {
        let mut nodes = Key::of_file(file).flat_map(|key| self.with_key(key));
        let is_it = |node: &Node| {
            let (known, is_missing) =
                (&node.attributes.value, node.naming == Naming::Lost || node.vacated_at.is_some());
            node.naming != Naming::Retired
                && !node.is_deleted()
                && (known.is_also(file) || is_missing && known.is_missing_as(file))
        };
        Some(nodes.find(|(_, node)| is_it(node))?.0)
    }

    /// The node of the file that has this name in this folder.
    pub fn find_in(&self, folder: Inode, name: &OsStr, file: &Attributes) -> Option<Inode> {
        let is_it = |node: &Node| match &node.attributes.value {
            _ if *node.name == *name => node.is_still(file),
            known => known.id == file.id && !known.is_apart_from(file),
        };
        let there = self.spelt_as(folder, name).find(|(_, node)| is_it(node));
        there.map(|(inode, _)| inode).or_else(|| {
            // A folder may be bind-mounted inside itself.
            let is_above =
                |&it: &Inode| it == Inode::ROOT || self.ancestry(folder).any(|above| above == it);
            self.find(file).filter(|inode| !is_above(inode))
        })
    }

    /// The node of the file that has this path.
    pub fn find_at(&self, path: &Path, file: &Attributes) -> Option<Inode> {
        let Some((folder, name)) = path.parent().zip(path.file_name()) else {
            return Some(Inode::ROOT);
        };
        self.at_path(folder)
            .map_or_else(|| self.find(file), |folder| self.find_in(folder, name, file))
    }

    /// Records that `name` in `parent` is this file. Follow with `announce` or `prune`.
    pub fn enter(&mut self, parent: Inode, name: &OsStr, seen: Seen<Attributes>) -> Result<Inode> {
        self.get(parent)?;
        let (found, occupant) = (self.find_in(parent, name, &seen.value), self.named(parent, name));
        if let Some(occupant) = occupant.filter(|&it| Some(it) != found) {
            if seen.at < self.get(occupant)?.attributes.at {
                return Ok(occupant);
            }
            self.displace(occupant);
        }
        let others = self.spelt_as(parent, name).filter(|(_, node)| *node.name != *name);
        let others = Vec::from_iter(others.map(|(inode, _)| inode));
        others.iter().for_each(|&other| self.respell(other));
        let inode = match found {
            None => self.add(parent, name, seen)?,
            Some(inode) => {
                // An old sighting may not undo a newer one's rename, but another hard link serves.
                let known = self.get(inode)?.attributes;
                let is_current = seen.at >= known.at
                    || seen.value.links > 1 && seen.value.stamp() == known.value.stamp();
                if is_current && occupant != found {
                    self.moved_behind(inode, parent, name)?;
                    // The rest of the sighting may have to wait for the verdict of its handles.
                    let token = seen.value.token;
                    self.accept(inode, known.with(Attributes { token, ..known.value }))?;
                }
                self.update(inode, seen)?;
                inode
            }
        };
        self.get_mut(inode)?.has_spellings |= !others.is_empty();
        Ok(inode)
    }

    /// Whether what was seen under the node's name may be its file.
    pub fn is_still(&self, inode: Inode, file: &Attributes) -> bool {
        self.get(inode).is_ok_and(|node| node.naming != Naming::Named || node.is_still(file))
    }

    /// Records a file that was made at `seen.at` or just before, by a call that began at `since`.
    pub fn enter_new(
        &mut self,
        (parent, name): (Inode, &OsStr),
        seen: Seen<Attributes>,
        since: Instant,
    ) -> Result<Inode> {
        let is_older = |&it: &Inode| self.get(it).is_ok_and(|node| node.attributes.at < since);
        self.named(parent, name)
            .filter(is_older)
            .into_iter()
            .for_each(|it| self.unname(it, Naming::Lost));
        self.enter(parent, name, seen)
    }

    /// Whether the node has this name, in any spelling.
    pub fn is_at(&self, inode: Inode, folder: Inode, name: &OsStr) -> bool {
        self.spelt_as(folder, name).any(|(it, _)| it == inode)
    }

    /// From now on the cache above must ask for the node's name each time, since a change under one
    /// spelling does not tell it of the others.
    fn respell(&mut self, inode: Inode) {
        if let Ok(node) = self.get_mut(inode)
            && !std::mem::replace(&mut node.has_spellings, true)
        {
            let place = (node.parent, node.name.to_os_string());
            self.outdated_names.push(place);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::origin::Filesystem::{Local, Mergerfs, Nfs, Smb, Sshfs};
    use crate::origin::samples::{file, folder};

    const ROOT: Inode = Inode::ROOT;

    fn nodes() -> Nodes {
        Nodes::new(Seen { value: folder(Local, 256, 1, 0), at: Instant::now() })
    }

    fn look_up(nodes: &mut Nodes, parent: Inode, name: &str, value: Attributes) -> Inode {
        let inode = nodes.enter(parent, name.as_ref(), Seen { value, at: Instant::now() }).unwrap();
        nodes.announce(inode);
        inode
    }

    fn path(nodes: &Nodes, inode: Inode) -> String {
        nodes.location(inode).unwrap().path.to_str().unwrap().into()
    }

    #[test]
    fn a_folder_lives_as_long_as_its_children_and_carries_them_through_a_rename() {
        let mut nodes = nodes();
        let series = look_up(&mut nodes, ROOT, "old", folder(Local, 10, 2, 0));
        let film = look_up(&mut nodes, series, "film", file(Local, 11, 3, 0));
        look_up(&mut nodes, ROOT, "new", folder(Local, 10, 2, 0));
        nodes.forget(series, 2);
        assert_eq!(path(&nodes, film), "new/film");
        nodes.forget(film, 1);
        assert_eq!(nodes.len(), 1);
    }

    #[test]
    fn a_sighting_is_outdated_once_its_file_is_seen_under_another_name_unless_it_has_links() {
        let film = file(Local, 11, 3, 0);
        let linked = Attributes { links: 2, ..film };
        for (value, has_moved) in [(film, true), (folder(Local, 10, 2, 0), true), (linked, false)] {
            let (mut nodes, first) = (nodes(), Seen { value, at: Instant::now() });
            look_up(&mut nodes, ROOT, "a", value);
            assert!(!nodes.is_outdated((ROOT, "a".as_ref()), &first));
            look_up(&mut nodes, ROOT, "b", value);
            assert_eq!(nodes.is_outdated((ROOT, "a".as_ref()), &first), has_moved);
        }
    }

    #[test]
    fn a_folder_that_is_mounted_inside_itself_is_another_node() {
        let mut nodes = nodes();
        let outer = look_up(&mut nodes, ROOT, "a", folder(Local, 10, 2, 0));
        let inner = look_up(&mut nodes, outer, "b", folder(Local, 10, 2, 0));
        let top = look_up(&mut nodes, inner, "c", folder(Local, 256, 1, 0));
        assert_eq!([outer, inner, top].map(|it| path(&nodes, it)), ["a", "a/b", "a/b/c"]);
    }

    #[test]
    fn a_number_that_follows_the_path_does_not_take_the_node_along() {
        let mut nodes = nodes();
        let held = look_up(&mut nodes, ROOT, "d", folder(Mergerfs, 10, 2, 0));
        let successor = look_up(&mut nodes, ROOT, "d", folder(Mergerfs, 10, 3, 1));
        assert_eq!(look_up(&mut nodes, ROOT, "e", folder(Mergerfs, 11, 2, 1)), held);
        assert_eq!([held, successor].map(|it| path(&nodes, it)), ["e", "d"]);
    }

    #[test]
    fn files_with_one_number_keep_their_own_nodes_though_they_are_forgotten() {
        let mut nodes = nodes();
        let both = |nodes: &mut Nodes, order: [(&str, u64); 2]| {
            order.map(|(name, token)| {
                let inode = look_up(nodes, ROOT, name, folder(Nfs, 256, token, 0));
                (inode, nodes.get(inode).unwrap().generation)
            })
        };
        let [one, two] = both(&mut nodes, [("one", 2), ("two", 3)]);
        assert_ne!(one.0, two.0);
        [one, two].into_iter().for_each(|(inode, _)| nodes.forget(inode, 1));
        assert_eq!(both(&mut nodes, [("two", 3), ("one", 2)]), [two, one]);
    }

    #[test]
    fn a_file_that_is_numbered_anew_keeps_its_node() {
        let mut nodes = nodes();
        let film = look_up(&mut nodes, ROOT, "film", file(Sshfs, 5, 2, 7));
        assert_eq!(look_up(&mut nodes, ROOT, "film", file(Sshfs, 9, 3, 7)), film);
        assert_ne!(look_up(&mut nodes, ROOT, "film", file(Sshfs, 12, 4, 8)), film);
    }

    #[test]
    fn the_next_file_with_a_number_has_another_generation() {
        let mut nodes = nodes();
        let generations = [2, 3].map(|token| {
            let inode = look_up(&mut nodes, ROOT, "film", file(Local, 5, token, 7));
            let generation = nodes.get(inode).unwrap().generation;
            nodes.forget(inode, 1);
            (inode, generation)
        });
        assert!(generations[0].0 == generations[1].0 && generations[0].1 != generations[1].1);
    }

    #[test]
    fn a_name_that_is_vacated_in_a_forgotten_folder_gets_another_generation() {
        let mut nodes = nodes();
        let generations = [(3, false), (4, true), (5, false)].map(|(token, is_removed_later)| {
            let show = look_up(&mut nodes, ROOT, "show", folder(Sshfs, 4, 2, 7));
            let film = look_up(&mut nodes, show, "film", file(Sshfs, 5, token, 7));
            let generation = nodes.get(film).unwrap().generation;
            [film, show].into_iter().for_each(|inode| nodes.forget(inode, 1));
            is_removed_later.then(|| nodes.vacate_forgotten("show".as_ref(), "film".as_ref()));
            generation
        });
        assert!(generations[0] == generations[1] && generations[1] != generations[2]);
    }

    #[test]
    fn spellings_share_a_node_only_where_they_are_one_file() {
        let mut nodes = nodes();
        let film = look_up(&mut nodes, ROOT, "Amélie", file(Smb, 5, 0, 7));
        assert_eq!(look_up(&mut nodes, ROOT, "AMÉLIE", file(Smb, 5, 0, 8)), film);
        assert!(nodes.get(film).unwrap().has_spellings);
        let [a, b] = [("a", 2), ("A", 3)]
            .map(|(it, token)| look_up(&mut nodes, ROOT, it, file(Mergerfs, 6, token, 7)));
        assert_ne!(a, b);
    }
}
