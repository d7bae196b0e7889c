//! A file whose name or attributes are changed through the mount. Such a change moves its ctime,
//! as an overwrite does. By looking at it just before and just after, the engine knows that its
//! bytes are the same, so its handles read on and what is cached of it stays.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use super::source::{Obstacle, Phase, Source};
use super::{Hint, Names, Shared};
use crate::catalog::{Inode, Seen, title_of};
use crate::error::Result;
use crate::origin::{Attributes, Held};
use crate::policy::ssd::Edition;

#[derive(Clone, Copy)]
pub(super) enum Fate<'a> {
    Altered {
        sets_mtime: bool,
    },
    /// It gets this name too.
    Linked(Inode, &'a OsStr),
    /// It gets this name instead.
    Moved(Inode, &'a OsStr),
    /// It loses this name.
    Removed(Inode, &'a OsStr),
}

pub(super) struct Bystander<'a> {
    shared: &'a Arc<Shared>,
    held: Option<Held>,
    path: PathBuf,
    /// Its folder and its name, if it was found by them.
    entry: Option<(Inode, OsString)>,
    before: Attributes,
    /// Its node has one more editor for as long as this lives.
    inode: Option<Inode>,
    /// What it is cached as, if it is a regular file that is not being written.
    edition: Option<Edition>,
    sources: Vec<Arc<Source>>,
}

impl Drop for Bystander<'_> {
    fn drop(&mut self) {
        let nodes = &mut self.shared.names.lock().catalog.nodes;
        if let Some(inode) = self.inode {
            nodes.get_mut(inode).into_iter().for_each(|node| node.editors -= 1);
            nodes.prune(inode);
        }
    }
}

impl<'a> Bystander<'a> {
    pub fn named(
        shared: &'a Arc<Shared>,
        (folder, at): (Inode, &Held),
        name: &OsStr,
    ) -> Result<Option<Self>> {
        let path = shared.location(folder)?.path.join(name);
        let mut file =
            at.child(name)?.map(|held| Self::new(shared, held, path, None)).transpose()?;
        file.iter_mut().for_each(|file| file.entry = Some((folder, name.into())));
        Ok(file)
    }

    pub fn new(
        shared: &'a Arc<Shared>,
        held: Held,
        path: PathBuf,
        inode: Option<Inode>,
    ) -> Result<Self> {
        let (at, before) = (Instant::now(), held.attributes_from_server()?);
        let (inode, edition, sources) = shared.with_names(|names| {
            let nodes = &mut names.catalog.nodes;
            let inode = inode.or(nodes.find(&before));
            if let Some(inode) = inode {
                nodes.update(inode, Seen { value: before, at }, false)?;
                nodes.get_mut(inode)?.editors += 1;
            }
            let is_written = inode.is_some_and(|inode| names.files.written.contains_key(&inode));
            let edition =
                (before.is_file() && !is_written).then(|| shared.edition(names, &path, &before));
            let sources = inode.into_iter().flat_map(|inode| names.files.sources(inode)).cloned();
            Ok::<_, crate::Error>((inode, edition, sources.collect()))
        })?;
        Ok(Self { shared, held: Some(held), path, entry: None, before, inode, edition, sources })
    }

    pub fn is(&self, other: &Self) -> bool {
        self.before.id == other.before.id
    }

    /// Makes the change, and follows the file through it.
    pub fn witness(self, fate: Fate, change: impl FnOnce() -> Result<()>) -> Result<()> {
        Self::witness_both([(self, fate)], change)
    }

    pub fn witness_both<const N: usize>(
        mut files: [(Self, Fate); N],
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        for (file, fate) in &mut files {
            file.prepare(*fate);
        }
        let shared = files[0].0.shared;
        // No fetch may judge a file between the change and its being recorded.
        let mut sources = Vec::from_iter(files.iter().flat_map(|(file, _)| &file.sources));
        sources.sort_by_key(|source| Arc::as_ptr(source));
        let _unjudged = Vec::from_iter(sources.iter().map(|source| source.repairing(shared)));
        let loses_name = matches!(files[0].1, Fate::Moved(..))
            || matches!(files[0].1, Fate::Removed(..)) && !sources.is_empty();
        let _renaming = loses_name.then(|| shared.renaming.read());
        change()?;
        let at = Instant::now();
        let afters = files.each_ref().map(|(file, _)| file.look());
        shared.with_names(|names| {
            // An exchange moves both before either's new path is known.
            for ((file, fate), after) in files.iter().zip(afters) {
                file.place(names, *fate, Seen { value: after, at });
            }
            for ((file, fate), after) in files.iter().zip(afters) {
                after.inspect(|after| file.carry(names, *fate, after));
            }
        });
        Ok(())
    }

