//! What follows a change in a folder, whether inotify told of it or it was made through the mount.
//! What was known of the folder falls into doubt at once. When it has come to rest it is listed
//! again, while its disk is still awake.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashSet;

use super::ask::wait;
use super::query::{Entries, Space, Trust};
use super::{Hint, Names, Shared};
use crate::catalog::{Inode, Seen, is_lasting};
use crate::error::Result;
use crate::origin::{Attributes, Event, How, Location};

/// A long listing costs many calls and a large note, so it waits for a longer pause. No disk goes
/// to sleep within the longest.
const REST: Duration = Duration::from_secs(2);
const REST_AN_ENTRY: Duration = Duration::from_millis(20);
const LONGEST_REST: Duration = Duration::from_secs(120);
/// Under a short ttl a listing is only for outages, and a longer one is not worth the calls.
const MOST_RELISTED: usize = 10_000;

impl Shared {
    /// Acts on what inotify has to tell. Call it with no lock held.
    pub(super) fn hear(self: &Arc<Self>) {
        let Some(watcher) = &self.tree.watcher else { return };
        watcher.drain(|events| {
            let mut heard = FxHashSet::default();
            self.with_names(|names| {
                for event in &events {
                    match event {
                        Event::Lost => self.lost_track(names),
                        Event::Changed { folder, name, how }
                            if heard.insert((Arc::as_ptr(folder), name, how)) =>
                        {
                            self.changed_behind(names, folder, (name.as_deref(), *how));
                        }
                        Event::Changed { .. } => {}
                    }
                }
            });
        });
    }

    fn lost_track(&self, names: &mut Names) {
        self.invalidate_all(names);
        for (inode, node) in names.catalog.nodes.beneath(Inode::ROOT) {
            (self.hints)(Hint::Name(node.parent, node.name.to_os_string()));
            (self.hints)(Hint::Attributes(inode));
        }
    }

    fn changed_behind(
        self: &Arc<Self>,
        names: &mut Names,
        folder: &Location,
        (name, how): (Option<&OsStr>, How),
    ) {
        let nodes = &names.catalog.nodes;
        let found = nodes
            .find(&folder.attributes)
            .or_else(|| nodes.find_at(&folder.path, &folder.attributes));
        // With no token, a folder that has been renamed is among those with its number.
        let inodes = found
            .map_or_else(|| Vec::from_iter(nodes.with_id(folder.attributes.id)), |it| vec![it]);
        if found.is_none() {
            self.changed_in(names, folder);
        }
        for inode in inodes {
            (self.hints)(Hint::Attributes(inode));
            if let Some(name) = name {
                (self.hints)(Hint::Name(inode, name.to_owned()));
                let Names { catalog, files, .. } = names;
                (how == How::Moved).then(|| catalog.nodes.vacate(inode, name, Instant::now()));
                let seen = catalog.name(inode, name).and_then(|known| known.seen.value);
                let nodes = &mut catalog.nodes;
                let named = nodes
                    .named(inode, name)
                    .and_then(|it| Some(nodes.get(it).ok()?.attributes.value));
                for id in [seen, named].into_iter().flatten().map(|file| file.id) {
                    nodes.changes.add(id);
                    for file in nodes.with_id(id) {
                        (self.hints)(Hint::Attributes(file));
                        if files.in_use(file).next().is_some() && !files.written.contains_key(&file)
                        {
                            files.revalidator.hurry(self);
                        }
                    }
                }
                if let (How::Written, Some(file)) = (how, named.or(seen)) {
                    written_behind(self, names, (inode, name), &file);
                }
            }
            self.changed(names, inode);
        }
    }

    /// Something has changed in the folder.
    pub(super) fn changed(self: &Arc<Self>, names: &mut Names, folder: Inode) {
        names
            .catalog
            .nodes
            .location(folder)
            .iter()
            .for_each(|folder| self.changed_in(names, folder));
    }

    fn changed_in(
        self: &Arc<Self>,
        names: &mut Names,
        Location { path, attributes, .. }: &Location,
    ) {
        names.catalog.nodes.changes.add(attributes.id);
        for seen in names.catalog.capacities.values_mut() {
            *seen = Seen { at: Instant::now(), ..*seen }.expired();
        }
        // The folder above has this one's attributes.
        let mut folder = names.catalog.nodes.find_at(path, attributes);
        for path in path.ancestors().take(2) {
            let listing = folder.and_then(|folder| names.catalog.listing(folder));
            let rest =
                REST + REST_AN_ENTRY * listing.map_or(0, |it| it.seen.value.entries.len() as u32);
            folder = folder.and_then(|folder| Some(names.catalog.nodes.get(folder).ok()?.parent));
            if names
                .unsettled
                .insert(path.to_owned(), Instant::now() + rest.min(LONGEST_REST))
                .is_none()
            {
                self.memory.iter().for_each(|memory| memory.invalidate(path));
            }
        }
        if !std::mem::replace(&mut names.is_settling, true) {
            self.later(REST, |shared| shared.chore(Self::settle_folders));
        }
    }

    fn settle_folders(self: &Arc<Self>) {
        let mut names = self.names.lock();
        let at_rest = names.unsettled.extract_if(|_, due| *due <= Instant::now());
        let mut folders: Vec<PathBuf> = at_rest.map(|(path, _)| path).collect();
        drop(names);
        // A folder's own attributes come from the one above, which so goes first.
        folders.sort_unstable();
        for path in &folders {
            // One that has gone, or is away, is asked about when it is next wanted.
            let _ = self.list_again(path);
        }
        if !folders.is_empty() {
            self.consult((Inode::ROOT, Trust::Cache), Space, |_, _| {});
        }
        if folders.iter().any(|folder| self.pins.touches(folder)) {
            self.tend_pins_soon();
        }
        let mut names = self.names.lock();
        names.is_settling = !names.unsettled.is_empty();
        if names.is_settling {
            self.later(REST / 4, |shared| shared.chore(Self::settle_folders));
        }
    }

    fn list_again(self: &Arc<Self>, path: &Path) -> Result<()> {
        if self.presence.lock().away.is_some() {
            return Ok(());
        }
        let folder = self.find(path, Trust::Server)?;
        let known = self.names.lock().catalog.listing(folder.inode);
        let is_worth_it = is_lasting(self.config.ttl)
            || known.is_some_and(|it| it.seen.value.entries.len() <= MOST_RELISTED);
        if is_worth_it && folder.attributes.is_folder() {
            wait(|done| self.consult((folder.inode, Trust::Server), Entries, |_, it| done(it)))?;
        }
        Ok(())
    }
}

/// A write may leave a weak stamp as it was, so the news of it is all that there is to go by.
fn written_behind(
    shared: &Shared,
    names: &mut Names,
    (folder, name): (Inode, &OsStr),
    file: &Attributes,
) {
    let nodes = &names.catalog.nodes;
    let inode = nodes.named(folder, name);
    let is_ours = inode.is_some_and(|it| nodes.get(it).is_ok_and(|node| node.editors > 0));
    if is_ours || !file.is_file() || !file.has_weak_stamp() {
        return;
    }
    let open = Vec::from_iter(inode.iter().flat_map(|&it| names.files.in_use(it)));
    open.iter().for_each(|(source, _)| _ = source.writes_heard.fetch_add(1));
    if let (true, Ok(folder)) = (open.is_empty(), nodes.location(folder)) {
        shared.purge(&shared.cache_key(names, &folder.path.join(name), file));
    }
}
