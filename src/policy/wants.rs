//! The readers and both tiers, as the dispatcher sees them. The mount and the simulator each say who
//! reads, and the rest is the same for both.

use std::ops::Range;

use super::disks::SsdAccess;
use super::dispatch::{
    Address, Asker, Demand, Device, FileSerial, LONG, Lack, Load, Priority, Request, Terms,
};
use super::ids::{Frame, Moment, Reader};
use super::pace::{ReadPace, Turn, Urgency};
use super::ssd::CacheKey;
use super::tiers::{Route, Tiers};

/// An open handle.
pub(crate) struct Client<'a> {
    pub cache_key: &'a CacheKey,
    pub address: Address,
    pub pace: &'a ReadPace,
    /// Whether it takes what is stored from the kernel's cache, and so needs no copy in the arena.
    pub reads_ssd_at_once: bool,
}

pub(crate) trait Clients {
    type Task;

    fn all(&self) -> impl Iterator<Item = Reader>;
    fn get(&self, reader: Reader) -> Option<Client<'_>>;
    /// Who waits for a frame, and since when.
    fn waiting_for(&self, frame: Frame) -> impl Iterator<Item = (Reader, Moment)>;
    /// Whether any read waits for a frame to be free.
    fn lack_frames(&self) -> bool;
    fn has_peer(&self, reader: Reader, bytes: &Range<u64>) -> bool;
    fn task(&self, reader: Reader) -> Self::Task;
}

pub(crate) struct Wants<'a, S, C> {
    pub now: Moment,
    pub tiers: &'a mut Tiers<S>,
    pub clients: C,
}

impl<S: SsdAccess, C: Clients> Demand<C::Task> for Wants<'_, S, C> {
    fn waiter(&self, frame: Frame, has_greed: bool) -> Option<(Urgency, Reader)> {
        let waiters = self.clients.waiting_for(frame).filter_map(|(reader, since)| {
            let urgency =
                self.clients.get(reader)?.pace.urgency(Turn::of(reader.0, has_greed), None);
            let is_overdue = self.now.since(since) >= LONG;
            Some((if is_overdue { urgency.min(Urgency::Overdue) } else { urgency }, reader))
        });
        waiters.min_by_key(|it| it.0)
    }

    fn lacks(&mut self, has_greed: bool, lacks: &mut Vec<Lack>) {
        let (Tiers { ram, ssd, geometry, .. }, clients) = (&mut *self.tiers, &self.clients);
        if clients.lack_frames() {
            return;
        }
        ram.survey(self.now, |wanted| {
            let Some(client) = clients.get(wanted.reader) else { return false };
            let whole = 0..client.cache_key.version.size.0;
            let page = geometry.clip(wanted.pages.start, &whole);
            let is_stored = ssd.find(client.cache_key, &page).is_some();
            let is_nearby = is_stored || clients.has_peer(wanted.reader, &page);
            // A buffer hides the origin, and so holds nothing that is to be had elsewhere.
            if is_nearby && !wanted.is_near || is_stored && client.reads_ssd_at_once {
                return false;
            }
            let turn = Turn::of(wanted.reader.0, has_greed);
            let urgency = client.pace.urgency(turn, Some((wanted.in_hand, wanted.bytes_in_hand)));
            let lack = Lack {
                urgency: if wanted.is_near { urgency } else { urgency.with_time_to_spare() },
                address: (!is_nearby).then_some(client.address),
                bytes: page.start..(wanted.pages.end.0 * geometry.page_bytes()).min(whole.end),
                asker: Asker::Stream { reader: wanted.reader, is_starved: wanted.is_starved },
            };
            // A run's pages are fetched in order, so its buffer waits for what is near.
            let is_behind = |last: &Lack| {
                last.address.is_some()
                    && (last.asker, last.bytes.end) == (lack.asker, lack.bytes.end)
            };
            if wanted.is_near || !lacks.last().is_some_and(is_behind) {
                lacks.push(lack);
            }
            true
        });
    }

    fn read_ahead(
        &mut self,
        reader: Reader,
        offset: u64,
        terms: Option<Terms>,
    ) -> Option<Request<C::Task>> {
        let Client { cache_key, address, .. } = self.clients.get(reader)?;
        let is_possible = offset < cache_key.version.size.0
            && terms.is_none_or(|it| it.file == address.file)
            && !self.clients.lack_frames();
        let index = is_possible.then(|| self.tiers.geometry.page_at(offset))?;
        let bytes = self.tiers.page(cache_key, index);
        let route = self.tiers.route(cache_key, &bytes, || self.clients.has_peer(reader, &bytes));
        ((route == Route::Origin) == terms.is_some()).then_some(())?;
        let load = self.tiers.ram.read_ahead(self.now, (reader, index), terms)?;
        let priority = if load.is_near { Priority::ReadAhead } else { Priority::Buffer };
        let task = self.clients.task(reader);
        Some(Request { bytes, frame: load.frame, priority, route, address, task })
    }

    fn load(&self, device: &Device) -> Load {
        let is_on_it =
            |&it: &Reader| self.clients.get(it).is_some_and(|it| it.address.device == device);
        let mut load = Load::default();
        self.clients
            .all()
            .filter(is_on_it)
            .for_each(|it| self.tiers.ram.add_load(self.now, it, &mut load));
        load
    }

    fn is_headed_for(&self, file: FileSerial, offset: u64) -> bool {
        let is_in_it =
            |&it: &Reader| self.clients.get(it).is_some_and(|it| it.address.file == file);
        self.clients.all().filter(is_in_it).any(|it| self.tiers.ram.is_headed_for(it, offset))
    }
}
