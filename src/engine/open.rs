//! Opening and closing files. An open fetches no data. It checks the version with the
//! origin, unless the cache can serve the file without it.

use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use rustix::fs::FileType;

use super::browse::{Entry, current};
use super::cache::OpenHandle;
use super::source::Source;
use super::{Engine, Handle, Names, Shared};
use crate::catalog::{Inode, edition_of, title_of};
use crate::error::{Error, Result};
use crate::origin::{Attributes, OriginFile};
use crate::policy::TitleKey;
use crate::ssd::Backing;
use crate::threads::Alarm;

/// How long an open of a partly cached file waits for the origin before it goes ahead.
const PATIENCE: Duration = Duration::from_millis(500);
/// A closed file's descriptor is kept this long, for players that reopen for each range.
const LINGER: Duration = Duration::from_secs(2);
const MOST_LINGERING: usize = 64;
/// How long the kernel may take to act on the news of another generation.
const SETTLING: Duration = Duration::from_secs(1);

/// How a cache above the engine should treat a newly opened file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Caching {
    /// Drop what it holds of the file, so that the engine sees this viewing.
    Fresh,
    /// Keep what it holds: other handles are reading the same version.
    Keep,
    /// Do not cache. The content has only just changed, and it may still hold the old.
    Bypass,
}

/// The outcome of [`Engine::open`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Opened {
    /// For [`Engine::read`] and [`Engine::close`].
    pub handle: Handle,
    /// For the cache above.
    pub caching: Caching,
    /// The [`Entry::generation`] that it reads.
    pub generation: u64,
}

struct OpenFile {
    source: Arc<Source>,
    handles: u32,
    /// The version has ended, and its pages go at the last close.
    obsolete: bool,
    lingering: Option<Alarm>,
}

#[derive(Default)]
pub(super) struct OpenFiles {
    by_version: FxHashMap<TitleKey, OpenFile>,
    lingering: usize,
}

impl OpenFiles {
    /// Each source that has handles, and how many.
    pub fn iter(&self) -> impl Iterator<Item = (&Source, u32)> {
        let open = self.by_version.values().filter(|file| file.handles > 0);
        open.map(|file| (&*file.source, file.handles))
    }

    /// The version has ended. Returns whether its pages can go now.
    pub fn release_version(&mut self, key: TitleKey) -> bool {
        self.by_version.get_mut(&key).is_none_or(|file| {
            file.obsolete = true;
            file.handles == 0
        })
    }

    fn has_descriptor(&self, key: TitleKey) -> bool {
        self.by_version.get(&key).is_some_and(|file| matches!(file.source.file(), Ok(Some(_))))
    }

    fn stop_lingering(&mut self, key: TitleKey) {
        if self.by_version.get(&key).is_some_and(|file| file.lingering.is_some()) {
            self.by_version.remove(&key);
            self.lingering -= 1;
        }
    }
}

impl Shared {
    /// Makes a handle on the version that the caller knows as `known`.
    fn attach(&self, names: &mut Names, known: &Entry, file: Option<OriginFile>) -> Result<Opened> {
        let Names { catalog, files, .. } = names;
        let Entry { inode, generation, attributes, .. } = current(catalog, known.inode)?;
        if generation != known.generation {
            return Err(Error::Stale);
        }
        let (location, place) = (catalog.nodes.location(inode)?, catalog.nodes.place(inode)?);
        let open = files.by_version.entry(title_of(&attributes).key).or_insert_with(|| OpenFile {
            source: Arc::new(Source::new(inode, generation, location, place, attributes)),
            handles: 0,
            obsolete: false,
            lingering: None,
        });
        if let Some(alarm) = open.lingering.take() {
            self.timer.cancel(alarm);
            files.lingering -= 1;
        }
        if let Some(file) = file {
            open.source.set_file(file);
        }
        let node = catalog.nodes.get_mut(inode)?;
        let unsettled =
            generation > 0 && node.announced_at.is_some_and(|at| at.elapsed() < SETTLING);
        let caching = match open.handles {
            _ if unsettled => Caching::Bypass,
            0 => Caching::Fresh,
            _ => Caching::Keep,
        };
        node.open_handles += 1;
        open.handles += 1;
        let handle = self.new_handle();
        self.cache.lock().open(handle, inode, Arc::clone(&open.source));
        Ok(Opened { handle, caching, generation })
    }
}

