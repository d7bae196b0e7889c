//! A folder's entries at one moment.

use std::ffi::OsStr;

use super::spelling::is_spelling_of;
use crate::origin::Listed;

const LONGEST_NAME: usize = 255;

pub(crate) struct Listing {
    /// Sorted by name.
    pub entries: Vec<Listed>,
    /// Whether every entry could be examined. If not, the folder is asked about each time.
    pub(super) is_whole: bool,
}

impl Listing {
    pub fn new(entries: Vec<Listed>) -> Self {
        Self { is_whole: entries.iter().all(|entry| entry.examined), entries }
    }

    pub fn find(&self, name: &OsStr) -> Option<&Listed> {
        Some(&self.entries[self.entries.binary_search_by_key(&name, |entry| &entry.name).ok()?])
    }

    /// Whether a name has come or gone, or a file has been written.
    pub fn differs_from(&self, other: &Self) -> bool {
        let content =
            |it: &Listed| it.known().filter(|it| it.is_file()).map(|it| (it.size, it.mtime));
        let differ = |(a, b): (&Listed, &Listed)| {
            a.name != b.name || a.examined && b.examined && content(a) != content(b)
        };
        self.entries.len() != other.entries.len()
            || self.entries.iter().zip(&other.entries).any(differ)
    }

    /// Whether a lookup of a name that is not listed is sure to find nothing. SMB ignores case.
    pub(super) fn rules_out(&self, name: &OsStr) -> bool {
        name.len() <= LONGEST_NAME && !self.entries.iter().any(|it| is_spelling_of(&it.name, name))
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.entries
            .iter()
            .map(|entry| size_of::<Listed>() + entry.name.len().next_multiple_of(16))
            .sum()
    }
}
