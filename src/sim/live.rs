//! The mount's read path, with fetches that end at once.

use std::ops::Range;
use std::time::Duration;

use twox_hash::XxHash3_64;

use super::disk::Disk;
use super::{Access, Outcome, SimError};
use crate::policy::ssd::{CacheKey, Name, Sponsor, Version};
use crate::policy::{
    Claim, Depth, Disks, Frame, Moment, Need, PageIndex, Provenance, RamSettings, Reader, Tiers,
    Title, TitleKey, Visit,
};
use crate::units::{Bytes, MIB};

const MOST_STREAMS: usize = 1 << 16;
/// Each new one looks through the others of its title.
const MOST_STREAMS_A_TITLE: u32 = 1 << 12;

pub(super) struct Live {
    tiers: Tiers<Disk>,
    /// A long row is played as reads of this size: a power of two, and at least a page.
    read_bytes: u64,
}

impl Live {
    pub fn new(mut settings: RamSettings, disks: Disks<Disk>) -> Self {
        let page_bytes = settings.geometry.page_bytes();
        // A real origin is slow, so a fast reader stays close behind what is in flight. With
        // fetches that take no time, it would seem to have a whole window ready when it quits.
        let in_flight = Depth::default().limit() as u64 * page_bytes;
        settings.read_ahead = settings.read_ahead.min(Bytes(in_flight));
        let read_pages = 1 << (settings.frames / 4).ilog2();
        let read_bytes = (read_pages * page_bytes).min(MIB).max(page_bytes);
        Self { tiers: Tiers::new(settings, disks), read_bytes }
    }

    pub fn play(&mut self, now: Duration, access: &Access) -> Result<(), SimError> {
        let (now, &Access { stream, file, folder, file_size, .. }) = (Moment(now), access);
        let size = Bytes(file_size);
        let cache_key = CacheKey {
            name: Name(file),
            folder: Name(folder),
            version: Version { inode: 0, stamp: 0, size },
        };
        let title = Title { key: TitleKey(u128::from(file) << 64 | u128::from(file_size)), size };
        let handle = [stream, file, file_size].map(u64::to_le_bytes);
        let reader = Reader(XxHash3_64::oneshot(handle.as_flattened()));
        self.tiers.ssd.iter().for_each(|disk| disk.advance(now));
        if access.bytes.is_empty() {
            self.tiers.close(now, reader, &cache_key);
            return Ok(());
        }
        self.tiers.open(&cache_key);
        let mut rest = access.bytes.clone();
        while !rest.is_empty() {
            let end = ((rest.start | (self.read_bytes - 1)) + 1).min(rest.end);
            self.read(
                now,
                reader,
                (title, &cache_key),
                std::mem::replace(&mut rest.start, end)..end,
            );
        }
        let crowd = match self.tiers.ram.streams() {
            streams if streams > MOST_STREAMS => format!("{MOST_STREAMS} streams have read"),
            streams
                if streams > MOST_STREAMS_A_TITLE as usize
                    && self.tiers.ram.report(title.key).streams > MOST_STREAMS_A_TITLE =>
            {
                format!("{MOST_STREAMS_A_TITLE} streams have read one file")
            }
            _ => return Ok(()),
        };
        Err(SimError(format!(
            "more than {crowd} within a minute; check that times are in seconds, or end each \
             stream with a row of length 0"
        )))
    }

    fn read(&mut self, now: Moment, reader: Reader, names: (Title, &CacheKey), bytes: Range<u64>) {
        let (title, cache_key) = names;
        let (visit, stored_in, offer) = self.tiers.observe(now, reader, names, bytes);
        // The mount serves such a read without a frame whenever the kernel has its bytes.
        let claim = if stored_in.is_some() && !self.tiers.ram.has_frames_for(&visit) {
            self.tiers.traffic.count(&visit.bytes, [0, visit.bytes.end - visit.bytes.start, 0]);
            None
        } else {
            Some(self.deliver(now, cache_key, &visit))
        };
        if let Some(mut offer) = offer {
            while let Some((frame, page)) = self.tiers.next_offer(title, &mut offer) {
                if let Some(disk) = self.tiers.ssd.home(cache_key, &page) {
                    disk.offer(cache_key, page, Sponsor::Stream(visit.stream));
                }
                self.tiers.ram.unpin(frame);
            }
        }
        claim.iter().for_each(|claim| self.tiers.release(claim));
        // Every window is filled before the next read, so only this stream wants any.
        while let Some(load) = self.tiers.next_read_ahead(now, |_| Some(cache_key)) {
            debug_assert_eq!(load.reader, reader);
            self.fetch(cache_key, load.frame, load.index);
        }
    }

    fn deliver(&mut self, now: Moment, cache_key: &CacheKey, visit: &Visit) -> Claim {
        let claim = self.tiers.ram.claim(now, visit).expect("no other read holds a frame");
        for &(frame, need) in &claim.pages {
            if need == Need::Fetch {
                self.fetch(cache_key, frame, self.tiers.ram.page_in(frame));
            }
        }
        self.tiers.count_delivered(visit, &claim);
        claim
    }

    fn fetch(&mut self, cache_key: &CacheKey, frame: Frame, index: PageIndex) {
        if self.tiers.stored_in(cache_key, index).is_some() {
            self.tiers.ram.mark(frame, Provenance::Ssd);
        } else {
            let page = self.tiers.page(cache_key, index);
            self.tiers.traffic.origin_bytes += page.end - page.start;
        }
        self.tiers.ram.loaded(frame, true);
    }

    pub fn start_counting(&mut self) {
        self.tiers.traffic = Default::default();
        self.tiers.ssd.iter().for_each(Disk::start_counting);
    }

    pub fn finish(self) -> Outcome {
        let traffic = self.tiers.traffic;
        let mut outcome = Outcome {
            requested_bytes: traffic.requested_bytes,
            ram_hit_bytes: traffic.ram_hit_bytes,
            ssd_hit_bytes: traffic.ssd_hit_bytes,
            origin_bytes: traffic.origin_bytes,
            ..Outcome::default()
        };
        self.tiers.ssd.iter().for_each(|disk| disk.finish(&mut outcome));
        outcome
    }
}
