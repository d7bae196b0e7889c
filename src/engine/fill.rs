//! Stores parts of a file on the SSD on purpose. It blocks, and goes to peers and the origin
//! directly, so it neither disturbs the RAM tier nor counts as a viewer. It yields to all who read.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use crossbeam::channel::bounded;

use super::Shared;
use super::cache::Cache;
use super::compare::Comparison;
use super::dispatch::LONG;
use super::query::Trust;
use super::targets::Target;
use super::upkeep::Cause;
use crate::buffer::Arena;
use crate::catalog::tag_of;
use crate::error::Error;
use crate::fs::{has_blanks, may_be_arriving};
use crate::origin::{Fetch, Location, MOST_IN_FLIGHT, OriginFile};
use crate::policy::ssd::{Refusal, Sponsor};
use crate::policy::{Depth, Frame};
use crate::ssd::Tier;
use crate::units::MIB;

/// The most that is in flight: enough for 100 MB/s over a round trip of 40 ms.
const WINDOW_BYTES: u64 = 4 * MIB;
const MOST_FETCHES: u64 = 32;
/// While readers use the origin, a page waits this long for them to pause.
const DEFERENCE: Duration = Duration::from_millis(250);

/// Is told of each page, and may stop the fill.
type Reporter<'a> = &'a mut dyn FnMut(Result<u64, Refusal>) -> Result<(), Cause>;

impl Shared {
    /// Fetches and stores the pages that the SSD lacks. Returns how many bytes it has left out, because
    /// they are blank and the file may still be arriving.
    pub(super) fn fill(
        self: &Arc<Self>,
        tier: &Tier,
        target: &Target,
        stored: Reporter,
    ) -> Result<u64, Cause> {
        let filled = self.try_to_fill(tier, target, stored);
        if let Err(Cause::Origin(_, Error::Stale)) = filled {
            self.purge(&target.cache_key);
            let folder =
                self.find(target.location.path.parent().unwrap_or(Path::new("")), Trust::Cache);
            folder
                .iter()
                .for_each(|folder| self.with_names(|names| self.changed(names, folder.inode)));
        }
        filled
    }

    /// Waits a while for readers to pause. Returns whether they have not.
    fn defer(&self, is_busy: impl Fn(&Cache) -> bool) -> bool {
        let started = Instant::now();
        while is_busy(&self.cache.lock()) {
            if started.elapsed() >= DEFERENCE {
                return true;
            }
            std::thread::sleep(DEFERENCE / 50);
        }
        false
    }

    /// How many pages may be in flight at the origin. It waits if that is to be one.
    fn allowance(&self, depth: &Depth) -> usize {
        let is_busy = self.defer(|cache| cache.flights.len() > cache.stuck(self.now()).count());
        let last = self.cache.lock().last_success;
        let was_busy = last > Default::default() && self.now().since(last) < LONG;
        if is_busy || was_busy { 1 } else { depth.limit() }
    }

    /// Whether the file has been written through the mount since then. Its stamp may not show it.
    fn is_written_since(&self, file: &Location, since: Instant) -> bool {
        let names = self.names.lock();
        names.is_written(&file.path, &file.attributes)
            || names.catalog.nodes.changes.covers_alone(file.attributes.id, since)
    }

    /// The page from another disk or from a peer, once readers have had their turn.
    fn copy_of(
        &self,
        Target { cache_key, location, .. }: &Target,
        page: &Range<u64>,
    ) -> Option<Vec<u8>> {
        let tag = tag_of(&location.path, &location.attributes);
        let sharing = self.sharing.as_ref().filter(|it| it.has_holder(tag, page));
        if sharing.is_some() || self.ssd.find(cache_key, page).is_some() {
            self.defer(|cache| cache.ssd_in_flight + cache.peer_in_flight > 0);
        }
        self.ssd.read_page(cache_key, page).map(|(_, data)| data).or_else(|| {
            let (answer, answered) = bounded(1);
            sharing?.node.fetch((tag, page.clone()), false, move |data| _ = answer.send(data));
            let data = answered.recv().ok()??;
            self.cache.lock().tiers.traffic.peer_bytes += data.len() as u64;
            Some(data)
        })
    }

