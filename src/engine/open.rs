//! Opening and closing files. An open fetches no data. It checks the version with the origin,
//! unless the cache can start the file without it, and goes ahead if the origin is away.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::anticipate::wake_zone;
use super::ask::{Call, Patience};
use super::browse::{Entry, current};
use super::handle::OpenHandle;
use super::source::{Phase, Source};
use super::{Engine, Handle, Names, Shared};
use crate::catalog::{Inode, title_of};
use crate::error::{Error, Result};
use crate::origin::{Attributes, Location, OriginFile, Stamp};
use crate::ssd::Backing;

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
    /// The file's length now.
    pub size: u64,
    /// Whether attributes that were given before must be asked for again, as it may be growing.
    pub may_grow: bool,
}

/// What an open has learnt of its version.
pub(super) enum Evidence {
    /// It is current, by the ttl or by the origin, and this may be a descriptor of that stamp.
    Current(Option<(Arc<OriginFile>, Stamp)>),
    /// The origin is away.
    None,
}

impl Shared {
    /// The regular file that the caller knows by this number.
    pub(super) fn openable(self: &Arc<Self>, inode: Inode) -> Result<Entry> {
        self.hear();
        let known = current(&self.names.lock().catalog, inode)?;
        known.attributes.is_file().then_some(known).ok_or(Error::Invalid)
    }

    /// Takes in the attributes that an open has found. The handles that are open already must
    /// then agree that it is their version, or has only grown.
    pub(super) fn confirm(self: &Arc<Self>, call: &Call, found: Attributes) -> Result<()> {
        found.is_file().then_some(()).ok_or(Error::Stale)?;
        let others = self.with_names(|Names { catalog, files, .. }| {
            catalog.nodes.update(call.inode, call.saw(found), false)?;
            let others = files.in_use(call.inode).map(|(source, _)| source);
            let others =
                others.filter(|it| it.phase() != Phase::Written && !it.vouches_for(found.stamp()));
            Ok::<_, Error>(Vec::from_iter(others.cloned()))
        })?;
        for other in others {
            // One that does not agree makes a new generation.
            let _ = other.catch_up(self);
        }
        Ok(())
    }

    /// Asks the origin for the version, and for a descriptor unless there is one.
    fn check(self: &Arc<Self>, call: &Call) -> Result<Option<(Arc<OriginFile>, Stamp)>> {
        let (held, Location { attributes: known, .. }) = self.locate(call.inode)?;
        let has_descriptor = |stamp| {
            let is_open = |source: &Arc<Source>| {
                source.vouches_for(stamp) && matches!(source.live_file(self), Ok(Some(_)))
            };
            self.names.lock().files.sources(call.inode).any(is_open)
        };
        thread::scope(|scope| {
            // This saves a round trip. It is of the known version if that has lasted until now.
            let open = || thread::Builder::new().spawn_scoped(scope, || OriginFile::open(&held));
            let early = (held.is_remote_file() && !has_descriptor(known.stamp())).then(open);
            let found = held.attributes_from_server()?;
            call.pulse();
            self.confirm(call, found)?;
            let file = match early.and_then(|thread| thread.ok()?.join().ok()) {
                Some(Ok(file)) if found.stamp() == known.stamp() => file,
                _ if has_descriptor(found.stamp()) => return Ok(None),
                _ => OriginFile::open(&held)?,
            };
            Ok(Some((Arc::new(file), found.stamp())))
        })
    }

