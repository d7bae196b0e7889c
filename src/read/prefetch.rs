//! The pipeline for those who block: a preload, a peer, a comparison. Their requests go into frames of
//! their own, so they neither disturb the RAM tier nor count as viewers. What is fetched ahead of a scan
//! goes into the RAM tier, and counts as no viewer either.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, RecvTimeoutError, bounded};

use super::context::Context;
use super::pipeline::Pipeline;
use super::request::{Destination, Loaded, Request, Subject, Task};
use super::source::Source;
use crate::buffer::Arena;
use crate::catalog::title_of;
use crate::error::{Error, Result};
use crate::policy::dispatch::{DEFERENCE, LONG, PreloadId, Priority};
use crate::policy::ssd::CacheKey;
use crate::policy::{Frame, Route};
use crate::ssd::SECTOR;
use crate::units::MIB;

/// The most that a prefetch has asked for and not taken: enough for 100 MB/s over a round trip of 40 ms.
const WINDOW_BYTES: u64 = 4 * MIB;
const MOST_FRAMES: u64 = 32;
/// What peers that do not answer may cost a page, before the origin's time begins.
const PEERS_WAIT: Duration = Duration::from_secs(5);

type Arrival = Receiver<Result<Loaded>>;

fn submit(
    pipeline: &Arc<Pipeline>,
    (subject, priority): (Subject, Priority),
    bytes: Range<u64>,
    (arena, frame): (&Arc<Arena>, Frame),
) -> Option<Arrival> {
    let (done, arrival) = bounded(1);
    let task = Task { subject, destination: Destination::Caller(Arc::clone(arena), done) };
    let mut state = pipeline.cache.lock();
    let route = state.route(&task, &bytes);
    (task.source().is_some() || matches!(route, Route::Ssd(_))).then_some(())?;
    let address = task.address();
    state.dispatcher.submit(Request { bytes, frame, priority, route, address, task });
    pipeline.settle(state);
    Some(arrival)
}

/// Pages of one file, fetched ahead of whoever takes them and behind all who read.
pub(crate) struct Prefetch<'a, P> {
    pipeline: &'a Arc<Pipeline>,
    id: PreloadId,
    source: Arc<Source>,
    pages: P,
    arena: Arc<Arena>,
    free: Vec<Frame>,
    window: VecDeque<(Range<u64>, Frame, Arrival)>,
}

impl<'a, P: Iterator<Item = Range<u64>>> Prefetch<'a, P> {
    /// The pages are in order.
    pub fn new(pipeline: &'a Arc<Pipeline>, source: Source, pages: P) -> Result<Self> {
        let page_bytes = pipeline.cache.geometry.page_bytes();
        let frames =
            (WINDOW_BYTES.min(source.title.size.0) / page_bytes).clamp(1, MOST_FRAMES) as u32;
        let arena =
            Arena::new(frames, page_bytes as usize).map_err(|_| Error::Origin(libc::ENOMEM))?;
        let id = pipeline.cache.lock().dispatcher.begin_preload().ok_or(Error::TimedOut)?;
        let (free, window) = ((0..frames).map(Frame).collect(), VecDeque::new());
        Ok(Self { pipeline, id, source: Arc::new(source), pages, arena, free, window })
    }

