//! Opening files. An open fetches no data. It checks the version with the origin, unless the cache can
//! start the file without it, and goes ahead if the origin is away.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, SystemTime};

use super::calls::{Call, Calls};
use super::compare::Comparer;
use super::entry::{Entry, current};
use super::judge::Judge;
use super::names::Names;
use super::query::Queries;
use super::questions::learn_acls;
use super::revalidate::Revalidator;
use super::tables::Tables;
use crate::catalog::{Hint, Inode, Naming, title_of};
use crate::error::{Error, Result};
use crate::origin::{Attributes, Location, OriginFile, Stamp};
use crate::policy::change::Phase;
use crate::policy::health::Patience;
use crate::read::{Handle, Source, is_racy};
use crate::ssd::Backing;
use crate::threads::Signal;

/// For so long, an open that was made ahead of a scan stands for the scan's own.
const FRESH: Duration = Duration::from_secs(2);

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

/// The outcome of [`Engine::open`](crate::Engine::open).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Opened {
    /// For [`Engine::read`](crate::Engine::read) and [`Engine::close`](crate::Engine::close).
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

pub(crate) struct Opener {
    pub(super) names: Arc<Names>,
    pub(super) calls: Arc<Calls>,
    pub(super) queries: Arc<Queries>,
    pub(super) judge: Arc<Judge>,
    pub(super) comparer: Arc<Comparer>,
    pub(super) revalidator: Arc<Revalidator>,
    /// With whether the version is current and at rest. It is emitted under the lock of `names`.
    pub opened: Signal<(Arc<Source>, bool)>,
}

impl Opener {
    pub fn open(
        self: &Arc<Self>,
        inode: Inode,
        done: impl FnOnce(Result<Opened>) + Send + 'static,
    ) {
        let known = match self.openable(inode) {
            Ok(known) => known,
            Err(error) => return done(Err(error)),
        };
        let at_once = self.names.with(|tables| {
            let agrees =
                |(source, _): (&Arc<Source>, u32)| source.vouches_for(known.attributes.stamp());
            let is_ready = !known.ttl.is_zero()
                && tables.files.in_use(inode).all(agrees)
                && (self.was_opened_ahead(tables, &known) || self.can_start(tables, &known));
            is_ready.then(|| self.attach(tables, &known, Evidence::Current(None)))
        });
        let done = move |this: &Self, opened: Result<Opened>| {
            let source = opened.ok().and_then(|it| this.judge.readers.source(it.handle));
            source.inspect(|source| this.revalidator.opened(source));
            done(opened);
        };
        if let Some(opened) = at_once {
            return done(self, opened);
        }
        let check = |this: &Arc<Self>, call: &Call| this.check(call);
        self.calls.ask(self, (inode, Patience::Brief), check, move |this, checked| {
            let opened = this.names.with(|tables| match checked {
                Ok(file) => this.attach(tables, &known, Evidence::Current(file)),
                Err(error) if error.is_outage() => this.attach(tables, &known, Evidence::None),
                Err(error) => Err(error),
            });
            done(this, opened);
        });
    }

    pub fn backing(&self, handle: Handle, done: impl FnOnce(Option<Backing>) + Send + 'static) {
        let (source, ssd) = (self.judge.readers.source(handle), &self.names.cache.ssd);
        let source =
            source.filter(|it| it.is_shareable() && !self.names.lock().files.may_write(it.inode));
        let whole = |it: &Source| ssd.find(&it.cache_key, &(0..it.title.size.0));
        match source.as_deref().and_then(whole).zip(source) {
            Some((stored, source)) => ssd[stored.disk].backing(source.cache_key, move |backing| {
                done(backing.filter(|_| source.lend()));
            }),
            None => done(None),
        }
    }

    pub fn is_timely(&self, hint: &Hint) -> bool {
        let Hint::DropBehind(inode, bytes) = hint else { return true };
        let is_open =
            self.names.lock().catalog.nodes.get(*inode).is_ok_and(|it| it.open_handles > 0);
        is_open && !self.judge.readers.waits_for(*inode, bytes)
    }

    /// The regular file that the caller knows by this number.
    pub(super) fn openable(&self, inode: Inode) -> Result<Entry> {
        self.calls.hear();
        let known = current(&self.names.lock().catalog, inode)?;
        known.attributes.is_file().then_some(known).ok_or(Error::Invalid)
    }

    /// Takes in the attributes that a call has found under the file's name. It fails if the handles
    /// that are open already find them to be another file's.
    pub(super) fn confirm(&self, call: &Call, found: Attributes) -> Result<()> {
        self.names.with(|tables| {
            tables.catalog.nodes.is_still(call.inode, &found).then_some(()).ok_or(Error::Stale)?;
            tables.catalog.nodes.update(call.inode, call.saw(found))
        })?;
        self.judge.await_verdict(call.inode)?;
        let naming = self.names.lock().catalog.nodes.get(call.inode)?.naming;
        if naming == Naming::Retired { Err(Error::Stale) } else { Ok(()) }
    }

