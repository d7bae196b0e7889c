//! Which edition a file is cached as, and dropping one.

use std::path::Path;

use super::files::OpenFiles;
use super::{Names, Shared};
use crate::catalog::{CacheKeys, Holdings, Inode, stamp_of, title_of};
use crate::origin::Attributes;
use crate::policy::ssd::{CacheKey, Name, Version};

/// What both tiers hold, and the open sources of one file.
pub(super) struct Cached<'a> {
    shared: &'a Shared,
    files: &'a OpenFiles,
    inode: Option<Inode>,
}

impl Holdings for Cached<'_> {
    fn holds(&self, cache_key: &CacheKey) -> bool {
        let mut open = self.inode.into_iter().flat_map(|inode| self.files.sources(inode));
        open.any(|source| source.cache_key == *cache_key && source.is_shareable())
            || self.shared.ssd.holds(cache_key)
            || self.shared.cache.lock().tiers.ram.report(title_of(cache_key).key).cached_bytes > 0
    }

    fn is_read_by_another(&self, cache_key: &CacheKey) -> bool {
        self.files.iter().any(|(it, _)| it.cache_key == *cache_key && Some(it.inode) != self.inode)
    }

    fn stored(&self, name: Name) -> Option<Version> {
        self.shared.ssd.stored_versions(name).next()
    }
}

impl Shared {
    pub(super) fn cache_keys<'a>(
        &'a self,
        names: &'a mut Names,
        inode: Option<Inode>,
    ) -> (&'a mut CacheKeys, Cached<'a>) {
        (&mut names.catalog.cache_keys, Cached { shared: self, files: &names.files, inode })
    }

    pub(super) fn cache_key(&self, names: &mut Names, path: &Path, file: &Attributes) -> CacheKey {
        let inode = names.catalog.nodes.find_at(path, file);
        let (cache_keys, cached) = self.cache_keys(names, inode);
        if let Some(sharing) = &self.sharing
            && cache_keys.is_imitation(path, file, &cached)
        {
            sharing.invalidate(stamp_of(file));
        }
        cache_keys.resolve(path, file, &cached)
    }

    /// Drops an edition from both tiers.
    pub(super) fn purge(&self, cache_key: &CacheKey) {
        self.sharing.iter().for_each(|it| it.invalidate(cache_key.version.stamp));
        self.cache.lock().tiers.ram.retire(title_of(cache_key).key);
        self.ssd.tell(|policy, _| policy.evict_version(cache_key));
    }
}
