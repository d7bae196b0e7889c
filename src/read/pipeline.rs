//! The read path. A hit that needs no wait is answered on the caller's thread. Any other read parks
//! its reply and returns, and the thread that ends its last request answers it.

use std::ops::Range;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::MutexGuard;

use super::answer::{Answer, from_frames};
use super::cache::Cache;
use super::context::Context;
use super::peers::Peers;
use super::readers::Readers;
use super::request::{Destination, Outcome, Request};
use super::source::{Handle, Owner, Reply, Source};
use super::state::State;
use super::waiting::{Parked, ReadId};
use super::{from_origin, load};
use crate::buffer::Arena;
use crate::error::{Error, Result};
use crate::origin::{Origin, RETRY};
use crate::policy::dispatch::Ticket;
use crate::policy::sequence::{self, Read, Server, Store};
use crate::policy::ssd::Sponsor;
use crate::policy::{Claim, Frame, Moment, Reader, Stored, Tiers, Visit};
use crate::ssd::{Array, Tier};
use crate::threads::{AbortOnPanic, Alarm, Timer};
use crate::units::MIB;

/// Waiting reads are looked at this often, since time alone can give one its turn.
const TICK: Duration = Duration::from_millis(500);
/// When its read-ahead fails, the kernel at once asks again for one page. That must not double
/// the time to an error.
const SECOND_TRY: Duration = Duration::from_millis(400);

pub(crate) struct Pipeline {
    pub cache: Arc<Cache>,
    pub readers: Arc<Readers>,
    /// The most that one read may ask for.
    pub largest_read: u32,
    origin: Arc<Origin>,
    timer: Arc<Timer>,
    owner: OnceLock<Weak<dyn Owner>>,
}

impl Pipeline {
    pub fn new(
        cache: Arc<Cache>,
        readers: Arc<Readers>,
        origin: &Arc<Origin>,
        timer: &Arc<Timer>,
    ) -> Arc<Self> {
        let frames = cache.lock().tiers.ram.frames();
        let largest_read = (u64::from(frames / 4) * cache.geometry.page_bytes()).min(MIB) as u32;
        let (timer, owner) = (Arc::clone(timer), OnceLock::new());
        let pipeline = Arc::new(Self {
            cache,
            readers,
            largest_read,
            origin: Arc::clone(origin),
            timer,
            owner,
        });
        origin.health.remounted.listen(&pipeline, |pipeline, ()| pipeline.abandon_stuck());
        pipeline
    }

    /// Names the owner of the handles' sources.
    pub fn set_owner(&self, owner: Weak<dyn Owner>) {
        let _ = self.owner.set(owner);
    }

    pub fn read(
        self: &Arc<Self>,
        handle: Handle,
        offset: u64,
        len: u32,
        reply: impl FnOnce(Result<&[&[u8]]>) + Send + 'static,
    ) {
        let state = self.cache.lock();
        let Some(source) = state.source(handle).filter(|_| len <= self.largest_read).cloned()
        else {
            drop(state);
            return reply(Err(Error::Invalid));
        };
        let wanted = offset..offset.saturating_add(len.into());
        let bytes = offset..wanted.end.min(source.title.size.0);
        if bytes == wanted && len > 0 && !source.phase().is_direct() {
            return self.read_title(state, (handle, &source), (bytes, len), reply);
        }
        drop(state);
        let reply: Reply = Box::new(reply);
        let Some(owner) = self.owner() else { return reply(Err(Error::Invalid)) };
        match owner.read_past_cache((handle, &source), wanted, reply) {
            Some(reply) if bytes.is_empty() => reply(Ok(&[])),
            Some(reply) => {
                self.read_title(self.cache.lock(), (handle, &source), (bytes, len), reply)
            }
            None => {}
        }
    }

    /// `bytes` are what the title has of the `len` that were asked for.
    fn read_title(
        self: &Arc<Self>,
        mut state: MutexGuard<'_, State>,
        (handle, source): (Handle, &Arc<Source>),
        (bytes, len): (Range<u64>, u32),
        reply: impl FnOnce(Result<&[&[u8]]>) + Send + 'static,
    ) {
        self.readers.record(handle, source, bytes.clone());
        let mut answer = Answer { cache: &self.cache, state: &mut state, handle, source };
        let Some(reply) = answer.hop(&bytes, reply) else {
            // Only a read that waits for a frame can gain from this one's end.
            if !state.waiting.queued.is_empty() {
                self.settle(state);
            }
            return;
        };
        // The lock has been let go, so the handle may have been closed or moved on.
        if !answer.state.reads(handle, source) || source.phase().is_direct() {
            drop(state);
            return self.read(handle, bytes.start, len, reply);
        }
        let now = self.cache.clock.now();
        let serving = &mut Serving { pipeline: self, answer, now, len, reply: Some(reply) };
        sequence::serve(serving, now, Reader(handle.0), (source.title, &source.cache_key), bytes);
        self.settle(state);
    }

