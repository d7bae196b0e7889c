//! The lock over the catalog and the open files, and what follows from each change to them: pages to
//! drop, entries to save, and hints for the cache above.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::files::OpenFiles;
use super::saved::SavedMetadata;
use super::tables::Tables;
use crate::catalog::{
    Alias, CacheKeys, Catalog, Hint, Hints, Holdings, Inode, Seen, stamp_of, title_of,
};
use crate::error::Result;
use crate::origin::{Attributes, Identity, Location};
use crate::policy::predict::Memory;
use crate::policy::ssd::{CacheKey, Name, Version};
use crate::read::{Cache, Source};
use crate::threads::Signal;

/// How long a folder has to be left alone to be at rest. A long listing costs many calls and a large
/// entry, so it waits for a longer pause. No disk goes to sleep within the longest.
pub(super) const REST: Duration = Duration::from_secs(2);
const REST_AN_ENTRY: Duration = Duration::from_millis(20);
const LONGEST_REST: Duration = Duration::from_secs(120);

pub(crate) struct Names {
    pub(super) cache: Arc<Cache>,
    pub(super) saved: Option<Arc<SavedMetadata>>,
    pub(super) ttl: Option<Duration>,
    /// A folder has changed while all were at rest. It is emitted under the lock.
    pub(super) unsettled: Signal,
    /// The origin is being asked for a name in this folder, whose last listing had so many. No lock is
    /// held.
    pub looked_up: Signal<(PathBuf, usize)>,
    /// This folder's listing is not what it was. No lock is held.
    pub relisted: Signal<PathBuf>,
    origin: PathBuf,
    hints: Hints,
    tables: Mutex<Tables>,
}

/// What both tiers hold, and the open sources of one file.
pub(super) struct Cached<'a> {
    cache: &'a Cache,
    files: &'a OpenFiles,
    inode: Option<Inode>,
}

impl Holdings for Cached<'_> {
    fn holds(&self, cache_key: &CacheKey) -> bool {
        let mut open = self.inode.into_iter().flat_map(|inode| self.files.sources(inode));
        open.any(|source| source.cache_key == *cache_key && source.is_shareable())
            || self.cache.holds(cache_key)
    }

    fn is_read_by_another(&self, cache_key: &CacheKey) -> bool {
        self.files.iter().any(|(it, _)| it.cache_key == *cache_key && Some(it.inode) != self.inode)
    }

    fn stored(&self, name: Name) -> Option<Version> {
        self.cache.ssd.stored_versions(name).next()
    }
}

impl Names {
    pub fn new(
        (origin, identity): (&Path, Identity),
        (root, cache_keys, ttl): (Seen<Attributes>, CacheKeys, Option<Duration>),
        saved: Option<SavedMetadata>,
        (cache, hints): (Arc<Cache>, Hints),
    ) -> Self {
        let mut catalog = Catalog::new(root, ttl, cache_keys);
        catalog.is_barren = !identity.has_entries;
        let (files, unsettled, is_settling) = Default::default();
        let tables = Mutex::new(Tables { catalog, files, unsettled, is_settling, identity });
        let (origin, saved, unsettled) =
            (origin.to_owned(), saved.map(Arc::new), Signal::default());
        let names = Self {
            cache,
            saved,
            ttl,
            unsettled,
            looked_up: Signal::default(),
            relisted: Signal::default(),
            origin,
            hints,
            tables,
        };
        names.save_origin(&names.lock(), true);
        names
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Tables> {
        self.tables.lock()
    }

    /// Works on the tables, and then acts on what the catalog has made of that.
    pub(super) fn with<T>(&self, work: impl FnOnce(&mut Tables) -> T) -> T {
        let mut tables = self.lock();
        let result = work(&mut tables);
        let Tables { catalog, files, .. } = &mut *tables;
        while let Some((inode, old)) = catalog.nodes.obsolete.pop() {
            self.cache.peers.iter().for_each(|it| it.invalidate(stamp_of(&old)));
            if let Some(key) = catalog.cache_keys.end(&old).map(|it| title_of(&it).key)
                && files.release_version(inode, key)
            {
                self.cache.retire(key);
            }
        }
        for (name, alias) in catalog.cache_keys.unsaved.drain(..) {
            self.cache.peers.iter().for_each(|it| it.renamed(name));
            self.saved.iter().for_each(|saved| saved.keep_alias(name, alias));
        }
        for (folder, name) in catalog.nodes.outdated_names.drain(..) {
            self.hint(Hint::Name(folder, name));
        }
        for (folder, name) in catalog.nodes.surplus() {
            self.hint(Hint::Surplus(folder, name));
        }
        result
    }

    pub(super) fn hint(&self, hint: Hint) {
        (self.hints)(hint);
    }

    pub(super) fn location(&self, inode: Inode) -> Result<Location> {
        self.lock().catalog.nodes.location(inode)
    }

    pub(super) fn resolver<'a>(
        &'a self,
        tables: &'a mut Tables,
        inode: Option<Inode>,
    ) -> (&'a mut CacheKeys, Cached<'a>) {
        (&mut tables.catalog.cache_keys, Cached { cache: &self.cache, files: &tables.files, inode })
    }

    pub(super) fn cache_key(
        &self,
        tables: &mut Tables,
        path: &Path,
        file: &Attributes,
    ) -> CacheKey {
        let inode = tables.catalog.nodes.find_at(path, file);
        let (cache_keys, cached) = self.resolver(tables, inode);
        if let Some(peers) = &self.cache.peers
            && cache_keys.is_imitation(path, file, &cached)
        {
            peers.invalidate(stamp_of(file));
        }
        cache_keys.resolve(path, file, &cached)
    }