    /// Waits for the next page, and gives `take` its offset and its bytes, and whether some of those may
    /// only stand in for bytes to come. Returns `None` after the last.
    pub fn next<T>(&mut self, take: impl FnOnce(u64, &[u8], bool) -> T) -> Result<Option<T>> {
        while let Some(&frame) = self.free.last()
            && let Some(page) = self.pages.next()
        {
            self.free.pop();
            let what = (Subject::Open(Arc::clone(&self.source)), Priority::Preload(self.id));
            let arrival = submit(self.pipeline, what, page.clone(), (&self.arena, frame));
            self.window.push_back((page, frame, arrival.expect("the origin has every page")));
        }
        let Some((page, frame, arrival)) = self.window.pop_front() else { return Ok(None) };
        let detour = if self.pipeline.peers().is_some() { PEERS_WAIT } else { DEFERENCE + LONG };
        let (started, limit) =
            (Instant::now(), self.pipeline.origin().timeout.saturating_add(detour));
        let loaded = loop {
            match arrival.recv_timeout(DEFERENCE / 5) {
                Ok(loaded) => break loaded?,
                // Time alone can give it its turn.
                Err(RecvTimeoutError::Timeout) if started.elapsed() < limit => {
                    self.pipeline.settle(self.pipeline.cache.lock())
                }
                Err(_) => return Err(Error::TimedOut),
            }
        };
        self.free.push(frame);
        let data = &self.arena.read(frame)[..(page.end - page.start) as usize];
        Ok(Some(take(page.start, data, loaded.has_blanks)))
    }
}

impl<P> Drop for Prefetch<'_, P> {
    fn drop(&mut self) {
        self.pipeline.cache.lock().dispatcher.end_preload(self.id);
    }
}

/// Has the origin's pages with these bytes brought into RAM, as far as that has room. It does not wait.
pub(crate) fn fetch_to_ram(pipeline: &Arc<Pipeline>, source: &Arc<Source>, parts: &[Range<u64>]) {
    let (mut state, cache) = (pipeline.cache.lock(), &pipeline.cache);
    let pages = parts.iter().filter(|it| !it.is_empty()).flat_map(|it| cache.geometry.pages(it));
    let mut requests = Vec::from_iter(pages.filter_map(|index| {
        let (task, bytes) =
            (Task::for_ram(Arc::clone(source)), state.tiers.page(&source.cache_key, index));
        let (route, address) = (state.route(&task, &bytes), source.address());
        (route == Route::Origin && source.is_shareable()).then_some(())?;
        let frame = state.tiers.ram.take_for_nobody(cache.clock.now(), source.title, index)?;
        Some(Request { bytes, frame, priority: Priority::Buffer, route, address, task })
    }));
    // The last one's landing has them all confirmed.
    requests.last_mut().into_iter().for_each(|last| last.priority = Priority::ReadAhead);
    requests.into_iter().for_each(|request| state.dispatcher.submit(request));
    pipeline.settle(state);
}

/// These bytes of a title, if RAM and the SSD have them all. It waits for the SSD, but not for long.
pub(crate) fn read_cached(
    pipeline: &Arc<Pipeline>,
    cache_key: &CacheKey,
    bytes: &Range<u64>,
) -> Option<Vec<u8>> {
    let cache = &pipeline.cache;
    let (geometry, mut data) =
        (cache.geometry, Vec::with_capacity((bytes.end - bytes.start) as usize));
    for index in geometry.pages(bytes) {
        let part = geometry.clip(index, bytes);
        let pinned = cache.lock().tiers.ram.pin(title_of(cache_key).key, index);
        if let Some(frame) = pinned {
            data.extend(&cache.arena.read(frame)[geometry.within_page(&part)]);
            let mut state = cache.lock();
            state.tiers.ram.unpin(frame);
            // A read may have been waiting for that frame.
            pipeline.settle(state);
            continue;
        }
        let arena = cache
            .spare_frames
            .pop()
            .or_else(|| Arena::new(1, geometry.page_bytes() as usize).ok())?;
        let start = part.start / SECTOR * SECTOR;
        let sectors = start..part.end.next_multiple_of(SECTOR).min(cache_key.version.size.0);
        let what = (Subject::Stored(*cache_key), Priority::Cached);
        submit(pipeline, what, sectors, (&arena, Frame(0)))?.recv().ok()?.ok()?;
        data.extend(
            &arena.read(Frame(0))[(part.start - start) as usize..(part.end - start) as usize],
        );
        let _ = cache.spare_frames.push(arena);
    }
    Some(data)
}
