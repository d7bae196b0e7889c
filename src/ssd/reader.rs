//! Reading from the SSD. Every byte is checked in the buffer that it is served from, and
//! any fault is a miss.

use std::cell::RefCell;
use std::io;
use std::ops::{DerefMut, Range};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Duration;

use super::region::Region;
use super::sums::{SECTOR, SegmentKey, Sums};
use super::{Fault, Tier};
use crate::policy::ssd::{CacheKey, FileNumber};
use crate::threads::TakeOnce;

/// A read that takes longer is given to the origin.
const PATIENCE: Duration = Duration::from_millis(500);

impl Tier {
    /// Serves `bytes` on this thread if that needs no wait, which is when the kernel has
    /// them in memory. Otherwise `reply` is not called.
    pub fn read_at_once(
        &self,
        cache_key: &CacheKey,
        file: FileNumber,
        bytes: &Range<u64>,
        reply: impl FnOnce(&[u8]),
    ) {
        thread_local! {
            static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
        }
        let whole = bytes.start / SECTOR * SECTOR
            ..bytes.end.next_multiple_of(SECTOR).min(cache_key.version.size.0);
        // Taken, not borrowed, because `reply` may read again.
        let mut buffer = BUFFER.take();
        buffer.resize(buffer.len().max((whole.end - whole.start + SECTOR) as usize), 0);
        let aligned = buffer.as_ptr().addr().wrapping_neg() % SECTOR as usize;
        let at = |offset: u64| aligned + (offset - whole.start) as usize;
        let is_read = self.layout.split(&whole).all(|(id, part)| {
            let region = self.regions.lock().get(&(file, id)).cloned();
            let (Some(region), Some(sums)) = (region, self.sums.lock().get((file, id))) else {
                return false;
            };
            let into = &mut buffer[at(part.start)..at(part.end)];
            region.read_if_cached(part.start, into)
                && sums.verify(self.layout, cache_key, part.start, into)
        });
        if is_read {
            reply(&buffer[at(bytes.start)..at(bytes.end)]);
            self.count_read(cache_key, bytes);
        }
        BUFFER.set(buffer);
    }

    /// Fills `page` on a worker, and gives it to `done` if it holds the title's bytes.
    /// A slow disk gets no hold on the page: it is touched only once the bytes are in memory.
    pub fn read_page<P: DerefMut<Target = [u8]> + Send + 'static>(
        self: &Arc<Self>,
        cache_key: CacheKey,
        file: FileNumber,
        bytes: Range<u64>,
        page: P,
        done: impl FnOnce(Option<P>) + Send + 'static,
    ) {
        let (key, len) =
            ((file, self.layout.segment_at(bytes.start)), (bytes.end - bytes.start) as usize);
        let prepare = move |tier: &Self| {
            if tier.health.is_retired() {
                return None;
            }
            let opened = tier
                .region(&cache_key, key)
                .and_then(|region| Ok((region, tier.sums_of(&cache_key, key)?)));
            let fetched =
                opened.map(|(region, sums)| region.fetch(bytes.start, len).zip(Some(sums)));
            let fault = match &fetched {
                Ok(Some(_)) => return fetched.ok().flatten(),
                Ok(None) => Fault::Unreadable,
                Err(error) if error.kind() == io::ErrorKind::NotFound => Fault::File,
                Err(error) => Fault::Disk(error),
            };
            tier.fault(&cache_key, key, fault);
            None
        };
        self.patiently(prepare, move |tier, opened| {
            let mut page = page;
            let is_read = opened.flatten().is_some_and(|(fetched, sums)| {
                let is_copied = fetched.copy(&mut page[..len]);
                let is_intact =
                    is_copied && sums.verify(tier.layout, &cache_key, bytes.start, &page[..len]);
                if !is_intact {
                    tier.fault(
                        &cache_key,
                        key,
                        if is_copied { Fault::Bytes } else { Fault::Unreadable },
                    );
                }
                is_intact
            });
            done(is_read.then_some(page));
        });
    }

    /// Runs `work` on a worker. `done` gets its result, or `None` once it has taken too long.
    pub(super) fn patiently<T: 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
        done: impl FnOnce(&Arc<Self>, Option<T>) + Send + 'static,
    ) {
        let ((done, late), tier) = (TakeOnce::pair(done), Arc::clone(self));
        let alarm = self.timer.after(PATIENCE, move || {
            if let Some(done) = late.take() {
                tier.health.read_stalled();
                done(&tier, None);
            }
        });
        let tier = Arc::clone(self);
        self.readers.run(move || {
            let result = (!done.is_taken()).then(|| work(&tier));
            tier.timer.cancel(alarm);
            match done.take() {
                Some(done) => done(&tier, result),
                None => tier.health.stall_ended(),
            }
        });
    }

    fn region(&self, cache_key: &CacheKey, key: SegmentKey) -> io::Result<Arc<Region>> {
        if let Some(region) = self.regions.lock().get(&key) {
            return Ok(Arc::clone(region));
        }
        let file = self.directory.open_title(key.0)?;
        let region =
            Arc::new(Region::open(file, &self.layout.span(key.1, cache_key.version.size))?);
        let displaced = self.regions.lock().push(key, Arc::clone(&region));
        drop(displaced);
        // It may have been removed since the open, and then FUSE may not say even that much.
        if self.health.is_retired() || !region.file.metadata().is_ok_and(|file| file.nlink() > 0) {
            self.unmap(|other| other == key);
        }
        Ok(region)
    }

    /// May wait for the index.
    pub(super) fn sums_of(&self, cache_key: &CacheKey, key: SegmentKey) -> io::Result<Sums> {
        if let Some(sums) = self.sums.lock().get(key) {
            return Ok(sums);
        }
        let encoded = match self.index.lock().sums(key) {
            // Without its sums the segment fails its check, and is dropped.
            Err(error) if super::index::is_damage(&error) => Vec::new(),
            encoded => encoded.map_err(io::Error::other)?,
        };
        let span = self.layout.span(key.1, cache_key.version.size);
        Ok(self.sums.lock().loaded(key, Sums::decode(span.end - span.start, &encoded)))
    }
}