    fn try_to_fill(
        self: &Arc<Self>,
        tier: &Tier,
        target: &Target,
        stored: Reporter,
    ) -> Result<u64, Cause> {
        let (Target { location, cache_key, .. }, started) = (target, Instant::now());
        let (failed, stamp) =
            (|error| Cause::Origin(location.path.clone(), error), location.attributes.stamp());
        let (whole, ranges) = (0..location.attributes.size, target.ranges());
        let pages = || {
            let pages =
                ranges.iter().filter(|it| !it.is_empty()).flat_map(|it| self.geometry.pages(it));
            pages.map(|page| self.geometry.clip(page, &whole))
        };
        if tier.decide(|policy, _| policy.needs(cache_key, &ranges).missing) == 0 {
            return Ok(0);
        }
        if Arc::strong_count(&self.fills_in_flight) > MOST_IN_FLIGHT {
            return Err(failed(Error::TimedOut));
        }
        let at = location.clone();
        let open = move |shared: &Self| {
            let found = shared.tree.locate(&at)?;
            (found.attributes()?.stamp() == stamp)
                .then(|| OriginFile::open(&found))
                .ok_or(Error::Stale)?
        };
        let mut file = Arc::new(self.call(open).map_err(failed)?);
        if Comparison::is_needed(self, &location.path, &location.attributes) {
            let (shared, at, file) = (Arc::clone(self), location.clone(), Arc::clone(&file));
            self.call(move |_| Comparison::new(&shared, &at).sample(&file)).map_err(failed)?;
            if self.with_names(|names| self.cache_key(names, &location.path, &location.attributes))
                != *cache_key
            {
                return Err(failed(Error::Stale));
            }
        }
        let folder = self.find(location.path.parent().unwrap_or(Path::new("")), Trust::Cache);
        let is_arriving = folder.is_ok_and(|it| {
            may_be_arriving(&location.attributes, &it.attributes, SystemTime::now())
        });
        let mut left_out = 0;
        // This evicts any other version, so it waits for the origin's word.
        self.ssd.tell(|policy, _| policy.opened(cache_key));
        let lacks = |page: &Range<u64>| tier.decide(|policy, _| policy.lacks(cache_key, page));
        let mut store = |offset: u64, data: &[u8]| {
            let offered = tier.offer(cache_key, offset, data, Sponsor::Warm);
            if self.is_written_since(location, started) {
                return Err(failed(Error::Stale));
            }
            stored(offered.map(|()| data.len() as u64))
        };
        for page in pages().filter(lacks) {
            self.copy_of(target, &page).map_or(Ok(()), |data| store(page.start, &data))?;
        }
        let mut missing = pages().filter(lacks).peekable();
        let page_bytes = self.geometry.page_bytes();
        let frames = (WINDOW_BYTES.min(whole.end) / page_bytes).clamp(1, MOST_FETCHES) as u32;
        let arena = Arena::new(frames, page_bytes as usize)
            .map_err(|_| failed(Error::Origin(libc::ENOMEM)))?;
        let start = |file: &Arc<OriginFile>, frame, page: Range<u64>, behind: usize| {
            let ((answer, answered), at) = (bounded(1), Instant::now());
            let counted = Arc::clone(&self.fills_in_flight);
            let done = move |result| {
                drop(counted);
                let _ = answer.send((result, at));
            };
            let len = (page.end - page.start) as usize;
            self.fetcher.submit(Fetch::new(
                Arc::clone(file),
                page.start,
                len,
                arena.fill(frame),
                done,
            ));
            (frame, page, behind, file.is_direct(), answered)
        };

        let (mut free, mut window, mut depth) =
            (Vec::from_iter((0..frames).map(Frame)), VecDeque::new(), Depth::default());
        loop {
            let allowed = if missing.peek().is_some() { self.allowance(&depth) } else { 0 };
            while window.len() < allowed.min(frames as usize)
                && let Some((page, frame)) =
                    missing.next().and_then(|page| Some((page, free.pop()?)))
            {
                window.push_back(start(&file, frame, page, window.len()));
            }
            let Some((frame, page, behind, was_direct, answered)) = window.pop_front() else {
                return Ok(left_out);
            };
            let len = (page.end - page.start) as usize;
            let (fetched, since) = answered
                .recv_timeout(self.config.origin_timeout)
                .map_err(|_| failed(Error::TimedOut))?;
            match fetched {
                Err(Error::Origin(libc::EINVAL)) if was_direct => {
                    file = Arc::new(
                        self.call(move |_| OriginFile::open_buffered(file.held()))
                            .map_err(failed)?,
                    );
                    window.push_front(start(&file, frame, page, behind));
                    continue;
                }
                Err(error) => return Err(failed(error)),
                Ok(fetched) if fetched.stamp != Some(stamp) => return Err(failed(Error::Stale)),
                Ok(fetched) if fetched.len != len => return Err(failed(Error::Truncated)),
                Ok(fetched) => depth.record(behind, fetched.read_at - since),
            }
            self.cache.lock().tiers.traffic.origin_bytes += len as u64;
            match &arena.read(frame)[..len] {
                data if is_arriving && has_blanks(data) => left_out += len as u64,
                data => store(page.start, data)?,
            }
            free.push(frame);
        }
    }
}
