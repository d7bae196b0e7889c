//! A file whose name or attributes are changed through the mount. Such a change moves its ctime,
//! as an overwrite does. By looking at it just before and just after, reelfs knows that its
//! bytes are the same, so its handles read on and what is cached of it stays.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::calls::Calls;
use super::judge::Judge;
use super::tables::Tables;
use crate::catalog::{Hint, Inode, Naming, Seen, title_of};
use crate::error::{Error, Result};
use crate::origin::{Attributes, Held, OriginFile, Sameness};
use crate::policy::change::Phase;
use crate::policy::ssd::CacheKey;
use crate::read::{Obstacle, Source};

const PAUSE: Duration = Duration::from_millis(5);
const MOST_PAUSES: u32 = 60;

/// What is done to the file.
#[derive(Clone, Copy)]
pub(super) enum Edit<'a> {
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

pub(super) struct EditedFile<'a> {
    calls: &'a Calls,
    judge: &'a Judge,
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

impl Drop for EditedFile<'_> {
    fn drop(&mut self) {
        let nodes = &mut self.calls.names.lock().catalog.nodes;
        if let Some(inode) = self.inode {
            nodes.get_mut(inode).into_iter().for_each(|node| node.editors -= 1);
            nodes.prune(inode);
        }
    }
}

impl<'a> EditedFile<'a> {
    pub fn named(
        (calls, judge): (&'a Calls, &'a Judge),
        (folder, at): (Inode, &Held),
        name: &OsStr,
    ) -> Result<Option<Self>> {
        let path = calls.names.location(folder)?.path.join(name);
        at.child(name)?
            .map(|held| Self::new((calls, judge), held, path, Subject::Name(folder, name)))
            .transpose()
    }

