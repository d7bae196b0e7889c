//! The two tiers' policies, joined. The mount and the simulator both read through this, and
//! differ only in how a page arrives:
//!
//! 1. [`Tiers::observe`] tells both policies of a read.
//! 2. [`Ram::claim`] pins its pages, and [`Tiers::stored_in`] says where each missing one is.
//! 3. [`Tiers::count_delivered`] counts it, and [`Tiers::next_offer`] shows the SSD its pages.
//! 4. [`Tiers::next_read_ahead`] offers more to fetch.

use std::ops::Range;

use super::ids::{Frame, Geometry, Moment, PageIndex, Reader, Title};
use super::ram::{Claim, Load, Ram, RamSettings, Visit};
use super::ssd::{Edition, FileNumber, Ssd, Verdict};

/// The way to an SSD tier's policy, which has a clock of its own and may be behind a lock.
pub(crate) trait SsdAccess {
    fn decide<T>(&self, decision: impl FnOnce(&mut Ssd, Moment) -> T) -> T;
    /// The file to read `bytes` from, if they are stored and can be read now.
    fn find(&self, edition: &Edition, bytes: &Range<u64>) -> Option<FileNumber>;
}

/// Bytes, by where they came from.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub requested_bytes: u64,
    pub ram_hit_bytes: u64,
    pub ssd_hit_bytes: u64,
    pub origin_bytes: u64,
}

pub(crate) struct Tiers<S> {
    pub ram: Ram,
    pub ssd: Option<S>,
    pub geometry: Geometry,
    pub traffic: Traffic,
}

impl<S: SsdAccess> Tiers<S> {
    pub fn new(settings: RamSettings, ssd: Option<S>) -> Self {
        let (geometry, traffic) = (settings.geometry, Traffic::default());
        Self { ram: Ram::new(settings), ssd, geometry, traffic }
    }

    pub fn open(&mut self, edition: &Edition) {
        self.ssd.iter().for_each(|ssd| ssd.decide(|policy, _| policy.opened(edition)));
    }

    pub fn close(&mut self, now: Moment, reader: Reader, edition: &Edition) {
        if let (Some(stream), Some(ssd)) = (self.ram.close(now, reader), &self.ssd) {
            ssd.decide(|policy, _| policy.closed(edition.name, stream));
        }
    }

    pub fn observe(
        &mut self,
        now: Moment,
        reader: Reader,
        (title, edition): (Title, &Edition),
        bytes: Range<u64>,
    ) -> (Visit, Verdict) {
        let visit = self.ram.visit(now, reader, title, bytes);
        let decide = |ssd: &S| ssd.decide(|policy, now| policy.visit(now, edition, &visit));
        let verdict = self.ssd.as_ref().map(decide).unwrap_or_default();
        (visit, verdict)
    }

    /// The bytes of a title that lie in one of its pages.
    pub fn page(&self, edition: &Edition, index: PageIndex) -> Range<u64> {
        self.geometry.clip(index, &(0..edition.version.size.0))
    }

    /// The SSD's file to fetch a page from. With none, it is the origin's to give.
    pub fn stored_in(&self, edition: &Edition, index: PageIndex) -> Option<FileNumber> {
        self.ssd.as_ref()?.find(edition, &self.page(edition, index))
    }

    /// Returns its hits in RAM and on the SSD.
    pub fn count_delivered(&mut self, visit: &Visit, claim: &Claim) -> [u64; 2] {
        let hits = [claim.hit_bytes, self.ram.ssd_bytes(claim)];
        self.traffic.requested_bytes += visit.bytes.end - visit.bytes.start;
        self.traffic.ram_hit_bytes += hits[0];
        self.traffic.ssd_hit_bytes += hits[1];
        hits
    }

    /// Lets go of a read's pages.
    pub fn release(&mut self, claim: &Claim) {
        claim.pages.iter().for_each(|&(frame, _)| self.ram.unpin(frame));
    }

    /// Takes the next page that is in RAM off a [`Verdict::offer`], and pins it.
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
        reads_ssd_directly: impl Fn(Reader) -> Option<&'a Edition>,
    ) -> Option<Load> {
        let Self { ram, ssd, geometry, .. } = self;
        ram.next_read_ahead(now, |reader, index| {
            reads_ssd_directly(reader).zip(ssd.as_ref()).is_some_and(|(edition, ssd)| {
                ssd.find(edition, &geometry.clip(index, &(0..edition.version.size.0))).is_some()
            })
        })
    }
}
