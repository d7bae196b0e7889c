//! Which edition a file is cached as, and dropping one.

use std::path::Path;

use super::files::OpenFiles;
use super::{Names, Shared};
use crate::catalog::{Holdings, Inode, Lineage, stamp_of, title_of};
use crate::origin::Attributes;
use crate::policy::ssd::{Edition, Name, Version};

/// What both tiers hold, and the open sources of one file.
pub(super) struct Cached<'a> {
    shared: &'a Shared,
    files: &'a OpenFiles,
    inode: Option<Inode>,
}

impl Holdings for Cached<'_> {
    fn holds(&self, edition: &Edition) -> bool {
        let mut open = self.inode.into_iter().flat_map(|inode| self.files.sources(inode));
        open.any(|source| source.edition == *edition && source.is_shareable())
            || self.shared.ssd.holds(edition)
            || self.shared.cache.lock().tiers.ram.report(title_of(edition).key).cached_bytes > 0
    }

    fn is_read_by_another(&self, edition: &Edition) -> bool {
        self.files.iter().any(|(it, _)| it.edition == *edition && Some(it.inode) != self.inode)
    }

    fn stored(&self, name: Name) -> Option<Version> {
        self.shared.ssd.stored_versions(name).next()
    }
}

impl Shared {
    pub(super) fn lineage<'a>(
        &'a self,
        names: &'a mut Names,
        inode: Option<Inode>,
    ) -> (&'a mut Lineage, Cached<'a>) {
        (&mut names.catalog.lineage, Cached { shared: self, files: &names.files, inode })
    }

    pub(super) fn edition(&self, names: &mut Names, path: &Path, file: &Attributes) -> Edition {
        let inode = names.catalog.nodes.find_at(path, file);
        let (lineage, cached) = self.lineage(names, inode);
        if let Some(sharing) = &self.sharing
            && lineage.is_imitation(path, file, &cached)
        {
            sharing.doubt(stamp_of(file));
        }
        lineage.resolve(path, file, &cached)
    }

    /// Drops an edition from both tiers.
    pub(super) fn purge(&self, edition: &Edition) {
        self.sharing.iter().for_each(|it| it.doubt(edition.version.stamp));
        self.cache.lock().tiers.ram.retire(title_of(edition).key);
        self.ssd.tell(|policy, _| policy.evict_version(edition));
    }
}