    /// Asks the origin for the version, and for a descriptor unless there is one.
    fn check(&self, call: &Call) -> Result<Option<(Arc<OriginFile>, Stamp)>> {
        let (held, Location { path, attributes: known, .. }) = self.calls.locate(call.inode)?;
        let has_descriptor = |stamp| {
            let is_open = |source: &Arc<Source>| {
                source.vouches_for(stamp)
                    && matches!(source.live_file(&self.calls.origin), Ok(Some(_)))
            };
            self.names.lock().files.sources(call.inode).any(is_open)
        };
        let (cache, is_wanted) =
            (&self.names.cache, known.filesystem.is_remote() && !has_descriptor(known.stamp()));
        // Such an origin opens whatever has the name. Only a stamp that is taken afterwards says what
        // that was, and its bytes must not be read beside cached ones of another file.
        let may_mix = || {
            known.filesystem.goes_by_path()
                && (cache.peers.is_some() || cache.holds(&self.names.cache_key_at(&path, &known)))
        };
        let first = (is_wanted && may_mix()).then(|| OriginFile::open(&held));
        thread::scope(|scope| {
            // This saves a round trip. It is of the known version if that has lasted until now.
            let open = || thread::Builder::new().spawn_scoped(scope, || OriginFile::open(&held));
            let beside = (is_wanted && first.is_none()).then(open);
            let found = held.attributes_from_server()?;
            call.pulse();
            self.confirm(call, found)?;
            let location = Location::new(&path, found);
            let is_unproven = self.comparer.is_needed(&location);
            let (file, stamp) = match first.or_else(|| beside?.ok()?.join().ok()) {
                Some(Ok(file)) if found.stamp() == known.stamp() => (file, Some(found.stamp())),
                _ if has_descriptor(found.stamp()) && !is_unproven => return Ok(None),
                _ if found.filesystem.goes_by_path() => {
                    let file = OriginFile::open(&held)?;
                    let stamp = file.stamp_from_server()?;
                    (file, stamp)
                }
                _ => (OriginFile::open(&held)?, Some(found.stamp())),
            };
            if is_unproven {
                self.comparer.sample(&location, &file)?;
            }
            learn_acls(&self.queries, call.inode, || {});
            Ok(stamp.map(|stamp| (Arc::new(file), stamp)))
        })
    }

    /// Makes a handle on the version that the caller knows as `known`.
    pub(super) fn attach(
        &self,
        tables: &mut Tables,
        known: &Entry,
        evidence: Evidence,
    ) -> Result<Opened> {
        let file = current(&tables.catalog, known.inode)?;
        let Entry { inode, generation, attributes, .. } = file;
        let source = self.judge.handles.source_for(tables, &file, None)?;
        if is_racy(&attributes, SystemTime::now()) {
            tables.catalog.cache_keys.set_proven(&source.location.path, false);
        }
        let node = tables.catalog.nodes.get(inode)?;
        // A file that is growing would push out its own start with each open.
        let is_confirmed = matches!(evidence, Evidence::Current(_))
            && source.phase() != Phase::Written
            && !node.is_growing();
        // On a share, another file may have taken the name and the number meanwhile.
        if let Evidence::Current(Some((file, stamp))) = evidence
            && (stamp == attributes.stamp() || !file.filesystem.goes_by_path())
        {
            source.set_file(&self.calls.origin, file);
        }
        if is_confirmed {
            self.names.cache.confirmed(&source.cache_key);
        }
        let mut others = tables.files.in_use(inode).filter(|(it, _)| it.phase() != Phase::Written);
        // The cache above has one set of pages for all handles of a file.
        let is_mixed = others.any(|(other, _)| {
            let theirs = other.attributes();
            !Arc::ptr_eq(other, &source)
                || (theirs.size, theirs.mtime) != (attributes.size, attributes.mtime)
        });
        let caching = match source.above.is_owned.load() {
            _ if is_mixed => Caching::Bypass,
            true => Caching::Keep,
            false => Caching::Fresh,
        };
        let may_grow = node.was_resized()
            || tables.catalog.follows(node)
            || attributes.stamp() != known.attributes.stamp();
        let may_have_shrunk = node.has_shrunk_lately();
        self.opened.emit(&(Arc::clone(&source), is_confirmed));
        let handle = self.judge.readers.open(source, caching == Caching::Fresh);
        Ok(Opened { handle, caching, generation, size: attributes.size, may_grow, may_have_shrunk })
    }

    /// Whether the origin has just given a descriptor of this version, for a scan that has now come to it.
    fn was_opened_ahead(&self, tables: &Tables, file: &Entry) -> bool {
        tables.files.sources(file.inode).any(|source| {
            source.checks.opened_ahead_at.take().is_some_and(|at| at.elapsed() < FRESH)
                && source.is_shareable()
                && source.vouches_for(file.attributes.stamp())
                && matches!(source.live_file(&self.calls.origin), Ok(Some(_)))
        })
    }

    /// Whether all of it is cached, or its head is pinned.
    fn can_start(&self, tables: &mut Tables, file: &Entry) -> bool {
        let Ok(location) = tables.catalog.nodes.location(file.inode) else { return false };
        let cache_key = self.names.cache_key(tables, &location.path, &file.attributes);
        if !tables.catalog.cache_keys.is_proven(&location.path) || location.was_vacated {
            return false;
        }
        let (cache, size) = (&self.names.cache, file.attributes.size);
        let head = cache.ssd.stored_head(&cache_key);
        let is_stored = head > 0 && (head == size || cache.ssd.pin_of(&cache_key).is_some());
        is_stored || cache.in_ram(title_of(&cache_key).key).cached_bytes == size
    }
}
