//! The queries about a folder: a name in it, all of its entries, and its free space.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use super::calls::Call;
use super::query::{Queries, Query, Trust};
use super::questions::learn_acls;
use super::saved::SavedMetadata;
use crate::catalog::stored::About;
use crate::catalog::{Catalog, Inode, Known, Listing, Seen, is_lasting};
use crate::error::Result;
use crate::origin::{Attributes, Capacity, Location, Look, Sameness};

/// On some shares each folder that is asked about has one.
const MOST_CAPACITIES: usize = 1024;

/// A name in a folder.
#[derive(Clone)]
pub(super) struct Name(pub OsString);

impl Query for Name {
    type Value = Option<Attributes>;

    fn known(&self, catalog: &mut Catalog, folder: Inode) -> Option<Known<Self::Value>> {
        catalog.name(folder, &self.0)
    }

    fn recall(&self, queries: &Queries, saved: &SavedMetadata, (folder, at): (Inode, &Location)) {
        if queries.names.lock().catalog.listing(folder).is_none() {
            Entries.recall(queries, saved, (folder, at));
        }
        if let Some(seen) = saved.recall(About::Name(&at.path, &self.0), &at.attributes) {
            queries.names.lock().catalog.store_name(folder, &self.0, seen);
        }
    }

    fn fetch(&self, queries: &Arc<Queries>, call: &Call, trust: Trust) -> Result<Self::Value> {
        let (Self(name), folder) = (self, call.inode);
        let at = queries.names.location(folder)?;
        let listing = queries.names.lock().catalog.listing(folder);
        if let Some(old) = listing.filter(|it| !it.is_fresh && trust == Trust::Cache) {
            queries.names.looked_up.emit(&(at.path.clone(), old.seen.value.entries.len()));
        }
        let before = |name: &OsStr| queries.names.lock().catalog.name(folder, name)?.seen.value;
        let look = Look { asks_server: trust == Trust::Server, before: &before };
        let seen = call.saw(queries.calls.origin.tree.look_up(&at, name, &look)?);
        queries.calls.origin.health.check_identity();
        queries.names.with(|tables| {
            let before = tables.catalog.name(folder, name).map(|known| known.seen);
            let version = |file: Option<Attributes>| file.map(|it| (it.id, it.stamp()));
            let is_news = before.is_none_or(|before| version(before.value) != version(seen.value));
            if let Some(Seen { value: Some(old), at }) = before
                && is_news
                && at <= seen.at
                && old.is_file()
                && old.links == 1
                && seen
                    .value
                    .is_none_or(|new| !old.is_still(&new, false) && new.mounting == old.mounting)
            {
                let nodes = &mut tables.catalog.nodes;
                let inode = nodes.find(&old).or_else(|| nodes.named(folder, name));
                nodes.obsolete.push((inode, old));
            }
            tables.catalog.store_name(folder, name, seen);
            let is_lasting = is_lasting(queries.names.ttl);
            // A listing that says otherwise would outlast this sighting.
            let listing =
                tables.catalog.listing(folder).filter(|it| it.is_fresh && it.seen.at < seen.at);
            let listed =
                listing.map(|it| it.seen.value.find(name).map(|entry| entry.attributes.stamp()));
            let is_contradicted =
                listed.is_some_and(|stamp| stamp != seen.value.map(|it| it.stamp()));
            let matters = is_lasting || trust == Trust::Server;
            if matters && is_contradicted && !tables.unsettled.contains_key(&at.path) {
                queries.names.changed(tables, folder);
            }
            if is_lasting || is_news && (before.is_some() || seen.value.is_some()) {
                let seen = if tables.catalog.is_barren { seen.expired() } else { seen };
                let saved = queries.saved_for(tables, (folder, &at.path), &call.saw(()));
                saved.inspect(|saved| {
                    saved.keep(About::Name(&at.path, name), &at.attributes, &seen)
                });
            }
        });
        learn_acls(queries, folder, || {});
        Ok(seen.value)
    }
}

/// All that is in a folder.
#[derive(Clone)]
pub(super) struct Entries;

impl Query for Entries {
    type Value = Arc<Listing>;

    fn known(&self, catalog: &mut Catalog, folder: Inode) -> Option<Known<Self::Value>> {
        catalog.listing(folder)
    }

    fn recall(&self, queries: &Queries, saved: &SavedMetadata, (folder, at): (Inode, &Location)) {
        if let Some(seen) = saved.recall(About::Listing(&at.path), &at.attributes) {
            queries.names.lock().catalog.store_listing(folder, seen);
            queries.calls.origin.tree.listen_quietly(&queries.calls.origin.path, at);
        }
    }

    fn fetch(&self, queries: &Arc<Queries>, call: &Call, trust: Trust) -> Result<Self::Value> {
        let folder = call.inode;
        let at = queries.names.location(folder)?;
        let last = queries.names.lock().catalog.listing(folder).map(|known| known.seen.value);
        let before = |name: &OsStr| last.as_ref()?.find(name)?.known();
        let look = Look { asks_server: trust == Trust::Server, before: &before };
        let seen =
            call.saw(Arc::new(Listing::new(
                queries.calls.origin.tree.list(&at, &look, || call.pulse())?,
            )));
        queries.calls.origin.health.check_identity();
        let mut tables = queries.names.lock();
        tables.catalog.store_listing(folder, seen.clone());
        let saved = queries.saved_for(&tables, (folder, &at.path), &seen);
        let seen = if tables.catalog.is_barren { seen.expired() } else { seen };
        drop(tables);
        if last.is_some_and(|last| last.differs_from(&seen.value)) {
            queries.names.relisted.emit(&at.path);
        }
        saved.inspect(|saved| saved.keep(About::Listing(&at.path), &at.attributes, &seen));
        learn_acls(queries, folder, || {});
        Ok(seen.value)
    }
}

/// The size and free space of the filesystem that is mounted on a folder. Only the root's is saved.
#[derive(Clone)]
pub(super) struct Space;

impl Query for Space {
    type Value = Capacity;

    fn known(&self, catalog: &mut Catalog, top: Inode) -> Option<Known<Capacity>> {
        let seen = *catalog.capacities.get(&top)?;
        Some(Known { seen, is_fresh: !catalog.time_left(&seen).is_zero() })
    }

    fn recall(&self, queries: &Queries, saved: &SavedMetadata, _: (Inode, &Location)) {
        if let Some(seen) = saved.recall_capacity() {
            queries.names.lock().catalog.capacities.entry(Inode::ROOT).or_insert(seen);
        }
    }

    fn fetch(&self, queries: &Arc<Queries>, call: &Call, _: Trust) -> Result<Capacity> {
        let seen = call.saw(queries.calls.locate(call.inode)?.0.capacity()?);
        let mut tables = queries.names.lock();
        // An empty origin may be a bare mount point, on some other disk.
        let is_sure = !tables.catalog.is_barren;
        if tables.catalog.capacities.len() >= MOST_CAPACITIES {
            tables.catalog.capacities.retain(|&top, _| top == Inode::ROOT);
        }
        tables.catalog.capacities.insert(call.inode, if is_sure { seen } else { seen.expired() });
        let saved = queries.names.saved.iter().filter(|_| is_sure && call.inode == Inode::ROOT);
        saved.for_each(|saved| saved.keep_capacity(&seen));
        Ok(seen.value)
    }

    fn guess(&self, queries: &Queries, _: Inode) -> Option<Capacity> {
        Some(queries.names.lock().catalog.capacities.get(&Inode::ROOT)?.value)
    }
}