    /// Makes a handle on the version that the caller knows as `known`.
    pub(super) fn attach(
        self: &Arc<Self>,
        names: &mut Names,
        known: &Entry,
        evidence: Evidence,
    ) -> Result<Opened> {
        let file = current(&names.catalog, known.inode)?;
        let Entry { inode, generation, attributes, .. } = file;
        if generation != known.generation {
            return Err(Error::Stale);
        }
        let source = self.source_for(names, &file)?;
        let node = names.catalog.nodes.get(inode)?;
        let is_written = source.phase() == Phase::Written;
        if let Evidence::Current(file) = evidence {
            // On a share, another file may have taken the name and the number meanwhile.
            if let Some((file, stamp)) = file
                && (stamp == attributes.stamp() || !file.is_remote(attributes.id))
            {
                source.set_file(self, file);
            }
            // A file that is growing would push out its own start with each open.
            if !is_written && !node.is_growing() {
                self.cache.lock().tiers.open(&source.edition);
                self.check_pin(&source);
            }
        }
        let others = names.files.in_use(inode).filter(|(other, _)| other.generation == generation);
        // The cache above has one set of pages for all handles of a generation.
        let is_mixed =
            others.filter(|(other, _)| other.phase() != Phase::Written).any(|(other, _)| {
                let theirs = other.attributes();
                !Arc::ptr_eq(other, &source)
                    || (theirs.size, theirs.mtime) != (attributes.size, attributes.mtime)
            });
        let is_unsettled =
            generation > 0 && node.announced_at.is_some_and(|at| at.elapsed() < SETTLING);
        let caching = match source.owns_cache_above.load() {
            _ if is_unsettled || is_mixed => Caching::Bypass,
            true => Caching::Keep,
            false => Caching::Fresh,
        };
        let may_grow = node.has_grown() || names.catalog.follows(node);
        self.heads.release(|name| name == source.edition.name);
        let (handle, wake) = (self.new_handle(), wake_zone(self, &source));
        self.cache
            .lock()
            .handles
            .insert(handle, OpenHandle::new(source, wake, caching == Caching::Fresh));
        Ok(Opened { handle, caching, generation, size: attributes.size, may_grow })
    }

    /// Whether all of it is cached, or its head is pinned.
    fn can_start(&self, names: &mut Names, file: &Entry) -> bool {
        let Ok(location) = names.catalog.nodes.location(file.inode) else { return false };
        let (edition, size) =
            (self.edition(names, &location.path, &file.attributes), file.attributes.size);
        let head = self.ssd.stored_head(&edition);
        let is_stored = head > 0 && (head == size || self.ssd.pin_of(&edition).is_some());
        is_stored || self.cache.lock().tiers.ram.report(title_of(&edition).key).cached_bytes == size
    }
}

impl Engine {
    /// Opens a regular file. The handle reads one version of it, with what is appended to that or
    /// written through the engine, or gets [`Error::Stale`].
    pub fn open(&self, inode: Inode, done: impl FnOnce(Result<Opened>) + Send + 'static) {
        let shared = &self.0;
        let known = match shared.openable(inode) {
            Ok(known) => known,
            Err(error) => return done(Err(error)),
        };
        let at_once = shared.with_names(|names| {
            let agrees =
                |(source, _): (&Arc<Source>, u32)| source.vouches_for(known.attributes.stamp());
            let is_ready = !known.ttl.is_zero()
                && names.files.in_use(inode).all(agrees)
                && shared.can_start(names, &known);
            is_ready.then(|| shared.attach(names, &known, Evidence::Current(None)))
        });
        if let Some(opened) = at_once {
            return done(opened);
        }
        let check = |shared: &Arc<Shared>, call: &Call| shared.check(call);
        shared.ask((inode, Patience::Brief), check, move |shared, checked| {
            done(shared.with_names(|names| match checked {
                Ok(file) => shared.attach(names, &known, Evidence::Current(file)),
                Err(error) if error.is_outage() => shared.attach(names, &known, Evidence::None),
                Err(error) => Err(error),
            }));
        });
    }

    /// Gives `done` the SSD's copy of an open file, if all of it is stored.
    pub fn backing(&self, handle: Handle, done: impl FnOnce(Option<Backing>) + Send + 'static) {
        let source = self.0.cache.lock().source(handle).cloned();
        let source = source
            .filter(|it| it.phase() == Phase::Steady && !self.0.names.lock().may_write(it.inode));
        let whole = |it: &Source| self.0.ssd.find(&it.edition, &(0..it.title.size.0));
        match source.as_deref().and_then(whole).zip(source) {
            Some((stored, source)) => {
                self.0.ssd[stored.disk].backing(source.edition, move |backing| {
                    done(backing.filter(|_| source.lend()));
                })
            }
            None => done(None),
        }
    }

    /// Closes a handle on a file.
    pub fn close(&self, handle: Handle) {
        let shared = &self.0;
        let writing = shared.with_names(|names| {
            let source = shared.cache.lock().close(shared.now(), handle)?;
            shared.record(handle, &source, 0..0);
            shared.let_go(names, &source);
            names.writers.remove(&handle)
        });
        writing.into_iter().for_each(|writing| shared.close_writer(writing));
    }
}
