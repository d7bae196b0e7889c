//! The mount's inode numbers and generations, which together make an exported file handle.
//!
//! Both follow from the origin's attributes where they can, so they outlast a restart. The nodes
//! that were forgotten last are remembered too, for origins whose numbers do not last.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Instant, SystemTime};

use twox_hash::XxHash3_64;

use super::Node;
use super::index::Key;
use super::node::Naming;
use crate::origin::{Attributes, FileId, Filesystem, Sameness, nanos_since_1970};
use crate::recent::Recent;

/// A file's number in the mount. Hard links share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Inode(pub u64);

impl Inode {
    /// The origin's own folder.
    pub const ROOT: Inode = Inode(1);
}

/// Numbers made by hashing stay clear of the small ones that most filesystems use.
const HASHED: u64 = 1 << 62;
/// About 20,000 nodes.
const FORGOTTEN_BYTES: usize = 6 << 20;

/// The numbers that a file may take, best first. It takes the first that no other file has.
pub(crate) fn candidates(id: FileId) -> impl Iterator<Item = Inode> {
    let own = (id.device == 0 && id.inode > Inode::ROOT.0).then_some(Inode(id.inode));
    let hashed = (0..).map(move |attempt| {
        let key = (u128::from(id.device) << 64 | u128::from(id.inode)).to_le_bytes();
        Inode(HASHED | XxHash3_64::oneshot_with_seed(attempt, &key) >> 2)
    });
    own.into_iter().chain(hashed)
}

/// It differs between files that have had one number. The kernel keeps 32 bits.
fn generation(folder: &Node, name: &OsStr, file: &Attributes) -> u32 {
    let hash =
        |seed, time| XxHash3_64::oneshot_with_seed(seed, &nanos_since_1970(time).to_le_bytes());
    let place = XxHash3_64::oneshot_with_seed(folder.generation.into(), name.as_bytes());
    // Samba may work a birth time out from the other times.
    (match file.born.filter(|_| file.filesystem != Filesystem::Smb) {
        Some(born) => hash(0, born),
        None if file.is_folder() => place,
        // A successor can have all else, but not without changing the folder.
        None if file.has_weak_stamp() => {
            hash(hash(place ^ file.size, file.mtime), folder.attributes.value.mtime)
        }
        None => hash(place ^ file.size, file.mtime),
    }) as u32
}

/// A node that the kernel has let go of.
pub(crate) struct Forgotten {
    pub parent: Inode,
    pub name: Box<OsStr>,
    pub is_gone: bool,
    /// Its name is known to have been moved or removed.
    was_vacated: bool,
    generation: u32,
    attributes: Attributes,
    folder_mtime: SystemTime,
}

pub(super) struct Numbering {
    forgotten: Recent<Inode, Forgotten>,
    by_place: Recent<Key, Inode>,
    /// The numbers that no file was found to have, and when.
    pub sought: Recent<Inode, Instant>,
}

impl Numbering {
    pub fn new() -> Self {
        let (by_place, sought) =
            (Recent::new(FORGOTTEN_BYTES / 3), Recent::new(FORGOTTEN_BYTES / 24));
        Self { forgotten: Recent::new(FORGOTTEN_BYTES), by_place, sought }
    }

    pub fn forgotten(&mut self, inode: Inode) -> Option<&Forgotten> {
        self.forgotten.get(&inode)
    }

    pub fn remember(&mut self, inode: Inode, node: Node, folder: &Node) {
        let is_gone = node.is_deleted() || node.naming == Naming::Retired;
        let was_vacated = node.naming != Naming::Named || node.vacated_at.is_some();
        if !was_vacated {
            self.by_place.insert(Key::of_place(node.parent, &node.name), inode, 0);
        }
        let Node { parent, name, generation, attributes, .. } = node;
        let (bytes, attributes) = (name.len(), attributes.value);
        let folder_mtime = folder.attributes.value.mtime;
        self.forgotten.insert(
            inode,
            Forgotten { parent, name, is_gone, was_vacated, generation, attributes, folder_mtime },
            bytes,
        );
    }

    /// The forgotten node that last had this name.
    pub fn last_at(&mut self, folder: Inode, name: &OsStr) -> Option<Inode> {
        self.by_place.get(&Key::of_place(folder, name)).copied()
    }

    /// The name has been moved or removed.
    pub fn vacate(&mut self, folder: Inode, name: &OsStr) {
        let inode = self.last_at(folder, name);
        inode
            .and_then(|it| self.forgotten.get_mut(&it))
            .into_iter()
            .for_each(|it| it.was_vacated = true);
    }

    /// The number and the generation for a file that has no node.
    pub fn assign(
        &mut self,
        (parent, folder): (Inode, &Node),
        name: &OsStr,
        file: &Attributes,
        is_taken: impl Fn(Inode) -> bool,
    ) -> (Inode, u32) {
        let fresh = generation(folder, name, file);
        let last_there = self.last_at(parent, name);
        let numbers = last_there
            .map(|it| (it, false))
            .into_iter()
            .chain(candidates(file.id).map(|it| (it, true)));
        let mut free = numbers.filter(|&(inode, _)| !is_taken(inode));
        let assigned = free.find_map(|(inode, is_candidate)| {
            let Some(old) = self.forgotten.get(&inode) else {
                return is_candidate.then_some((inode, fresh));
            };
            let is_there = (old.parent, &*old.name) == (parent, name);
            let may_be_imitated = file.is_file()
                && file.has_weak_stamp()
                && old.folder_mtime != folder.attributes.value.mtime;
            let is_it = is_there
                && old.attributes.is_still(file, old.was_vacated || may_be_imitated)
                || old.attributes.is_also(file);
            if is_it && !old.is_gone {
                return Some((inode, old.generation));
            }
            // On a share, the other file may well exist too, and its handles must go on working.
            let has_ended = old.is_gone || is_there || !file.filesystem.is_remote();
            let may_recur = fresh == old.generation || file.has_weak_stamp();
            let next = if may_recur { old.generation.wrapping_add(1) } else { fresh };
            (is_candidate && has_ended).then_some((inode, next))
        });
        assigned.expect("endless candidates")
    }
}