    pub fn new(
        (calls, judge): (&'a Calls, &'a Judge),
        held: Held,
        path: PathBuf,
        subject: Subject,
    ) -> Result<Self> {
        let (at, before) = (Instant::now(), held.attributes_from_server()?);
        let find = |tables: &Tables| {
            let nodes = &tables.catalog.nodes;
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
        let seen = calls.names.with(|tables| {
            find(tables)?
                .map(|it| tables.catalog.nodes.update(it, Seen { value: before, at }).map(|()| it))
                .transpose()
        })?;
        // Handles that have missed a change must judge that one by itself.
        seen.map(|inode| {
            judge
                .await_verdict(inode)
                .or_else(|it| if it == Error::Stale { Ok(()) } else { Err(it) })
        })
        .transpose()?;
        let (inode, cache_key, sources) = calls.names.with(|tables| {
            let inode = find(tables)?;
            if let Some(inode) = inode {
                tables.catalog.nodes.get_mut(inode)?.editors += 1;
            }
            let is_written = inode.is_some_and(|inode| tables.files.written.contains_key(&inode));
            let cache_key = (before.is_file() && !is_written)
                .then(|| calls.names.cache_key(tables, &path, &before));
            let sources = inode.into_iter().flat_map(|inode| tables.files.sources(inode)).cloned();
            Ok::<_, Error>((inode, cache_key, sources.collect()))
        })?;
        let entry = match subject {
            Subject::Name(folder, name) => Some((folder, name.into())),
            Subject::Node(_) => None,
        };
        Ok(Self { calls, judge, held: Some(held), path, entry, before, inode, cache_key, sources })
    }

    pub fn is(&self, other: &Self) -> bool {
        self.inode.is_some() && self.inode == other.inode || self.before.is_also(&other.before)
    }

    /// Makes the change, and follows the file through it.
    pub fn apply(self, edit: Edit, change: impl FnOnce() -> Result<()>) -> Result<()> {
        Self::apply_both([(self, edit)], change)
    }

    pub fn apply_both<const N: usize>(
        mut files: [(Self, Edit); N],
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        for (file, edit) in &mut files {
            file.prepare(*edit);
        }
        let calls = files[0].0.calls;
        // No fetch may judge a file between the change and its being recorded.
        let mut sources = Vec::from_iter(files.iter().flat_map(|(file, _)| &file.sources));
        sources.sort_by_key(|source| Arc::as_ptr(source));
        let _unjudged =
            Vec::from_iter(sources.iter().map(|source| source.repairing(&calls.origin)));
        let loses_name = matches!(files[0].1, Edit::Moved(..))
            || matches!(files[0].1, Edit::Removed(..)) && !sources.is_empty();
        let _renaming = loses_name.then(|| calls.renaming());
        change()?;
        // What inotify says of this very change must not be taken for a later one.
        calls.hear();
        let at = Instant::now();
        let afters = files.each_ref().map(|(file, edit)| file.look(*edit));
        calls.names.with(|tables| {
            // An exchange moves both before either's new path is known.
            for ((file, edit), after) in files.iter().zip(afters) {
                file.place(tables, *edit, Seen { value: after, at });
            }
            for ((file, edit), after) in files.iter().zip(afters) {
                after.inspect(|after| file.carry(tables, *edit, after));
            }
        });
        Ok(())
    }

    /// A handle must have its descriptor before the name goes. Any other is closed, since NFS
    /// keeps a deleted file that is open under a hidden name.
    fn prepare(&mut self, edit: Edit) {
        let (calls, Some(inode)) = (self.calls, self.inode) else {
            self.held.take_if(|_| matches!(edit, Edit::Removed(..)) && self.before.links <= 1);
            return;
        };
        if let Edit::Removed(..) = edit {
            self.close_idle(inode);
            if calls.names.lock().has_readers(inode) || self.cache_key.is_some() {
                let files =
                    self.sources.iter().flat_map(|it| self.judge.repair(it, Obstacle::NotOpen));
                files.for_each(|file| file.start_stream());
            }
            self.held.take_if(|_| {
                self.sources.is_empty() && (self.before.links <= 1 || self.before.is_folder())
            });
        }
    }

    /// Closes the descriptors that no handle uses, on this thread.
    fn close_idle(&mut self, inode: Inode) {
        // rclone lets a descriptor that is still being read write into its cache of the next file with
        // that name. We hear of a close a little late, and then have read-ahead to finish.
        let wait_for = |is_over: &dyn Fn() -> bool| {
            let pauses = (0..MOST_PAUSES).filter(|_| self.before.filesystem.reads_by_path());
            pauses.take_while(|_| !is_over()).for_each(|_| std::thread::sleep(PAUSE));
        };
        wait_for(&|| !self.calls.names.lock().has_readers(inode));
        let mut tables = self.calls.names.lock();
        let mut idle = tables.files.stop_lingering(inode);
        let is_in_use =
            |it: &Arc<Source>| tables.files.in_use(inode).any(|(own, _)| Arc::ptr_eq(own, it));
        idle.extend(self.sources.extract_if(.., |source| !is_in_use(source)));
        drop(tables);
        // One is the source's own, and one is this look at it.
        let is_unread = |it: &Arc<Source>| {
            it.file().ok().flatten().is_none_or(|it| Arc::strong_count(&it) <= 2)
        };
        wait_for(&|| idle.iter().all(is_unread));
        idle.iter().filter_map(|it| Arc::into_inner(it.take_file()?)).for_each(OriginFile::close);
    }

    /// Its attributes after the change, if the origin will say.
    fn look(&self, edit: Edit) -> Option<Attributes> {
        let Some(held) = &self.held else { return Some(Attributes { links: 0, ..self.before }) };
        let after = held.attributes_from_server().ok();
        let Edit::Removed(..) = edit else { return after };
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
    fn place(&self, tables: &mut Tables, edit: Edit, after: Seen<Option<Attributes>>) {
        let seen = after.with(after.value.unwrap_or(self.before));
        // These are invalidated already, and serve if the origin goes before it is asked again.
        let catalog = &mut tables.catalog;
        if let Some((folder, name)) = &self.entry
            && catalog.name(*folder, name).is_none_or(|known| known.seen.at < after.at)
        {
            catalog.store_name(*folder, name, after.with(None));
        }
        if let Edit::Moved(folder, name) | Edit::Linked(folder, name) = edit {
            catalog.store_name(folder, name, seen.with(Some(seen.value)));
        }
        let nodes = &mut tables.catalog.nodes;
        nodes.changes.add(self.before.id);
        let Some(inode) = self.inode else { return };
        match edit {
            Edit::Moved(folder, name) => _ = nodes.rename(inode, folder, name),
            Edit::Removed(folder, name)
                if nodes.is_at(inode, folder, name) || seen.value.links == 0 =>
            {
                nodes.unname(inode, Naming::Removed);
            }
            _ => {}
        }
        let _ = nodes.accept(inode, seen);
        let Ok(folder) = nodes.get(inode).map(|node| node.parent) else { return };
        if !matches!(edit, Edit::Altered { .. }) {
            self.calls.names.hint(Hint::Attributes(inode));
        }
        self.calls.names.changed(tables, folder);
    }

    /// Takes its handles and what is cached of it along, if its bytes are the same.
    fn carry(&self, tables: &mut Tables, edit: Edit, after: &Attributes) {
        let (calls, before) = (self.calls, &self.before);
        let new_path = match edit {
            Edit::Linked(folder, name) | Edit::Moved(folder, name) => {
                tables.catalog.nodes.location(folder).ok().map(|folder| folder.path.join(name))
            }
            _ => None,
        };
        if let (Some(new_path), true) = (&new_path, before.is_folder()) {
            tables.catalog.cache_keys.moved(&self.path, new_path);
            calls
                .names
                .saved
                .iter()
                .for_each(|saved| saved.keep_moves(&tables.catalog.cache_keys.moves));
        }
        let sets_mtime = matches!(edit, Edit::Altered { sets_mtime: true });
        if before.size != after.size || before.mtime != after.mtime && !sets_mtime {
            return;
        }
        if let Some(inode) = self.inode {
            let sources = tables
                .files
                .sources(inode)
                .filter(|it| it.vouches_for(before.stamp()) || it.phase() == Phase::Written);
            sources
                .for_each(|source| source.accept(*after, tables.catalog.nodes.place(inode).ok()));
        }
        let Some(cache_key) = self.cache_key else { return };
        let is_deleted = after.links == 0;
        if is_deleted
            && self
                .inode
                .is_none_or(|inode| tables.files.release_file(inode, title_of(&cache_key).key))
        {
            return calls.names.cache.purge(&cache_key);
        }
        let stays = matches!(edit, Edit::Altered { .. } | Edit::Linked(..));
        let paths =
            Vec::from_iter(new_path.as_deref().into_iter().chain(stays.then_some(&*self.path)));
        let (cache_keys, cached) = calls.names.resolver(tables, self.inode);
        cache_keys.carry((&self.path, &paths), (before, after), cache_key, &cached);
    }
}
