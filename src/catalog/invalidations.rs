//! When files were last known to change. What was seen of one before then is not trusted, and nor
//! is what was seen in it if it is a folder.

use std::time::Instant;

use rustc_hash::FxHashMap;

use crate::origin::FileId;

const MOST_FILES: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct Invalidations {
    files: FxHashMap<FileId, Instant>,
    /// Any file may have changed until then.
    all: Option<Instant>,
}

impl Invalidations {
    pub fn add(&mut self, id: FileId) {
        if self.files.len() >= MOST_FILES {
            let mut times = Vec::from_iter(self.files.values().copied());
            let median = *times.select_nth_unstable(MOST_FILES / 2).1;
            self.files.retain(|_, at| *at > median);
            self.all = self.all.max(Some(median));
        }
        self.files.insert(id, Instant::now());
    }

    /// The file has been given other numbers.
    pub fn pass_on(&mut self, old: FileId, new: FileId) {
        if let Some(at) = self.files.get(&old).copied().max(self.files.get(&new).copied()) {
            self.add(new);
            self.files.insert(new, at);
        }
    }

    pub fn add_all(&mut self) {
        self.all = Some(Instant::now());
    }

    /// Whether the file itself is known to have changed since `at`.
    pub fn covers_alone(&self, id: FileId, at: Instant) -> bool {
        self.files.get(&id).is_some_and(|changed| *changed >= at)
    }

    /// Whether the file may have changed since `at`.
    pub fn covers(&self, id: FileId, at: Instant) -> bool {
        self.all.max(self.files.get(&id).copied()) >= Some(at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_invalidation_outlasts_its_place_in_the_table() {
        let (mut table, before) = (Invalidations::default(), Instant::now());
        let id = |inode| FileId { device: 0, inode };
        (0..3 * MOST_FILES as u64).for_each(|inode| table.add(id(inode)));
        assert!(table.files.len() <= MOST_FILES && table.covers(id(0), before));
        assert!(!table.covers(id(0), Instant::now()));
    }
}
