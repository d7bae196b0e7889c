//! A folder's entries at one moment.

use std::ffi::OsStr;

use crate::origin::Listed;

const LONGEST_NAME: usize = 255;

/// Sorted by name.
pub(crate) struct Listing(pub Vec<Listed>);

impl Listing {
    pub fn find(&self, name: &OsStr) -> Option<&Listed> {
        Some(&self.0[self.0.binary_search_by_key(&name, |entry| &entry.name).ok()?])
    }

    /// Whether a lookup of a name that is not listed is sure to find nothing. SMB ignores case.
    pub(super) fn rules_out(&self, name: &OsStr) -> bool {
        name.len() <= LONGEST_NAME && !self.0.iter().any(|it| it.name.eq_ignore_ascii_case(name))
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.0.iter().map(|entry| size_of::<Listed>() + entry.name.len().next_multiple_of(16)).sum()
    }
}
