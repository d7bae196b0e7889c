//! A folder's entries at one moment.

use std::ffi::OsStr;

use crate::origin::{Attributes, Listed};

/// Sorted by name.
pub(crate) struct Listing(pub Vec<Listed>);

impl Listing {
    pub fn find(&self, name: &OsStr) -> Option<Attributes> {
        let entry = &self.0[self.0.binary_search_by_key(&name, |entry| &entry.name).ok()?];
        entry.examined.then_some(entry.attributes)
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.0.iter().map(|entry| size_of::<Listed>() + entry.name.len().next_multiple_of(16)).sum()
    }
}
