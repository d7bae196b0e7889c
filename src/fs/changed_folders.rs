//! The folders whose listings have been found changed, for whoever passes that on to a media server.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::names::Names;

/// Past so many, the whole library counts as changed.
const MOST_FOLDERS: usize = 1024;

#[derive(Default)]
pub(crate) struct ChangedFolders(Mutex<BTreeSet<PathBuf>>);

impl ChangedFolders {
    pub(super) fn new(names: &Names) -> Arc<Self> {
        let this = Arc::<Self>::default();
        names.relisted.listen(&this, |this, folder| this.add(folder));
        this
    }

    fn add(&self, folder: &Path) {
        let mut folders = self.0.lock();
        folders.insert(folder.into());
        if folders.len() > MOST_FOLDERS {
            *folders = [PathBuf::new()].into();
        }
    }

    pub fn take(&self) -> Vec<PathBuf> {
        Vec::from_iter(std::mem::take(&mut *self.0.lock()))
    }
}
