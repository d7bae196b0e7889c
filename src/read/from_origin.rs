//! Moves the origin's bytes into the frames of pages that follow each other. They are accepted only if
//! the file is still the version that was asked for.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use smallvec::{SmallVec, smallvec};

use super::arrival::has_blanks;
use super::context::{Context, arena_of};
use super::request::{Batch, Loaded, Outcome, Request};
use super::source::{Obstacle, Owner, Source};
use crate::error::{Error, Result};
use crate::origin::{Fetch, Fetched, OriginFile, PageBuffer};
use crate::policy::dispatch::{Priority, Ticket};

/// Enough to open the file, give up direct I/O and see it renamed twice.
const MOST_REPAIRS: u8 = 4;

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

pub(super) fn start(context: Arc<impl Context>, source: Arc<Source>, batch: Batch) {
    let Batch { requests, ticket, handle } = batch;
    Load { context, requests, source, ticket, handle, is_further: handle > 0, repairs: 0 }
        .attempt();
}

/// Tries again for a request that has met this outage.
pub(super) fn retry(context: &Arc<impl Context>, request: Request, cause: Error) {
    let (context, source) = (Arc::clone(context), request.task.source().cloned());
    let (source, requests) =
        (source.expect("only an open file is asked of the origin"), smallvec![request]);
    Load { context, requests, source, ticket: None, handle: 0, is_further: false, repairs: 0 }
        .repair(Obstacle::Outage(cause));
}

struct Load<C> {
    context: Arc<C>,
    requests: SmallVec<[Request; 1]>,
    source: Arc<Source>,
    /// Until the dispatcher has been told that the device is free, or a fetch is to tell it.
    ticket: Option<Ticket>,
    handle: u8,
    /// Whether it was first meant for a further handle.
    is_further: bool,
    repairs: u8,
}

impl<C: Context> Load<C> {
    fn bytes(&self) -> Range<u64> {
        self.requests[0].bytes.start..self.requests[self.requests.len() - 1].bytes.end
    }

    fn owner(&self) -> Arc<dyn Owner> {
        let owner = self.source.has_owner().then(|| self.context.owner()).flatten();
        owner.unwrap_or_else(|| Arc::new(NoOwner))
    }

    fn with_bytes<T>(&self, request: &Request, look: impl FnOnce(&[u8]) -> T) -> T {
        let len = (request.bytes.end - request.bytes.start) as usize;
        look(&arena_of(&*self.context, request).read(request.frame)[..len])
    }

    /// Goes on where it may block on the origin.
    fn blocking(self, work: impl FnOnce(Self) + Send + 'static) {
        Arc::clone(&self.context).origin().for_read(move || work(self));
    }

    fn attempt(mut self) {
        let (context, source) = (Arc::clone(&self.context), Arc::clone(&self.source));
        // A version that is known to be gone fails on the pool too, so that a long run of failing
        // read-ahead does not recurse.
        let Ok(Some(file)) = source.live_file(context.origin()) else {
            return self.repair(Obstacle::NotOpen);
        };
        let is_detached = source.is_detached();
        if file.is_adrift() && !is_detached {
            return self.repair(Obstacle::NewStamp(Instant::now()));
        } else if source.address().is_bound {
            // A stripe would take a stream past pages that no other can reach.
            if self.is_further && !self.requests[0].address.is_bound {
                return self.turn_back();
            }
            self.handle = file.handle_before(self.bytes().start);
        }
        let Some(handle) = file.handle(self.handle) else {
            return self.blocking(move |it| {
                it.source.has_lost_a_handle.fetch_or(file.open_handle(it.handle).is_err());
                it.attempt();
            });
        };
        let page = |it: &Request| Box::new(arena_of(&*context, it).fill(it.frame)) as PageBuffer;
        let (bytes, pages) = (self.bytes(), self.requests.iter().map(page).collect());
        let landed = self.on_landing(&file);
        let fetch = Fetch::new(Arc::clone(&file), bytes, pages, move |result| {
            self.fetched((file, is_detached), result)
        });
        context.origin().fetch(fetch.through(handle).on_landing(landed).detached(is_detached));
    }

    /// Frees the device, and has the pages confirmed at once unless nobody needs them for a while.
    fn on_landing(&mut self, file: &Arc<OriginFile>) -> impl FnOnce(bool) + use<C> {
        let (context, source) = (Arc::clone(&self.context), Arc::clone(&self.source));
        let frames: SmallVec<[_; 16]> = self.requests.iter().map(|it| it.frame).collect();
        let may_wait = self.requests.iter().all(|it| it.priority == Priority::Buffer);
        let (file, ticket, is_plain) = (Arc::clone(file), self.ticket.take(), self.repairs == 0);
        let is_first = self.handle == 0 && file.filesystem.is_remote();
        move |is_whole| {
            if is_whole && is_first && source.first_byte.is_expected() && !file.is_adrift() {
                frames.iter().for_each(|&frame| context.unconfirmed(&source, frame));
            }
            let is_needed =
                ticket.is_none_or(|it| context.landed(it, is_whole && is_plain, &frames));
            if is_needed || !may_wait {
                file.hurry();
            }
        }
    }