    /// A handle must have its descriptor before the name goes. Any other is closed, since NFS
    /// keeps a deleted file that is open under a hidden name.
    fn prepare(&mut self, fate: Fate) {
        let (shared, Some(inode)) = (self.shared, self.inode) else {
            self.held.take_if(|_| matches!(fate, Fate::Removed(..)) && self.before.links <= 1);
            return;
        };
        // A source that has missed a change must judge that one by itself.
        for source in self
            .sources
            .iter()
            .filter(|it| it.phase() != Phase::Written && !it.vouches_for(self.before.stamp()))
        {
            let _ = source.catch_up(shared);
        }
        // Handles may have moved on by that.
        self.sources = shared.names.lock().files.sources(inode).cloned().collect();
        if let Fate::Removed(..) = fate {
            let idle = shared.names.lock().files.stop_lingering(inode);
            let files = idle.iter().filter_map(|source| Arc::into_inner(source.take_file()?));
            files.for_each(|file| file.close());
            self.sources.retain(|source| !idle.iter().any(|other| Arc::ptr_eq(source, other)));
            self.sources.iter().for_each(|source| drop(source.repair(shared, Obstacle::NotOpen)));
            self.held.take_if(|_| {
                self.sources.is_empty() && (self.before.links <= 1 || self.before.is_folder())
            });
        }
    }

    /// Its attributes after the change, if the origin will say.
    fn look(&self) -> Option<Attributes> {
        match &self.held {
            Some(held) => held.attributes_from_server().ok(),
            None => Some(Attributes { links: 0, ..self.before }),
        }
    }

    /// Records where it is now.
    fn place(&self, names: &mut Names, fate: Fate, after: Seen<Option<Attributes>>) {
        let seen = after.with(after.value.unwrap_or(self.before));
        // These are in doubt already, and serve if the origin goes before it is asked again.
        let catalog = &mut names.catalog;
        if let Some((folder, name)) = &self.entry
            && catalog.name(*folder, name).is_none_or(|known| known.seen.at < after.at)
        {
            catalog.store_name(*folder, name, after.with(None));
        }
        if let Fate::Moved(folder, name) | Fate::Linked(folder, name) = fate {
            catalog.store_name(folder, name, seen.with(Some(seen.value)));
        }
        let nodes = &mut names.catalog.nodes;
        nodes.changes.add(self.before.id);
        let Some(inode) = self.inode else { return };
        let _ = match fate {
            Fate::Moved(folder, name) => nodes.enter(folder, name, seen).map(drop),
            _ => nodes.update(inode, seen, false),
        };
        let Ok(node) = nodes.get_mut(inode) else { return };
        if let Fate::Removed(folder, name) = fate {
            node.is_nameless |=
                (node.parent, &*node.name) == (folder, name) || seen.value.links == 0;
        }
        let folder = node.parent;
        if !matches!(fate, Fate::Altered { .. }) {
            (self.shared.hints)(Hint::Attributes(inode));
        }
        self.shared.changed(names, folder);
    }

    /// Takes its handles and what is cached of it along, if its bytes are the same.
    fn carry(&self, names: &mut Names, fate: Fate, after: &Attributes) {
        let (shared, before) = (self.shared, &self.before);
        let new_path = match fate {
            Fate::Linked(folder, name) | Fate::Moved(folder, name) => {
                names.catalog.nodes.location(folder).ok().map(|folder| folder.path.join(name))
            }
            _ => None,
        };
        if let (Some(new_path), true) = (&new_path, before.is_folder()) {
            names.catalog.lineage.moved(&self.path, new_path);
            shared.memory.iter().for_each(|memory| memory.keep_moves(&names.catalog.lineage.moves));
        }
        let sets_mtime = matches!(fate, Fate::Altered { sets_mtime: true });
        if before.size != after.size || before.mtime != after.mtime && !sets_mtime {
            return;
        }
        if let Some(inode) = self.inode {
            let sources = names
                .files
                .sources(inode)
                .filter(|it| it.vouches_for(before.stamp()) || it.phase() == Phase::Written);
            sources.for_each(|source| source.accept(*after, names.catalog.nodes.place(inode).ok()));
        }
        let Some(edition) = self.edition else { return };
        let is_deleted = after.links == 0;
        if is_deleted
            && self
                .inode
                .is_none_or(|inode| names.files.release_file(inode, title_of(&edition).key))
        {
            return shared.purge(&edition);
        }
        let stays = matches!(fate, Fate::Altered { .. } | Fate::Linked(..));
        let paths =
            Vec::from_iter(new_path.as_deref().into_iter().chain(stays.then_some(&*self.path)));
        let (lineage, cached) = shared.lineage(names, after);
        lineage.carry(&paths, (before, after), edition, &cached);
    }
}