    /// Starts every request that can start and answers every read that is over, until the
    /// frames that this frees lead to no more. Each change to the state ends with this.
    pub(super) fn settle(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        let _others_replies_run_here = AbortOnPanic::new();
        loop {
            let now = self.cache.clock.now();
            state.admit_queued(now);
            let batches = Vec::from_iter(std::iter::from_fn(|| state.next_batch(now)));
            let finished = state.take_finished(now);
            if batches.is_empty() && finished.is_empty() {
                return;
            }
            let answered = MutexGuard::unlocked(&mut state, || {
                let requests = batches.iter().flat_map(|batch| &batch.requests);
                let for_ram = requests.filter(|it| matches!(it.task.destination, Destination::Ram));
                let last = for_ram.map(|it| it.frame).max_by_key(|frame| frame.0);
                batches.into_iter().for_each(|batch| load::start(self, batch));
                last.into_iter().for_each(|frame| self.cache.backer.fills(frame));
                Vec::from_iter(finished.into_iter().map(|(read, result)| self.answer(read, result)))
            });
            for (handle, source, read, claim) in answered {
                let answer =
                    &mut Answer { cache: &self.cache, state: &mut state, handle, source: &source };
                sequence::finish(answer, read, &claim);
            }
        }
    }

    fn answer(
        self: &Arc<Self>,
        parked: Parked,
        result: Result<()>,
    ) -> (Handle, Arc<Source>, Read, Claim) {
        let Parked { handle, len, read, source, claim, reply, timeout, .. } = parked;
        self.timer.cancel(timeout);
        match result {
            _ if source.phase().is_direct() || self.readers.has_moved_on(handle, &source) => {
                self.read(handle, read.visit.bytes.start, len, reply);
            }
            Ok(()) => from_frames((&self.cache, &source), &read.visit.bytes, &claim, reply),
            Err(error) => reply(Err(error)),
        }
        (handle, source, read, claim)
    }

    /// Looks at a parked read within `delay`, and fails it if its time is up.
    fn watch(self: &Arc<Self>, id: ReadId, delay: Duration) -> Alarm {
        let this = Arc::clone(self);
        self.timer.after(delay.min(TICK), move || {
            let (mut state, now) = (this.cache.lock(), this.cache.clock.now());
            let Some(read) = state.waiting.parked.get(id) else { return };
            let (left, handle) = (state.time_left(now, read), read.handle);
            let is_first_try = read.patience == this.origin.timeout;
            if left.is_zero() || state.stopped {
                state
                    .handles
                    .entry(handle)
                    .and_modify(|it| it.timed_out = is_first_try.then_some(now));
                state.time_out(id);
            } else {
                state.waiting.parked[id].timeout = this.watch(id, left);
            }
            let is_stuck = state.dispatcher.is_stuck(now);
            this.settle(state);
            if is_stuck {
                this.origin.health.suspect(Error::TimedOut);
            }
        })
    }

    /// Fetches that are stuck on a share that has been replaced keep their frames, and nothing else.
    fn abandon_stuck(self: &Arc<Self>) {
        let mut state = self.cache.lock();
        let State { dispatcher, tiers, .. } = &mut *state;
        dispatcher.abandon_stuck(self.cache.clock.now()).for_each(|frame| tiers.ram.abandon(frame));
        self.settle(state);
    }

    /// Fails the reads that wait, and any that would.
    pub fn stop(self: &Arc<Self>) {
        let mut state = self.cache.lock();
        state.stopped = true;
        Vec::from_iter(state.waiting.parked.keys()).into_iter().for_each(|id| state.time_out(id));
        self.settle(state);
    }
}

/// One read on its way through [`sequence::serve`].
struct Serving<'a, 'b, F> {
    pipeline: &'a Arc<Pipeline>,
    answer: Answer<'a, 'b>,
    now: Moment,
    len: u32,
    /// Until it has been used.
    reply: Option<F>,
}

impl<F> Serving<'_, '_, F> {
    fn reply(&mut self) -> F {
        self.reply.take().expect("a read is answered once")
    }
}

impl<F> Store for Serving<'_, '_, F> {
    type Disk = Arc<Tier>;

    fn tiers(&mut self) -> &mut Tiers<Arc<Tier>> {
        self.answer.tiers()
    }

    fn may_store(&self) -> bool {
        self.answer.may_store()
    }

    fn store(&mut self, frame: Frame, page: Range<u64>, by: Sponsor) {
        self.answer.store(frame, page, by);
    }
}