    fn fetched(self, (file, is_detached): (Arc<OriginFile>, bool), result: Result<Fetched>) {
        self.source.first_byte.give_up();
        let is_whole = |it: Fetched| self.bytes().start + it.len as u64 == self.bytes().end;
        if self.handle > 0 && !result.is_ok_and(is_whole) {
            file.give_up_handle(self.handle);
            self.source.has_lost_a_handle.store(true);
            return self.turn_back();
        }
        match result {
            Ok(Fetched { len, stamp, read_at }) => {
                let end = self.bytes().start + len as u64;
                match stamp.is_some_and(|it| self.source.vouches_for(it)) {
                    true => {
                        self.source.checks.at.store(read_at);
                        self.succeed_until(end);
                    }
                    // A further handle may be of another file, so the first reads them again. But rclone's
                    // first is no surer, and the check of a stray read holds for both.
                    false
                        if end == self.bytes().end
                            && (self.handle == 0 || file.filesystem.reads_by_path()) =>
                    {
                        self.blocking(move |it| it.verify(&file, read_at))
                    }
                    false => self.repair(Obstacle::NewStamp(read_at)),
                }
            }
            Err(Error::Origin(libc::EINVAL)) if file.is_direct() => {
                self.repair(Obstacle::DirectIoRefused);
            }
            // That is no outage: the descriptor has lost the name that it reads by.
            Err(_) if file.is_adrift() && is_detached => self.fail(Error::Stale, false),
            Err(_) if file.is_adrift() => self.repair(Obstacle::NewStamp(Instant::now())),
            Err(error @ Error::Origin(libc::ESTALE)) => self.repair(Obstacle::Outage(error)),
            Err(error) => self.fail(error, false),
        }
    }

    fn turn_back(self) {
        self.context.ended(self.requests.into_iter().map(|it| (it, Outcome::TurnedBack)));
        self.ticket.into_iter().for_each(|ticket| _ = self.context.landed(ticket, false, &[]));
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
                    Self { repairs: it.repairs + 1, handle: 0, ..it }.attempt()
                }
                repaired => it.explain_and_fail(repaired.err().unwrap_or(Error::Stale), false),
            }
        });
    }

    /// The bytes were read whole under a new stamp. They are good if the version stands after that.
    /// A recording's stamp moves too often for them to be read again.
    fn verify(self, file: &Arc<OriginFile>, read_at: Instant) {
        let (owner, source, end) = (self.owner(), &self.source, self.bytes().end);
        let stands = owner.repair(source, Obstacle::NewStamp(read_at));
        let stands =
            stands.and_then(|now| source.phase().is_cached().then_some(now).ok_or(Error::Stale));
        if stands.as_ref().is_ok_and(|now| file.is_adrift() && !Arc::ptr_eq(now, file)) {
            return self.repair(Obstacle::NotOpen);
        }
        let check = |it: &Request| {
            self.with_bytes(it, |data| owner.check_bytes(source, file, it.bytes.start, data))
        };
        match stands.and_then(|_| self.requests.iter().try_for_each(check)) {
            Ok(()) => self.succeed_until(end),
            Err(error) => self.explain_and_fail(error, true),
        }
    }

    /// The file has given its bytes up to `end`. Any page beyond that fails.
    fn succeed_until(mut self, end: u64) {
        let (requests, source) = (std::mem::take(&mut self.requests), &self.source);
        let may_fill_in =
            source.may_be_arriving || source.is_detached() && source.attributes().has_holes();
        let outcome = |request: &Request| {
            if request.bytes.end > end {
                return Outcome::Failed(Error::Truncated, end.saturating_sub(request.bytes.start));
            }
            self.with_bytes(request, |data| {
                let has_blanks = may_fill_in && has_blanks(data);
                source.above.has_blanks.fetch_or(has_blanks);
                source.samples.lock().take(request.bytes.start, &[data]);
                Outcome::Loaded(Loaded { has_blanks })
            })
        };
        let outcomes: SmallVec<[_; 16]> = requests.iter().map(outcome).collect();
        self.context.ended(requests.into_iter().zip(outcomes));
    }

    /// Blocks on the origin.
    fn explain_and_fail(self, error: Error, were_read: bool) {
        let is_expected = self.source.phase().restarts_reads();
        let error = if is_expected { error } else { self.owner().explain(&self.source, error) };
        self.fail(error, were_read);
    }

    fn fail(self, error: Error, were_read: bool) {
        if error.is_outage() {
            self.context.origin().health.suspect(error);
        } else if error == Error::Stale && !self.source.phase().restarts_reads() {
            self.owner().missed(&self.source);
        }
        self.context.ended(self.requests.into_iter().map(|request| {
            let bytes = if were_read { request.bytes.end - request.bytes.start } else { 0 };
            (request, Outcome::Failed(error, bytes))
        }));
        self.ticket.into_iter().for_each(|ticket| _ = self.context.landed(ticket, false, &[]));
    }
}
