//! The steps of one read. The mount and the simulator both take them from here, and differ only in
//! how bytes move.

use std::ops::Range;

use super::disks::{SsdAccess, Stored};
use super::ids::{Frame, Moment, Reader, Title};
use super::ram::{Claim, Need, Visit};
use super::ssd::{CacheKey, Sponsor};
use super::tiers::Tiers;

/// A read that both policies have seen.
pub(crate) struct Read {
    pub visit: Visit,
    /// What to offer the SSD once it is answered.
    offer: Option<Range<u64>>,
}

/// What takes a read's pages to the SSD.
pub(crate) trait Store {
    type Disk: SsdAccess;

    fn tiers(&mut self) -> &mut Tiers<Self::Disk>;

    /// Whether the title's pages may still be stored.
    fn may_store(&self) -> bool {
        true
    }

    /// Offers the SSD the page in a pinned frame.
    fn store(&mut self, frame: Frame, page: Range<u64>, by: Sponsor);
}

/// What answers one read.
pub(crate) trait Server: Store {
    /// The policies have made this of it.
    fn observed(&mut self, _: &mut Visit) {}

    /// Answers with no frame and no wait, if it can.
    fn answer_from_ssd(&mut self, stored: Stored, bytes: &Range<u64>) -> bool;

    /// Pins all of its pages, or none if it has to queue for frames.
    fn claim(&mut self, visit: &Visit) -> Option<Claim>;

    /// Answers from frames that are all filled.
    fn answer(&mut self, visit: &Visit, claim: &Claim);

    /// Gets the frames and the pages that it lacks, answers, and ends with [`finish`].
    fn wait(&mut self, read: Read, claim: Option<Claim>);
}

#[inline]
pub(crate) fn serve(
    server: &mut impl Server,
    now: Moment,
    reader: Reader,
    names: (Title, &CacheKey),
    bytes: Range<u64>,
) {
    let (mut visit, stored, offer) = server.tiers().observe(now, reader, names, bytes);
    server.observed(&mut visit);
    let stored = stored.filter(|_| !server.tiers().ram.has_frames_for(&visit));
    let read = Read { visit, offer };
    if stored.is_some_and(|stored| server.answer_from_ssd(stored, &read.visit.bytes)) {
        return finish(server, read, &Claim::default());
    }
    match server.claim(&read.visit) {
        Some(claim) if claim.pages.iter().all(|&(_, need)| need == Need::Nothing) => {
            server.answer(&read.visit, &claim);
            finish(server, read, &claim);
        }
        claim => server.wait(read, claim),
    }
}

/// After the answer, offers the SSD those of the read's pages that are in RAM, and lets go of them.
#[inline]
pub(crate) fn finish(store: &mut impl Store, Read { visit, offer }: Read, claim: &Claim) {
    if let Some(mut bytes) = offer {
        while store.may_store()
            && let Some((frame, page)) = store.tiers().next_offer(visit.title, &mut bytes)
        {
            store.store(frame, page, Sponsor::Stream(visit.stream));
            store.tiers().ram.unpin(frame);
        }
    }
    store.tiers().release(claim);
}
