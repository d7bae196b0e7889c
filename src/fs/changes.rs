//! Takes in what inotify tells of changes in the origin.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Instant;

use rustc_hash::FxHashSet;

use super::names::Names;
use super::tables::Tables;
use crate::catalog::{Hint, Inode};
use crate::origin::{Attributes, Event, How, Location, Origin};
use crate::read::Source;
use crate::threads::Signal;

pub(super) struct Changes {
    names: Arc<Names>,
    origin: Arc<Origin>,
    /// It is emitted under the lock of `names`.
    pub open_file_changed: Signal,
}

impl Changes {
    pub fn new(names: &Arc<Names>, origin: &Arc<Origin>) -> Arc<Self> {
        let (names, open_file_changed) = (Arc::clone(names), Signal::default());
        let changes = Arc::new(Self { names, origin: Arc::clone(origin), open_file_changed });
        origin.has_events.listen(&changes, |changes, ()| changes.hear());
        changes
    }

    /// Acts on what inotify has to tell. Call it with no lock held.
    pub fn hear(&self) {
        let Some(watcher) = &self.origin.tree.watcher else { return };
        watcher.drain(|events| {
            let mut heard = FxHashSet::default();
            self.names.with(|tables| {
                for event in &events {
                    match event {
                        Event::Lost => self.lost_track(tables),
                        Event::Changed { folder, name, how }
                            if heard.insert((Arc::as_ptr(folder), name, how)) =>
                        {
                            self.changed_behind(tables, folder, (name.as_deref(), *how));
                        }
                        Event::Changed { .. } => {}
                    }
                }
            });
        });
    }

    fn lost_track(&self, tables: &mut Tables) {
        self.names.invalidate_all(tables);
        for (inode, node) in tables.catalog.nodes.beneath(Inode::ROOT) {
            self.names.hint(Hint::Name(node.parent, node.name.to_os_string()));
            self.names.hint(Hint::Attributes(inode));
        }
    }

    fn changed_behind(
        &self,
        tables: &mut Tables,
        folder: &Location,
        (name, how): (Option<&OsStr>, How),
    ) {
        let nodes = &tables.catalog.nodes;
        let found = nodes
            .find(&folder.attributes)
            .or_else(|| nodes.find_at(&folder.path, &folder.attributes));
        // With no token, a folder that has been renamed is among those with its number.
        let inodes = found
            .map_or_else(|| Vec::from_iter(nodes.with_id(folder.attributes.id)), |it| vec![it]);
        if found.is_none() {
            self.names.changed_in(tables, folder);
            if let (How::Moved, Some(name)) = (how, name) {
                tables.catalog.nodes.vacate_forgotten(&folder.path, name);
            }
        }
        for inode in inodes {
            self.names.hint(Hint::Attributes(inode));
            if let Some(name) = name {
                self.names.hint(Hint::Name(inode, name.to_owned()));
                let Tables { catalog, files, .. } = tables;
                (how == How::Moved).then(|| catalog.nodes.vacate(inode, name, Instant::now()));
                let seen = catalog.name(inode, name).and_then(|known| known.seen.value);
                let nodes = &mut catalog.nodes;
                let named = nodes
                    .named(inode, name)
                    .and_then(|it| Some(nodes.get(it).ok()?.attributes.value));
                for id in [seen, named].into_iter().flatten().map(|file| file.id) {
                    nodes.changes.add(id);
                    for file in nodes.with_id(id) {
                        self.names.hint(Hint::Attributes(file));
                        if files.in_use(file).next().is_some() && !files.written.contains_key(&file)
                        {
                            self.open_file_changed.emit(&());
                        }
                    }
                }
                if let (How::Written, Some(file)) = (how, named.or(seen)) {
                    self.written_behind(tables, (inode, name), &file);
                }
            }
            self.names.changed(tables, inode);
        }
    }

    /// A write may leave a weak stamp as it was, so the news of it is all that there is to go by. It
    /// also tells a source with no descriptor that its file has been changed, and not replaced.
    fn written_behind(
        &self,
        tables: &mut Tables,
        (folder, name): (Inode, &OsStr),
        file: &Attributes,
    ) {
        let nodes = &tables.catalog.nodes;
        let inode = nodes.named(folder, name);
        let is_ours = inode.is_some_and(|it| nodes.get(it).is_ok_and(|node| node.editors > 0));
        if is_ours || !file.is_file() {
            return;
        }
        let open = Vec::from_iter(inode.iter().flat_map(|&it| tables.files.in_use(it)));
        let needs_it = |source: &Source| {
            file.has_weak_stamp()
                || file.filesystem.goes_by_path() && matches!(source.file(), Ok(None))
        };
        for (source, _) in open.iter().filter(|(source, _)| needs_it(source)) {
            source.checks.writes_heard.fetch_add(1);
        }
        if let (true, Ok(folder)) =
            (open.is_empty() && file.has_weak_stamp(), nodes.location(folder))
        {
            self.names.cache.purge(&self.names.cache_key(tables, &folder.path.join(name), file));
        }
    }
}
