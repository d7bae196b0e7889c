//! Moves one request's bytes into its frame, from the SSD, a peer or the origin. The origin's are
//! accepted only if the file is still the version that was asked for.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::arrival::has_blanks;
use super::peers::Peers;
use super::request::{Destination, Loaded, Outcome, Request};
use super::source::{Obstacle, Owner, Source};
use crate::buffer::Arena;
use crate::error::{Error, Result};
use crate::origin::{Fetch, Fetched, Origin, OriginFile};
use crate::policy::dispatch::Priority;
use crate::policy::{Frame, Route, Stored};
use crate::ssd::Array;

/// Enough to open the file, give up direct I/O and see it renamed twice.
const MOST_REPAIRS: u8 = 4;

/// What a load works with, and whom it tells.
pub(super) trait Context: Send + Sync + Sized + 'static {
    fn origin(&self) -> &Origin;
    fn ssd(&self) -> &Array;
    fn peers(&self) -> Option<&Peers>;
    fn ram(&self) -> &Arc<Arena>;
    fn owner(&self) -> Option<Arc<dyn Owner>>;
    /// Whether a peer is worth waiting for, however slow it is.
    fn is_origin_out(&self) -> bool;
    /// A frame of a source that expects its first byte has been filled, and is not yet confirmed.
    fn landed(&self, source: &Arc<Source>, frame: Frame);
    fn ended(self: &Arc<Self>, request: Request, outcome: Outcome);
}

/// Stands in for an owner: it takes any other stamp for the end of the version.
struct NoOwner;

impl Owner for NoOwner {
    fn repair(&self, source: &Arc<Source>, obstacle: Obstacle) -> Result<Arc<OriginFile>> {
        match (obstacle, source.file()?) {
            (Obstacle::DirectIoRefused, Some(file)) if file.is_direct() => {
                let file = Arc::new(file.without_direct_io()?);
                source.replace_file(Arc::clone(&file));
                Ok(file)
            }
            (Obstacle::DirectIoRefused, Some(file)) => Ok(file),
            (Obstacle::Outage(error), _) => Err(error),
            _ => Err(Error::Stale),
        }
    }
}

fn arena_of<'a>(context: &'a impl Context, request: &'a Request) -> &'a Arc<Arena> {
    match &request.task.destination {
        Destination::Ram => context.ram(),
        Destination::Caller(arena, _) => arena,
    }
}

/// Starts the request on its route. It never waits, and calls [`Context::ended`] once.
pub(super) fn start(context: &Arc<impl Context>, request: Request) {
    let (context, source) = (Arc::clone(context), request.task.source().cloned());
    if request.route != Route::Origin {
        source.iter().for_each(|source| source.first_byte.give_up());
    }
    match (request.route, source) {
        (Route::Ssd(stored), _) => from_ssd(context, request, stored),
        (Route::Peer, Some(source)) => from_peer(context, request, source),
        (Route::Origin, Some(source)) => {
            FromOrigin { context, request, source, repairs: 0 }.attempt()
        }
        (_, None) => context.ended(request, Outcome::Missed),
    }
}

/// Tries the origin again for a request that has met this outage.
pub(super) fn retry(context: &Arc<impl Context>, request: Request, cause: Error) {
    let (context, source) = (Arc::clone(context), request.task.source().cloned());
    let source = source.expect("only an open file is asked of the origin");
    FromOrigin { context, request, source, repairs: 0 }.repair(Obstacle::Outage(cause));
}

fn outcome(is_loaded: bool) -> Outcome {
    if is_loaded { Outcome::Loaded(Loaded::default()) } else { Outcome::Missed }
}

fn from_ssd(context: Arc<impl Context>, request: Request, Stored { disk, file }: Stored) {
    let (tier, cache_key) = (Arc::clone(&context.ssd()[disk]), *request.task.cache_key());
    if !matches!(request.priority, Priority::Preload(_)) {
        tier.count_read(&cache_key, &request.bytes);
    }
    let page = arena_of(&*context, &request).fill(request.frame);
    tier.read_page(cache_key, file, request.bytes.clone(), page, move |page| {
        let is_loaded = page.map(drop).is_some();
        context.ended(request, outcome(is_loaded));
    });
}

fn from_peer(context: Arc<impl Context>, request: Request, source: Arc<Source>) {
    let node = Arc::clone(&context.peers().expect("a route to a peer").node);
    let is_last_hope = source.has_owner() && context.is_origin_out();
    node.fetch((source.tag, request.bytes.clone()), is_last_hope, move |data| {
        let data = data.filter(|_| source.is_shareable()).inspect(|data| {
            arena_of(&*context, &request).fill(request.frame)[..data.len()].copy_from_slice(data);
            source.samples.lock().take(request.bytes.start, &[data]);
        });
        context.ended(request, outcome(data.is_some()));
    });
}

struct FromOrigin<C> {
    context: Arc<C>,
    request: Request,
    source: Arc<Source>,
    repairs: u8,
}

impl<C: Context> FromOrigin<C> {
    fn len(&self) -> usize {
        (self.request.bytes.end - self.request.bytes.start) as usize
    }

    fn owner(&self) -> Arc<dyn Owner> {
        let owner = self.source.has_owner().then(|| self.context.owner()).flatten();
        owner.unwrap_or_else(|| Arc::new(NoOwner))
    }

    fn with_bytes<T>(&self, look: impl FnOnce(&[u8]) -> T) -> T {
        look(&arena_of(&*self.context, &self.request).read(self.request.frame)[..self.len()])
    }