impl<F: FnOnce(Result<&[&[u8]]>) + Send + 'static> Server for Serving<'_, '_, F> {
    fn observed(&mut self, visit: &mut Visit) {
        self.pipeline.readers.observed(self.answer.state, self.now, self.answer.handle, visit);
    }

    fn answer_from_ssd(&mut self, stored: Stored, bytes: &Range<u64>) -> bool {
        let reply = self.reply();
        self.reply = self.answer.ssd_at_once(stored, bytes, reply);
        self.reply.is_none()
    }

    fn claim(&mut self, visit: &Visit) -> Option<Claim> {
        self.answer.state.claim(self.pipeline.cache.clock.now(), visit)
    }

    fn answer(&mut self, visit: &Visit, claim: &Claim) {
        let (reply, Answer { cache, state, handle, source }) = (self.reply(), &mut self.answer);
        state.count_delivered(*handle, visit, claim);
        MutexGuard::unlocked(state, || from_frames((cache, source), &visit.bytes, claim, reply));
    }

    /// Sets it aside until it has its frames and its pages, or its time is up.
    fn wait(&mut self, read: Read, claim: Option<Claim>) {
        let (reply, pipeline, len) = (Box::new(self.reply()), self.pipeline, self.len);
        let (handle, state) = (self.answer.handle, &mut **self.answer.state);
        let (since, mut patience) = (pipeline.cache.clock.now(), pipeline.origin.timeout);
        if let Some(open) = state.handles.get_mut(&handle) {
            open.pace.waits();
            if open.pace.is_greedy() {
                state.dispatcher.greedy_reader_waits(since);
            }
            let is_one_page = len as usize <= rustix::param::page_size();
            if open.timed_out.take().is_some_and(|at| since.since(at) < SECOND_TRY) && is_one_page {
                patience = patience.min(SECOND_TRY);
            }
        }
        let first_look = if state.stopped { Duration::ZERO } else { patience };
        let id = state.waiting.parked.insert_with_key(|id| Parked {
            handle,
            len,
            read,
            source: Arc::clone(self.answer.source),
            _owner: pipeline.owner(),
            claim: Claim::default(),
            reply,
            timeout: pipeline.watch(id, first_look),
            missing: 0,
            since,
            patience,
        });
        state.wait(id, claim);
    }
}

impl Context for Pipeline {
    fn origin(&self) -> &Origin {
        &self.origin
    }

    fn ssd(&self) -> &Array {
        &self.cache.ssd
    }

    fn peers(&self) -> Option<&Peers> {
        self.cache.peers.as_deref()
    }

    fn ram(&self) -> &Arc<Arena> {
        &self.cache.arena
    }

    fn owner(&self) -> Option<Arc<dyn Owner>> {
        self.owner.get()?.upgrade()
    }

    fn is_origin_out(&self) -> bool {
        self.origin.health.is_away() || self.cache.lock().failures.outage.is_some()
    }

    fn landed(self: &Arc<Self>, ticket: Ticket, counts: bool, frames: &[Frame]) -> bool {
        let (now, mut state) = (self.cache.clock.now(), self.cache.lock());
        state.dispatcher.landed(now, ticket, counts);
        let is_needed = frames.iter().any(|&frame| state.waiting.is_waited_for(frame));
        self.settle(state);
        is_needed
    }

    /// Answers the read that waits for this frame, if it has all its pages now and no other has come.
    fn unconfirmed(&self, source: &Arc<Source>, frame: Frame) {
        let answer = source.first_byte.landed(frame, |landed| {
            let mut state = self.cache.lock();
            let (id, _) =
                state.waiting.on(frame).find(|(_, Parked { source: own, claim, .. })| {
                    Arc::ptr_eq(own, source)
                        && claim.pages.len() == landed.len()
                        && claim.pages.iter().all(|page| landed.contains(&page.0))
                })?;
            // The read stays parked, to be counted and offered to the SSD in the usual way.
            let parked = &mut state.waiting.parked[id];
            let reply = std::mem::replace(&mut parked.reply, Box::new(|_| {}));
            let (bytes, mut claim) = (parked.read.visit.bytes.clone(), Claim::default());
            claim.pages.clone_from(&parked.claim.pages);
            drop(state);
            let mut data = Ok(Vec::new());
            from_frames((&self.cache, source), &bytes, &claim, |it| data = it.map(<[_]>::concat));
            Some((reply, data))
        });
        match answer {
            Some((reply, Ok(data))) => reply(Ok(&[&data])),
            Some((reply, Err(error))) => reply(Err(error)),
            None => {}
        }
    }

    fn ended(self: &Arc<Self>, outcomes: impl IntoIterator<Item = (Request, Outcome)>) {
        let (mut state, now) = (self.cache.lock(), self.cache.clock.now());
        for (request, outcome) in outcomes {
            let Some((request, cause)) = state.ended(now, request, outcome) else { continue };
            self.timer.later(self, RETRY, move |this| {
                let mut state = this.cache.lock();
                match state.divert(this.cache.clock.now(), request) {
                    Some(request) => from_origin::retry(this, request, cause),
                    None => this.settle(state),
                }
            });
        }
        self.settle(state);
    }
}