impl Engine {
    /// Opens a regular file. The handle reads one version of it, or gets [`Error::Stale`].
    pub fn open(&self, inode: Inode, done: impl FnOnce(Result<Opened>) + Send + 'static) {
        let shared = &self.0;
        let known = current(&shared.names.lock().catalog, inode);
        let known = match known {
            Ok(entry) if entry.attributes.kind() == FileType::RegularFile => entry,
            Ok(_) => return done(Err(Error::Invalid)),
            Err(error) => return done(Err(error)),
        };
        let title = title_of(&known.attributes);
        let on_ssd = shared.ssd.as_ref().and_then(|tier| {
            let path = shared.names.lock().catalog.nodes.location(inode).ok()?.path;
            Some(
                tier.decide(|policy, _| policy.stored_bytes(&edition_of(&path, &known.attributes))),
            )
        });
        let cached_bytes =
            shared.cache.lock().tiers.ram.report(title.key).cached_bytes.max(on_ssd.unwrap_or(0));
        let may_hit = cached_bytes > 0 && !known.ttl.is_zero();
        if may_hit && cached_bytes == title.size.0 {
            return done(shared.with_names(|names| shared.attach(names, &known, None)));
        }
        let has_descriptor = shared.names.lock().files.has_descriptor(title.key);
        let timeout = shared.config.origin_timeout;
        shared.ask(
            inode,
            if may_hit { PATIENCE.min(timeout) } else { timeout },
            move |tree, location| {
                let found = tree.locate(location)?;
                let attributes = Attributes::of(&found)?;
                if attributes.kind() != FileType::RegularFile {
                    return Err(Error::Stale);
                }
                let reusable = has_descriptor && title_of(&attributes) == title;
                Ok((attributes, (!reusable).then(|| OriginFile::open(&found)).transpose()?))
            },
            move |shared, seen| {
                done(shared.with_names(|names| match seen {
                    Ok(seen) => {
                        names.catalog.nodes.update(inode, seen.with(seen.value.0), false)?;
                        shared.attach(names, &known, seen.value.1)
                    }
                    Err(Error::TimedOut) if may_hit => shared.attach(names, &known, None),
                    Err(error) => Err(error),
                }));
            },
        );
    }

    /// Gives `done` the SSD's copy of an open file, if all of it is stored.
    pub fn backing(&self, handle: Handle, done: impl FnOnce(Option<Backing>) + Send + 'static) {
        let edition = self.0.cache.lock().source(handle).map(|source| source.edition);
        match self.0.ssd.as_ref().zip(edition) {
            Some((tier, edition)) => tier.backing(edition, done),
            None => done(None),
        }
    }

    /// Closes a handle from [`Engine::open`].
    pub fn close(&self, handle: Handle) {
        let shared = &self.0;
        let Some(OpenHandle { inode, source, .. }) =
            shared.cache.lock().close(shared.now(), handle)
        else {
            return;
        };
        shared.record(handle, &source, 0..0);
        let key = source.title.key;
        shared.with_names(|Names { catalog, files, .. }| {
            if let Ok(node) = catalog.nodes.get_mut(inode) {
                node.open_handles -= 1;
                catalog.nodes.prune(inode);
            }
            let open = files.by_version.get_mut(&key).expect("a handle holds its file");
            open.handles -= 1;
            if open.handles > 0 {
                return;
            }
            if open.obsolete {
                catalog.nodes.obsolete.push(key);
            } else if files.lingering < MOST_LINGERING && matches!(source.file(), Ok(Some(_))) {
                let owner = Arc::clone(shared);
                let expire = move || owner.names.lock().files.stop_lingering(key);
                open.lingering = Some(shared.timer.after(LINGER, expire));
                files.lingering += 1;
                return;
            }
            files.by_version.remove(&key);
        });
    }
}
