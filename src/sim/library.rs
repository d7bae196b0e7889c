//! The files that there are to guess at, whether or not anyone plays them.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::policy::predict::{self, Item, Reach, is_audio, is_sidecar, is_video};
use crate::policy::ssd::{CacheKey, Name, Version};
use crate::units::Bytes;

/// A file, with the numbers that it has in an [`Access`](super::Access).
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "see Access")]
pub struct LibraryFile {
    pub path: PathBuf,
    pub file: u64,
    pub folder: u64,
    pub file_size: u64,
}

impl LibraryFile {
    /// Whether a file of this name is ever stored for another's sake, or another for its.
    pub fn matters(path: &Path) -> bool {
        is_video(path) || is_audio(path) || is_sidecar(path)
    }
}

pub(super) fn cache_key(file: u64, folder: u64, size: u64) -> CacheKey {
    let version = Version { inode: 0, stamp: 0, size: Bytes(size) };
    CacheKey { name: Name(file), folder: Name(folder), version }
}

/// All of its files are there from the start.
#[derive(Default)]
pub struct Library {
    paths: FxHashMap<u64, Arc<Path>>,
    files: FxHashMap<Arc<Path>, CacheKey>,
    folders: FxHashMap<PathBuf, Arc<[Item]>>,
}

impl FromIterator<LibraryFile> for Library {
    fn from_iter<I: IntoIterator<Item = LibraryFile>>(files: I) -> Self {
        let mut library = Self::default();
        let mut folders = FxHashMap::<PathBuf, BTreeMap<OsString, bool>>::default();
        for LibraryFile { path, file, folder, file_size } in files {
            let names = path.components().filter(|it| matches!(it, Component::Normal(_)));
            let path = Arc::<Path>::from(PathBuf::from_iter(names));
            for (depth, at) in path.ancestors().enumerate() {
                let Some((above, name)) = at.parent().zip(at.file_name()) else { break };
                if folders.entry(above.into()).or_default().insert(name.into(), depth > 0).is_some()
                {
                    break;
                }
            }
            library.paths.insert(file, Arc::clone(&path));
            library.files.insert(path, cache_key(file, folder, file_size));
        }
        let item = |(name, is_folder)| Item { name, is_folder };
        let listings =
            folders.into_iter().map(|(path, names)| (path, names.into_iter().map(item).collect()));
        Self { folders: listings.collect(), ..library }
    }
}

impl Library {
    /// Whether it has the file of this number.
    pub fn has(&self, file: u64) -> bool {
        self.paths.contains_key(&file)
    }

    /// Empty for a file that it lacks.
    pub(super) fn path(&self, Name(file): Name) -> &Path {
        self.paths.get(&file).map_or(Path::new(""), |it| it)
    }
}

impl predict::Library for Library {
    fn list(&self, folder: &Path, _: Reach) -> Option<Arc<[Item]>> {
        self.folders.get(folder).cloned()
    }

    fn cache_key(&self, file: &Path, _: Reach) -> Option<CacheKey> {
        self.files.get(file).copied()
    }
}
