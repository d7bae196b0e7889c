//! The handles that read: which source each has, and what its reads say of it.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::cache::Cache;
use super::handle::OpenHandle;
use super::peers::Known;
use super::source::{Handle, Source, Standing};
use super::state::State;
use crate::catalog::{Hint, Hints, Inode};
use crate::error::Error;
use crate::origin::Caller;
use crate::policy::anticipate::WakeZone;
use crate::policy::change::Phase;
use crate::policy::predict::Playback;
use crate::policy::scan::Ends;
use crate::policy::{Moment, Reader, Visit};
use crate::recorder::Recorder;
use crate::threads::Signal;

const MOST_PLAYED: usize = 16;

/// What a viewer of this source will need soon.
pub(crate) enum Anticipation {
    /// The origin, from this offset on.
    Origin(Arc<Source>, u64),
    NextEpisode(Arc<Source>),
    /// The rest of it, and what follows.
    Viewing(Arc<Source>, Playback),
}

/// A handle that has read something, or whose file the kernel reads by itself.
pub(crate) struct Reading {
    pub handle: Handle,
    pub source: Arc<Source>,
    pub offset: u64,
    pub bytes_a_second: u64,
    /// Where most of its bytes come from. `None` if they do not pass through the engine.
    pub tier: Option<&'static str>,
    pub opener: Option<Caller>,
}

pub(crate) struct Readers {
    pub recorder: Option<Recorder>,
    /// It is emitted under the pipeline's lock.
    pub anticipated: Signal<Anticipation>,
    /// These ends of a file were all that a handle read, and the origin had to open it. It is emitted under
    /// the lock of `fs`.
    pub probed: Signal<(PathBuf, Ends)>,
    cache: Arc<Cache>,
    hints: Hints,
    next_handle: AtomicU64,
}

impl Readers {
    pub fn new(cache: Arc<Cache>, recorder: Option<Recorder>, hints: Hints) -> Self {
        Self {
            recorder,
            anticipated: Signal::default(),
            probed: Signal::default(),
            cache,
            hints,
            next_handle: AtomicU64::new(1),
        }
    }

    /// A number that no other handle has had, of a file or of a folder.
    pub fn new_handle(&self) -> Handle {
        Handle(self.next_handle.fetch_add(1, Ordering::Relaxed))
    }

    pub fn open(&self, source: Arc<Source>, drops_cache_above: bool) -> Handle {
        let (ssd, key) = (&self.cache.ssd, &source.cache_key);
        let zone =
            WakeZone::new(source.title.size.0, ssd.stored_head(key), ssd.pin_of(key).is_some());
        let handle = self.new_handle();
        self.cache.lock().handles.insert(handle, OpenHandle::new(source, zone, drops_cache_above));
        handle
    }

    pub fn close(&self, handle: Handle) -> Option<Arc<Source>> {
        let mut state = self.cache.lock();
        self.end_stream(&mut state, handle);
        let OpenHandle { source, meter, ends, .. } = state.handles.remove(&handle)?;
        if meter.is_more_than_a_probe(source.title.size.0)
            && source.standing.load() == Standing::Confirmed
        {
            state.played.retain(|(path, _)| *path != source.location.path);
            state.played.push_front((source.location.path.clone(), (source.tag, source.cache_key)));
            state.played.truncate(MOST_PLAYED);
            self.cache.peers.iter().for_each(|it| it.node.hurry());
        }
        drop(state);
        self.record(handle, &source, 0..0);
        if ends.is_probe(source.title.size.0) && matches!(source.file(), Ok(Some(_))) {
            self.probed.emit(&(source.location.path.clone(), ends));
        }
        Some(source)
    }

    pub fn introduce(&self, handle: Handle, opener: Caller) {
        let opener = opener.process();
        self.cache.lock().handles.entry(handle).and_modify(|open| open.opener = Some(opener));
    }

    pub fn source(&self, handle: Handle) -> Option<Arc<Source>> {
        self.cache.lock().source(handle).cloned()
    }

    /// The handles on any version of a file.
    pub fn on(&self, inode: Inode) -> Vec<(Handle, Arc<Source>)> {
        let state = self.cache.lock();
        let handles = state.handles.iter().filter(|(_, it)| it.source.inode == inode);
        handles.map(|(&handle, open)| (handle, Arc::clone(&open.source))).collect()
    }

    pub fn of(&self, source: &Arc<Source>) -> impl Iterator<Item = Handle> {
        let handles = self.on(source.inode).into_iter();
        handles.filter(|(_, it)| Arc::ptr_eq(it, source)).map(|(handle, _)| handle)
    }

    /// The handle's next read, if there is one, starts afresh.
    pub fn restart(&self, handle: Handle) {
        self.end_stream(&mut self.cache.lock(), handle);
    }