    /// Something has changed in the folder.
    pub(super) fn changed(&self, tables: &mut Tables, folder: Inode) {
        let folder = tables.catalog.nodes.location(folder);
        folder.iter().for_each(|folder| self.changed_in(tables, folder));
    }

    /// What was known of it is invalid at once, and it is listed again when it has come to rest.
    pub(super) fn changed_in(
        &self,
        tables: &mut Tables,
        Location { path, attributes, .. }: &Location,
    ) {
        let Tables { catalog, unsettled, is_settling, .. } = tables;
        catalog.nodes.changes.add(attributes.id);
        for seen in catalog.capacities.values_mut() {
            *seen = Seen { at: Instant::now(), ..*seen }.expired();
        }
        // The folder above has this one's attributes.
        let mut folder = catalog.nodes.find_at(path, attributes);
        for path in path.ancestors().take(2) {
            let listing = folder.and_then(|folder| catalog.listing(folder));
            let rest =
                REST + REST_AN_ENTRY * listing.map_or(0, |it| it.seen.value.entries.len() as u32);
            folder = folder.and_then(|folder| Some(catalog.nodes.get(folder).ok()?.parent));
            if unsettled.insert(path.to_owned(), Instant::now() + rest.min(LONGEST_REST)).is_none()
            {
                self.saved.iter().for_each(|saved| saved.invalidate(path));
            }
        }
        if !std::mem::replace(is_settling, true) {
            self.unsettled.emit(&());
        }
    }

    /// Anything may have changed.
    pub(super) fn invalidate_all(&self, tables: &mut Tables) {
        tables.catalog.nodes.changes.add_all();
        if self.saved.as_ref().is_some_and(|saved| saved.invalidate_all()) {
            self.save_origin(tables, false);
        }
    }

    /// See [`SavedMetadata::keep_origin`].
    pub(super) fn save_origin(&self, Tables { catalog, identity, .. }: &Tables, withdraws: bool) {
        if let (Some(saved), Ok(root)) = (&self.saved, catalog.nodes.get(Inode::ROOT)) {
            let is_trusted = catalog.is_trusted(root, &root.attributes) && !catalog.is_barren;
            saved.keep_origin(
                (&self.origin, identity.clone()),
                (root.attributes, is_trusted),
                withdraws,
            );
        }
    }

    /// Saves what is known of the origin's devices. It may wait for the SSD.
    pub fn save_devices(&self) {
        self.saved.iter().for_each(|saved| saved.keep_devices(&self.cache.devices()));
    }

    /// What the predictor had at its last saving. It may wait for the SSD.
    pub fn saved_guesses(&self) -> Memory {
        self.saved.as_ref().and_then(|saved| saved.guesses()).unwrap_or_default()
    }

    pub fn save_guesses(&self, memory: &Memory) {
        self.saved.iter().for_each(|saved| saved.keep_guesses(memory));
    }

    /// Takes in what calls have shown of the origin's own folder.
    pub(super) fn identified(&self, identity: &Identity) {
        let mut tables = self.lock();
        let Catalog { is_barren, nodes, .. } = &mut tables.catalog;
        if std::mem::replace(is_barren, !identity.has_entries) {
            // What was seen of the empty folder must not gain the full ttl.
            let root = nodes.get(Inode::ROOT).map(|root| root.attributes.value.id);
            root.into_iter().for_each(|id| nodes.changes.add(id));
        }
        tables.identity = identity.clone();
        self.save_origin(&tables, false);
    }

    /// Lets go of an inode that was found so many times.
    pub fn forget(&self, inode: Inode, lookups: u64) {
        self.lock().catalog.nodes.forget(inode, lookups);
    }

    /// The key that the file at this path is cached under, or is to be.
    pub fn cache_key_at(&self, path: &Path, file: &Attributes) -> CacheKey {
        self.with(|tables| self.cache_key(tables, path, file))
    }

    /// The folder is not as it was listed.
    pub fn mistrust(&self, folder: Inode) {
        self.with(|tables| self.changed(tables, folder));
    }

    /// Whether the file is being written through the mount.
    pub fn is_written(&self, path: &Path, file: &Attributes) -> bool {
        self.lock().is_written(path, file)
    }

    /// Whether it is, or has been since then. Its stamp may not show it.
    pub fn is_written_since(&self, file: &Location, since: Instant) -> bool {
        let tables = self.lock();
        tables.is_written(&file.path, &file.attributes)
            || tables.catalog.nodes.changes.covers_alone(file.attributes.id, since)
    }

    pub fn alias(&self, name: Name) -> Option<Alias> {
        self.lock().catalog.cache_keys.alias(name)
    }

    /// The paths whose bytes are cached under a name that `is_one`.
    pub fn aliases_of(&self, is_one: impl Fn(Name) -> bool) -> Vec<Name> {
        self.lock().catalog.cache_keys.aliases_of(is_one).collect()
    }

    /// Each source that has handles, and how many.
    pub fn open_files(&self) -> Vec<(Arc<Source>, u32)> {
        self.lock().files.iter().map(|(source, handles)| (Arc::clone(source), handles)).collect()
    }

    /// Where its file is now, or else where it was opened.
    pub fn path_of(&self, source: &Source) -> PathBuf {
        self.location(source.inode).map_or_else(|_| source.location.path.clone(), |it| it.path)
    }

    pub fn inodes(&self) -> usize {
        self.lock().catalog.nodes.len()
    }
}
