//! Finds nodes by their place, their origin's number or their token. A key is a hash, so each node
//! that is found is only a candidate.

use std::collections::BTreeSet;
use std::ffi::OsStr;

use twox_hash::XxHash3_64;

use super::Inode;
use super::spelling::folded;
use crate::origin::{Attributes, FileId};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Key(u64);

impl Key {
    /// All spellings of a name have one.
    pub fn of_place(folder: Inode, name: &OsStr) -> Self {
        Self(XxHash3_64::oneshot_with_seed(folder.0, &folded(name)))
    }

    pub fn of_id(id: FileId) -> Self {
        Self(XxHash3_64::oneshot_with_seed(!id.device, &id.inode.to_le_bytes()))
    }

    pub fn of_file(file: &Attributes) -> impl Iterator<Item = Self> + use<> {
        file.token.map(|it| Self(it.0.get())).into_iter().chain([Self::of_id(file.id)])
    }
}

#[derive(Default)]
pub(super) struct Index(BTreeSet<(Key, u64)>);

impl Index {
    pub fn get(&self, key: Key) -> impl Iterator<Item = Inode> {
        self.0.range((key, 0)..=(key, u64::MAX)).map(|&(_, inode)| Inode(inode))
    }

    pub fn add(&mut self, keys: impl IntoIterator<Item = Key>, inode: Inode) {
        self.0.extend(keys.into_iter().map(|key| (key, inode.0)));
    }

    pub fn remove(&mut self, keys: impl IntoIterator<Item = Key>, inode: Inode) {
        keys.into_iter().for_each(|key| _ = self.0.remove(&(key, inode.0)));
    }
}