    fn end_stream(&self, state: &mut State, handle: Handle) {
        if let Some(open) = state.handles.get(&handle) {
            state.tiers.close(self.cache.clock.now(), Reader(handle.0), &open.source.cache_key);
        }
    }

    /// Gives a handle a `new` source, if it still has the `old`.
    pub fn swap(&self, handle: Handle, old: &Arc<Source>, new: &Arc<Source>) -> bool {
        let mut state = self.cache.lock();
        let is_there = state.reads(handle, old);
        if is_there {
            self.end_stream(&mut state, handle);
            state.handles.entry(handle).and_modify(|open| open.source = Arc::clone(new));
        }
        is_there
    }

    /// Whether the handle has moved on to a later version. Call it with no lock held.
    pub fn has_moved_on(&self, handle: Handle, source: &Arc<Source>) -> bool {
        source.phase() == Phase::Superseded && {
            drop(source.checks.moving.lock());
            !self.cache.lock().reads(handle, source)
        }
    }

    /// Whether a read of any of these bytes waits for a fetch.
    pub fn waits_for(&self, inode: Inode, bytes: &Range<u64>) -> bool {
        self.cache.lock().waiting.parked.values().any(|parked| {
            let own = &parked.read.visit.bytes;
            parked.source.inode == inode && own.start < bytes.end && bytes.start < own.end
        })
    }

    /// Counts a read that has gone past the cache.
    pub fn count_uncached(&self, handle: Handle, bytes: &Range<u64>) {
        let mut state = self.cache.lock();
        state.handles.entry(handle).and_modify(|open| open.meter.tick(self.cache.clock.now()));
        state.count(handle, bytes, [0; 3]);
        state.tiers.traffic.origin_bytes += bytes.end - bytes.start;
    }

    pub fn count_failure(&self, source: &Source, error: Error) {
        self.cache.lock().failures.count(source, error);
    }

    pub fn reading(&self) -> Vec<Reading> {
        let (state, now) = (self.cache.lock(), self.cache.clock.now());
        let handles = state.handles.iter();
        let reading =
            handles.filter(|(_, it)| it.meter.source().is_some() || it.source.above.is_lent.load());
        Vec::from_iter(reading.map(|(&handle, OpenHandle { source, meter, opener, .. })| Reading {
            handle,
            source: Arc::clone(source),
            offset: meter.offset,
            bytes_a_second: meter.rate(now),
            tier: meter.source(),
            opener: opener.clone(),
        }))
    }

    /// The titles that were last played and closed, newest first.
    pub fn played(&self) -> Vec<(PathBuf, Known)> {
        self.cache.lock().played.iter().cloned().collect()
    }

    /// Adds a read to the trace, or with no bytes a close.
    pub(super) fn record(&self, handle: Handle, source: &Source, bytes: Range<u64>) {
        if let Some(recorder) = &self.recorder {
            recorder.note(handle.0, &source.location.path, source.title.size, bytes);
        }
    }

    /// Takes in what the policies have made of a read.
    pub(super) fn observed(
        &self,
        state: &mut State,
        now: Moment,
        handle: Handle,
        visit: &mut Visit,
    ) {
        let Some(open) = state.handles.get_mut(&handle) else { return };
        open.seen(visit.sequential);
        open.meter.tick(now);
        let idle = open.pace.read(now, visit.bytes.end - visit.bytes.start);
        let (source, idle) = (&open.source, idle.map(|it| it.as_secs_f64()));
        if !self.cache.ssd.is_empty() {
            let playback =
                state.playbacks.read(now.seconds(), &source.cache_key, &visit.bytes, idle);
            if open.trickle.read(now, visit.sequential) || playback.is_some() {
                source.playing_at.store(visit.bytes.end);
                source.last_played.store(now);
            }
            playback.inspect(|&it| {
                self.anticipated.emit(&Anticipation::Viewing(Arc::clone(source), it))
            });
        }
        open.ends.read(&visit.bytes, source.title.size.0);
        state.tiers.ram.plan_buffer(visit, state.dispatcher.window(source.address().device));
        if let Some(trail) = visit.trail.take() {
            (self.hints)(Hint::DropBehind(source.inode, trail));
        }
        if std::mem::take(&mut open.drops_cache_above) {
            source.above.is_owned.store(true);
        }
        if let Some(offset) = open.wake_zone.read(visit.bytes.start, state.dispatcher.idle(now)) {
            self.anticipated.emit(&Anticipation::Origin(Arc::clone(source), offset));
        }
        if visit.sequential {
            let mut played = source.played.load();
            if played.add(&visit.bytes, source.title.size.0) {
                self.anticipated.emit(&Anticipation::NextEpisode(Arc::clone(source)));
            }
            source.played.store(played);
        }
    }
}
