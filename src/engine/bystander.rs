//! A file whose name or attributes are changed through the mount. Such a change moves its ctime,
//! as an overwrite does. By looking at it just before and just after, the engine knows that its
//! bytes are the same, so its handles read on and what is cached of it stays.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use super::files::close_now;
use super::revalidate::await_verdict;
use super::source::{Obstacle, Phase, Source};
use super::{Hint, Names, Shared};
use crate::catalog::{Inode, Naming, Seen, title_of};
use crate::error::{Error, Result};
use crate::origin::{Attributes, Held, Sameness};
use crate::policy::ssd::CacheKey;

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

/// What the caller has asked to change.
#[derive(Clone, Copy)]
pub(super) enum Subject<'a> {
    Node(Inode),
    /// Whatever has this name in this folder.
    Name(Inode, &'a OsStr),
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
    cache_key: Option<CacheKey>,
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
        at.child(name)?
            .map(|held| Self::new(shared, held, path, Subject::Name(folder, name)))
            .transpose()
    }

    pub fn new(
        shared: &'a Arc<Shared>,
        held: Held,
        path: PathBuf,
        subject: Subject,
    ) -> Result<Self> {
        let (at, before) = (Instant::now(), held.attributes_from_server()?);
        let find = |names: &Names| {
            let nodes = &names.catalog.nodes;
            match subject {
                Subject::Name(folder, name) => Ok(nodes.find_in(folder, name, &before)),
                Subject::Node(inode) if nodes.get(inode)?.naming == Naming::Retired => {
                    Err(Error::Stale)
                }
                Subject::Node(inode) => {
                    nodes.is_still(inode, &before).then_some(Some(inode)).ok_or(Error::Stale)
                }
            }
        };
        let seen = shared.with_names(|names| {
            find(names)?
                .map(|it| names.catalog.nodes.update(it, Seen { value: before, at }).map(|()| it))
                .transpose()
        })?;
        // Handles that have missed a change must judge that one by itself.
        seen.map(|inode| {
            await_verdict(shared, inode)
                .or_else(|it| if it == Error::Stale { Ok(()) } else { Err(it) })
        })
        .transpose()?;
        let (inode, cache_key, sources) = shared.with_names(|names| {
            let inode = find(names)?;
            if let Some(inode) = inode {
                names.catalog.nodes.get_mut(inode)?.editors += 1;
            }
            let is_written = inode.is_some_and(|inode| names.files.written.contains_key(&inode));
            let cache_key =
                (before.is_file() && !is_written).then(|| shared.cache_key(names, &path, &before));
            let sources = inode.into_iter().flat_map(|inode| names.files.sources(inode)).cloned();
            Ok::<_, Error>((inode, cache_key, sources.collect()))
        })?;
        let entry = match subject {
            Subject::Name(folder, name) => Some((folder, name.into())),
            Subject::Node(_) => None,
        };
        Ok(Self { shared, held: Some(held), path, entry, before, inode, cache_key, sources })
    }

    pub fn is(&self, other: &Self) -> bool {
        self.inode.is_some() && self.inode == other.inode || self.before.is_also(&other.before)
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
        // What inotify says of this very change must not be taken for a later one.
        shared.hear();
        let at = Instant::now();
        let afters = files.each_ref().map(|(file, fate)| file.look(*fate));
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
        if let Fate::Removed(..) = fate {
            let idle = shared.names.lock().files.stop_lingering(inode);
            close_now(&idle);
            self.sources.retain(|source| !idle.iter().any(|other| Arc::ptr_eq(source, other)));
            if shared.names.lock().has_readers(inode) || self.cache_key.is_some() {
                let files = self.sources.iter().flat_map(|it| it.repair(shared, Obstacle::NotOpen));
                files.for_each(|file| file.start_stream());
            }
            self.held.take_if(|_| {
                self.sources.is_empty() && (self.before.links <= 1 || self.before.is_folder())
            });
        }
    }

    /// Its attributes after the change, if the origin will say.
    fn look(&self, fate: Fate) -> Option<Attributes> {
        let Some(held) = &self.held else { return Some(Attributes { links: 0, ..self.before }) };
        let after = held.attributes_from_server().ok();
        let Fate::Removed(..) = fate else { return after };
        // A share may describe the file that has taken the name.
        let is_it = |after: &Attributes| {
            !after.filesystem.goes_by_path()
                || after.id == self.before.id && after.has_content_of(&self.before)
        };
        after
            .filter(is_it)
            .or(Some(Attributes { links: self.before.links.saturating_sub(1), ..self.before }))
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
        match fate {
            Fate::Moved(folder, name) => _ = nodes.rename(inode, folder, name),
            Fate::Removed(folder, name)
                if nodes.is_at(inode, folder, name) || seen.value.links == 0 =>
            {
                nodes.unname(inode, Naming::Removed);
            }
            _ => {}
        }
        let _ = nodes.accept(inode, seen);
        let Ok(folder) = nodes.get(inode).map(|node| node.parent) else { return };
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
            names.catalog.cache_keys.moved(&self.path, new_path);
            shared
                .memory
                .iter()
                .for_each(|memory| memory.keep_moves(&names.catalog.cache_keys.moves));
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
        let Some(cache_key) = self.cache_key else { return };
        let is_deleted = after.links == 0;
        if is_deleted
            && self
                .inode
                .is_none_or(|inode| names.files.release_file(inode, title_of(&cache_key).key))
        {
            return shared.purge(&cache_key);
        }
        let stays = matches!(fate, Fate::Altered { .. } | Fate::Linked(..));
        let paths =
            Vec::from_iter(new_path.as_deref().into_iter().chain(stays.then_some(&*self.path)));
        let (cache_keys, cached) = shared.cache_keys(names, self.inode);
        cache_keys.carry((&self.path, &paths), (before, after), cache_key, &cached);
    }
}