    /// Goes on where it may block on the origin.
    fn blocking(self, work: impl FnOnce(Self) + Send + 'static) {
        Arc::clone(&self.context).origin().for_read(move || work(self));
    }

    fn attempt(self) {
        let (context, source) = (Arc::clone(&self.context), Arc::clone(&self.source));
        // A version that is known to be gone fails on the pool too, so that a long run of failing
        // read-ahead does not recurse.
        let Ok(Some(file)) = source.live_file(context.origin()) else {
            return self.repair(Obstacle::NotOpen);
        };
        let (is_detached, started) = (source.is_detached(), Instant::now());
        if file.is_adrift() && !is_detached {
            return self.repair(Obstacle::NewStamp(started));
        }
        let (offset, len, frame) = (self.request.bytes.start, self.len(), self.request.frame);
        let page = arena_of(&*context, &self.request).fill(frame);
        let mut fetch = Fetch::new(Arc::clone(&file), offset, len, page, {
            let file = Arc::clone(&file);
            move |result| self.fetched((file, is_detached), started, result)
        });
        if source.first_byte.is_expected() {
            let context = Arc::clone(&context);
            fetch = fetch.on_unconfirmed(move || {
                if !file.is_adrift() {
                    context.landed(&source, frame);
                }
            });
        }
        context.origin().fetcher.submit(fetch.detached(is_detached));
    }

    fn fetched(
        self,
        (file, is_detached): (Arc<OriginFile>, bool),
        started: Instant,
        result: Result<Fetched>,
    ) {
        self.source.first_byte.give_up();
        match result {
            Ok(Fetched { len, stamp, read_at }) => {
                match (stamp.is_some_and(|it| self.source.vouches_for(it)), len == self.len()) {
                    (true, true) => {
                        self.source.checks.at.store(read_at);
                        self.succeed(read_at - started);
                    }
                    (true, false) => self.fail(Error::Truncated, len),
                    (false, true) => self.blocking(move |it| it.verify(&file, started, read_at)),
                    (false, false) => self.repair(Obstacle::NewStamp(read_at)),
                }
            }
            Err(Error::Origin(libc::EINVAL)) if file.is_direct() => {
                self.repair(Obstacle::DirectIoRefused);
            }
            // That is no outage: the descriptor has lost the name that it reads by.
            Err(_) if file.is_adrift() && is_detached => self.fail(Error::Stale, 0),
            Err(_) if file.is_adrift() => self.repair(Obstacle::NewStamp(Instant::now())),
            Err(error @ Error::Origin(libc::ESTALE)) => self.repair(Obstacle::Outage(error)),
            Err(error) => self.fail(error, 0),
        }
    }

    fn repair(self, obstacle: Obstacle) {
        self.blocking(move |it| {
            let repaired = match it.source.phase().is_cached() {
                true => it.owner().repair(&it.source, obstacle),
                false => Err(Error::Stale),
            };
            it.context.origin().health.check_identity();
            match repaired {
                Ok(_) if it.repairs < MOST_REPAIRS && it.source.phase().is_cached() => {
                    Self { repairs: it.repairs + 1, ..it }.attempt()
                }
                repaired => it.explain_and_fail(repaired.err().unwrap_or(Error::Stale), 0),
            }
        });
    }

    /// The bytes were read whole under a new stamp. They are good if the version stands after that.
    /// A recording's stamp moves too often for them to be read again.
    fn verify(self, file: &Arc<OriginFile>, started: Instant, read_at: Instant) {
        let (owner, source, len) = (self.owner(), &self.source, self.len());
        let stands = owner.repair(source, Obstacle::NewStamp(read_at));
        let stands =
            stands.and_then(|now| source.phase().is_cached().then_some(now).ok_or(Error::Stale));
        if stands.as_ref().is_ok_and(|now| file.is_adrift() && !Arc::ptr_eq(now, file)) {
            return self.repair(Obstacle::NotOpen);
        }
        let check = |data: &[u8]| owner.check_bytes(source, file, self.request.bytes.start, data);
        match stands.and_then(|_| self.with_bytes(check)) {
            Ok(()) => self.succeed(read_at - started),
            Err(error) => self.explain_and_fail(error, len),
        }
    }

    fn succeed(self, took: Duration) {
        let source = &self.source;
        let may_fill_in =
            source.may_be_arriving || source.is_detached() && source.attributes().has_holes();
        let has_blanks = self.with_bytes(|data| {
            let has_blanks = may_fill_in && has_blanks(data);
            source.above.has_blanks.fetch_or(has_blanks);
            source.samples.lock().take(self.request.bytes.start, &[data]);
            has_blanks
        });
        self.context.ended(self.request, Outcome::Loaded(Loaded { took, has_blanks }));
    }

    /// Blocks on the origin.
    fn explain_and_fail(self, error: Error, bytes: usize) {
        let is_expected = self.source.phase().restarts_reads();
        let error = if is_expected { error } else { self.owner().explain(&self.source, error) };
        self.fail(error, bytes);
    }

    fn fail(self, error: Error, bytes: usize) {
        if error.is_outage() {
            self.context.origin().health.suspect(error);
        } else if error == Error::Stale && !self.source.phase().restarts_reads() {
            self.owner().missed(&self.source);
        }
        self.context.ended(self.request, Outcome::Failed(error, bytes as u64));
    }
}
