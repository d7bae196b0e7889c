//! Opening and closing files. An open fetches no data. It checks the version with the origin,
//! unless the cache can start the file without it, and goes ahead if the origin is away.

use std::sync::Arc;
use std::thread;
use std::time::SystemTime;

use super::anticipate::wake_zone;
use super::ask::{Call, Patience};
use super::browse::{Entry, current};
use super::compare::Comparison;
use super::handle::OpenHandle;
use super::revalidate::await_verdict;
use super::source::{Phase, Source};
use super::{Engine, Handle, Names, Shared, rights};
use crate::catalog::{Inode, Naming, title_of};
use crate::error::{Error, Result};
use crate::fs::is_racy;
use crate::origin::{Attributes, Location, OriginFile, Stamp};
use crate::ssd::Backing;

/// How a cache above the engine should treat a newly opened file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Caching {
    /// Drop what it holds of the file, so that the engine sees this viewing.
    Fresh,
    /// Keep what it holds: other handles are reading the same version.
    Keep,
    /// Do not cache. It holds what other handles have read of another version.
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
    /// Whether a size that was given lately may be too large.
    pub may_have_shrunk: bool,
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

    /// Takes in the attributes that a call has found under the file's name. It fails if the handles
    /// that are open already find them to be another file's.
    pub(super) fn confirm(self: &Arc<Self>, call: &Call, found: Attributes) -> Result<()> {
        self.with_names(|names| {
            names.catalog.nodes.is_still(call.inode, &found).then_some(()).ok_or(Error::Stale)?;
            names.catalog.nodes.update(call.inode, call.saw(found))
        })?;
        await_verdict(self, call.inode)?;
        let naming = self.names.lock().catalog.nodes.get(call.inode)?.naming;
        if naming == Naming::Retired { Err(Error::Stale) } else { Ok(()) }
    }

    /// Asks the origin for the version, and for a descriptor unless there is one.
    fn check(self: &Arc<Self>, call: &Call) -> Result<Option<(Arc<OriginFile>, Stamp)>> {
        let (held, Location { path, attributes: known, .. }) = self.locate(call.inode)?;
        let has_descriptor = |stamp| {
            let is_open = |source: &Arc<Source>| {
                source.vouches_for(stamp) && matches!(source.live_file(self), Ok(Some(_)))
            };
            self.names.lock().files.sources(call.inode).any(is_open)
        };
        thread::scope(|scope| {
            // This saves a round trip. It is of the known version if that has lasted until now.
            let open = || thread::Builder::new().spawn_scoped(scope, || OriginFile::open(&held));
            let early = (known.filesystem.is_remote() && !has_descriptor(known.stamp())).then(open);
            let found = held.attributes_from_server()?;
            call.pulse();
            self.confirm(call, found)?;
            let is_unproven = Comparison::is_needed(self, &path, &found);
            let file = match early.and_then(|thread| thread.ok()?.join().ok()) {
                Some(Ok(file)) if found.stamp() == known.stamp() => file,
                _ if has_descriptor(found.stamp()) && !is_unproven => return Ok(None),
                _ => OriginFile::open(&held)?,
            };
            if is_unproven {
                Comparison::new(self, &Location::new(&path, found)).sample(&file)?;
            }
            rights::learn(self, call.inode, || {});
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
        let source = self.source_for(names, &file, None)?;
        if is_racy(&attributes, SystemTime::now()) {
            names.catalog.cache_keys.set_proven(&source.location.path, false);
        }
        let node = names.catalog.nodes.get(inode)?;
        let is_written = source.phase() == Phase::Written;
        if let Evidence::Current(file) = evidence {
            // On a share, another file may have taken the name and the number meanwhile.
            if let Some((file, stamp)) = file
                && (stamp == attributes.stamp() || !file.filesystem.goes_by_path())
            {
                source.set_file(self, file);
            }
            // A file that is growing would push out its own start with each open.
            if !is_written && !node.is_growing() {
                self.cache.lock().tiers.open(&source.cache_key);
                self.check_pin(&source);
            }
        }
        let others = names.files.in_use(inode);
        // The cache above has one set of pages for all handles of a file.
        let is_mixed =
            others.filter(|(other, _)| other.phase() != Phase::Written).any(|(other, _)| {
                let theirs = other.attributes();
                !Arc::ptr_eq(other, &source)
                    || (theirs.size, theirs.mtime) != (attributes.size, attributes.mtime)
            });
        let caching = match source.owns_cache_above.load() {
            _ if is_mixed => Caching::Bypass,
            true => Caching::Keep,
            false => Caching::Fresh,
        };
        let may_grow = node.was_resized()
            || names.catalog.follows(node)
            || attributes.stamp() != known.attributes.stamp();
        let may_have_shrunk = node.has_shrunk_lately();
        self.heads.release(|name| name == source.cache_key.name);
        let (handle, wake) = (self.new_handle(), wake_zone(self, &source));
        self.cache
            .lock()
            .handles
            .insert(handle, OpenHandle::new(source, wake, caching == Caching::Fresh));
        Ok(Opened { handle, caching, generation, size: attributes.size, may_grow, may_have_shrunk })
    }

    /// Whether all of it is cached, or its head is pinned.
    fn can_start(&self, names: &mut Names, file: &Entry) -> bool {
        let Ok(location) = names.catalog.nodes.location(file.inode) else { return false };
        let (cache_key, size) =
            (self.cache_key(names, &location.path, &file.attributes), file.attributes.size);
        if !names.catalog.cache_keys.is_proven(&location.path) || location.was_vacated {
            return false;
        }
        let head = self.ssd.stored_head(&cache_key);
        let is_stored = head > 0 && (head == size || self.ssd.pin_of(&cache_key).is_some());
        is_stored
            || self.cache.lock().tiers.ram.report(title_of(&cache_key).key).cached_bytes == size
    }
}

impl Engine {
    /// Opens a regular file. The handle stays with that file whatever becomes of its name, and sees
    /// what is written to it within the ttl. Each change comes with a [`Hint::Content`](crate::Hint).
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
        let done = {
            let shared = Arc::clone(shared);
            move |opened: Result<Opened>| {
                let source =
                    opened.ok().and_then(|it| shared.cache.lock().source(it.handle).cloned());
                source.inspect(|it| shared.names.lock().files.revalidator.opened(&shared, it));
                done(opened);
            }
        };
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
        let source =
            source.filter(|it| it.is_shareable() && !self.0.names.lock().may_write(it.inode));
        let whole = |it: &Source| self.0.ssd.find(&it.cache_key, &(0..it.title.size.0));
        match source.as_deref().and_then(whole).zip(source) {
            Some((stored, source)) => {
                self.0.ssd[stored.disk].backing(source.cache_key, move |backing| {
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
