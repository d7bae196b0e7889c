//! The two tiers' policies, joined. [`sequence`](super::sequence) says in which order a read meets them.

use std::ops::Range;

use super::disks::{Disks, SsdAccess, Stored};
use super::frames::Provenance;
use super::ids::{Frame, Geometry, Moment, PageIndex, Reader, Title};
use super::ram::{Claim, Load, Ram, RamSettings, Visit};
use super::ssd::CacheKey;

/// The parts of a read that RAM held, that an SSD held, and that a peer held.
pub(crate) type Hits = [u64; 3];

/// Where a page that RAM lacks is fetched from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Route {
    Ssd(Stored),
    Peer,
    Origin,
}

/// Bytes, by where they came from.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub requested_bytes: u64,
    pub ram_hit_bytes: u64,
    pub ssd_hit_bytes: u64,
    pub peer_hit_bytes: u64,
    pub peer_bytes: u64,
    pub origin_bytes: u64,
}

impl Traffic {
    pub fn count(&mut self, bytes: &Range<u64>, [ram, ssd, peer]: Hits) {
        self.requested_bytes += bytes.end - bytes.start;
        self.ram_hit_bytes += ram;
        self.ssd_hit_bytes += ssd;
        self.peer_hit_bytes += peer;
    }

    pub fn count_fetched(&mut self, route: Route, bytes: u64) {
        match route {
            Route::Ssd(_) => {}
            Route::Peer => self.peer_bytes += bytes,
            Route::Origin => self.origin_bytes += bytes,
        }
    }
}

pub(crate) struct Tiers<S> {
    pub ram: Ram,
    pub ssd: Disks<S>,
    pub geometry: Geometry,
    pub traffic: Traffic,
}

impl<S: SsdAccess> Tiers<S> {
    pub fn new(settings: RamSettings, ssd: Disks<S>) -> Self {
        let (geometry, traffic) = (settings.geometry, Traffic::default());
        Self { ram: Ram::new(settings), ssd, geometry, traffic }
    }

    pub fn open(&mut self, cache_key: &CacheKey) {
        self.ssd.tell(|policy, _| policy.opened(cache_key));
    }

    pub fn close(&mut self, now: Moment, reader: Reader, cache_key: &CacheKey) {
        if let Some(stream) = self.ram.close(now, reader) {
            self.ssd.tell(|policy, _| policy.closed(cache_key.name, stream));
        }
    }

    /// Returns the read, where on the SSD all of it is, and which bytes to offer it.
    pub fn observe(
        &mut self,
        now: Moment,
        reader: Reader,
        (title, cache_key): (Title, &CacheKey),
        bytes: Range<u64>,
    ) -> (Visit, Option<Stored>, Option<Range<u64>>) {
        let visit = self.ram.visit(now, reader, title, bytes);
        let (stored, offer) = self.ssd.visit(cache_key, &visit);
        (visit, stored, offer)
    }

    /// The bytes of a title that lie in one of its pages.
    pub fn page(&self, cache_key: &CacheKey, index: PageIndex) -> Range<u64> {
        self.geometry.clip(index, &(0..cache_key.version.size.0))
    }

    /// The SSD if it holds the bytes, or else a peer that does, or else the origin.
    pub fn route(
        &self,
        cache_key: &CacheKey,
        bytes: &Range<u64>,
        has_peer: impl FnOnce() -> bool,
    ) -> Route {
        match self.ssd.find(cache_key, bytes) {
            Some(stored) => Route::Ssd(stored),
            None if has_peer() => Route::Peer,
            None => Route::Origin,
        }
    }

    /// The frame's fetch has ended. Unless its page `is_kept`, only the reads that have claimed it get it.
    pub fn loaded(&mut self, frame: Frame, route: Route, is_kept: bool) {
        match route {
            Route::Ssd(_) => self.ram.mark(frame, Provenance::Ssd),
            Route::Peer => self.ram.mark(frame, Provenance::Peer),
            Route::Origin => {}
        }
        self.ram.loaded(frame, is_kept);
    }

    pub fn count_delivered(&mut self, visit: &Visit, claim: &Claim) -> Hits {
        let [ssd, peer] =
            [Provenance::Ssd, Provenance::Peer].map(|it| self.ram.bytes_from(claim, it));
        let hits = [claim.hit_bytes, ssd, peer];
        self.traffic.count(&visit.bytes, hits);
        hits
    }

    /// Lets go of a read's pages.
    pub fn release(&mut self, claim: &Claim) {
        claim.pages.iter().for_each(|&(frame, _)| self.ram.unpin(frame));
    }

    /// Takes the next page that is in RAM off the bytes to offer, and pins it.
    pub fn next_offer(
        &mut self,
        title: Title,
        offer: &mut Range<u64>,
    ) -> Option<(Frame, Range<u64>)> {
        while !offer.is_empty() {
            let index = self.geometry.page_at(offer.start);
            let page = self.geometry.clip(index, &(0..title.size.0));
            offer.start = page.end;
            if let Some(frame) = self.ram.pin(title.key, index) {
                return Some((frame, page));
            }
        }
        None
    }

    /// The next page to read ahead. `reads_ssd_directly` gives the title of a reader that takes
    /// what is stored from the kernel's cache, and so needs no second copy in the arena.
    pub fn next_read_ahead<'a>(
        &mut self,
        now: Moment,
        reads_ssd_directly: impl Fn(Reader) -> Option<&'a CacheKey>,
    ) -> Option<Load> {
        let Self { ram, ssd, geometry, .. } = self;
        ram.next_read_ahead(now, |reader, index| {
            reads_ssd_directly(reader).is_some_and(|cache_key| {
                ssd.find(cache_key, &geometry.clip(index, &(0..cache_key.version.size.0))).is_some()
            })
        })
    }
}
