//! The mount's read sequence, with fetches that end at once.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use twox_hash::XxHash3_64;

use super::disk::Disk;
use super::library::{Library, cache_key};
use super::starts::Starts;
use super::{Access, Outcome, SimError};
use crate::config::Config;
use crate::policy::dispatch::Depth;
use crate::policy::predict::{Memory, Playbacks, Predictor, Wish};
use crate::policy::sequence::{self, Read, Server, Store};
use crate::policy::sleep::Sleep;
use crate::policy::ssd::{CacheKey, GuessedBytes, Sponsor};
use crate::policy::{
    Claim, Disks, Frame, Moment, Need, PageIndex, RamSettings, Reader, Route, Stored, Tiers, Title,
    TitleKey, Visit,
};
use crate::units::{Bytes, MIB};

const MOST_STREAMS: usize = 1 << 16;
/// Each new one looks through the others of its title.
const MOST_STREAMS_A_TITLE: u32 = 1 << 12;

pub(super) struct Live {
    pub library: Arc<Library>,
    tiers: Tiers<Disk>,
    playbacks: Playbacks,
    predictor: Option<Predictor>,
    sleep: Sleep,
    starts: Starts,
    /// A long row is played as reads of this size: a power of two, and at least a page.
    read_bytes: u64,
}

impl Live {
    pub fn new(
        mut settings: RamSettings,
        disks: Disks<Disk>,
        config: &Config,
        spin_down: Duration,
    ) -> Self {
        let page_bytes = settings.geometry.page_bytes();
        // A real origin is slow, so a fast reader stays close behind what is in flight. With
        // fetches that take no time, it would seem to have a whole window ready when it quits.
        let in_flight = Depth::default().limit() as u64 * page_bytes;
        settings.read_ahead = settings.read_ahead.min(Bytes(in_flight));
        let read_pages = 1 << (settings.frames / 4).ilog2();
        let read_bytes = (read_pages * page_bytes).min(MIB).max(page_bytes);
        let predictor = Predictor::new(&disks, config.fetches_next_episode, Memory::default());
        let (tiers, predictor) =
            (Tiers::new(settings, disks), predictor.filter(|_| config.stores_ahead));
        let ((library, playbacks, starts), sleep) = (Default::default(), Sleep::new(spin_down));
        Self { library, tiers, playbacks, predictor, sleep, starts, read_bytes }
    }

    pub fn guesses(&self) -> bool {
        self.predictor.is_some()
    }

    pub fn play(&mut self, now: Duration, access: &Access) -> Result<(), SimError> {
        let (now, &Access { stream, file, folder, file_size, .. }) = (Moment(now), access);
        let cache_key = cache_key(file, folder, file_size);
        let title = title_of(&cache_key);
        let handle = [stream, file, file_size].map(u64::to_le_bytes);
        let reader = Reader(XxHash3_64::oneshot(handle.as_flattened()));
        self.tiers.ssd.iter().for_each(|disk| disk.advance(now));
        if access.bytes.is_empty() {
            self.starts.close(reader);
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
        let (cache_key, before) = (names.1, self.tiers.traffic);
        let mut server = Immediate { tiers: &mut self.tiers, cache_key, now };
        sequence::serve(&mut server, now, reader, names, bytes.clone());
        // Every window is filled before the next read, so only this stream wants any.
        while let Some(load) = server.tiers.next_read_ahead(now, |_| Some(cache_key)) {
            debug_assert_eq!(load.reader, reader);
            server.fetch(load.frame, load.index);
        }
        if let Some(predictor) = &mut self.predictor
            && let Some(playback) = self.playbacks.read(now.seconds(), cache_key, &bytes, None)
        {
            let title = (self.library.path(cache_key.name), cache_key);
            let wishes = predictor.played((&self.tiers.ssd, &*self.library), title, playback);
            wishes.iter().for_each(|wish| self.store(wish));
        }
        let after = self.tiers.traffic;
        if after.origin_bytes > before.origin_bytes {
            self.sleep.called(now);
        }
        let hits =
            after.ram_hit_bytes + after.ssd_hit_bytes - before.ram_hit_bytes - before.ssd_hit_bytes;
        self.starts.read(now, reader, (&bytes, names.0.size.0), hits == bytes.end - bytes.start);
    }

    /// As in a mount, a page that RAM has is not fetched again.
    fn store(&mut self, Wish { cache_key, parts, term, .. }: &Wish) {
        let (geometry, tiers) = (self.tiers.geometry, &mut self.tiers);
        tiers.open(cache_key);
        for index in parts.iter().flat_map(|part| geometry.pages(part)) {
            let page = tiers.page(cache_key, index);
            if tiers.ssd.find(cache_key, &page).is_some() {
                continue;
            }
            match tiers.ram.pin(title_of(cache_key).key, index) {
                Some(frame) => tiers.ram.unpin(frame),
                None => tiers.traffic.count_fetched(Route::Origin, page.end - page.start),
            }
            let home = tiers.ssd.home(cache_key, &page);
            if !home.is_some_and(|disk| disk.offer(cache_key, page, Sponsor::Guess(*term)).0) {
                return;
            }
        }
    }

    pub fn start_counting(&mut self, now: Moment) {
        self.sleep.start_counting(now);
        (self.starts.all, self.starts.from_cache) = (0, 0);
        self.tiers.traffic = Default::default();
        self.tiers.ssd.iter().for_each(Disk::start_counting);
    }

    pub fn finish(self, now: Moment) -> Outcome {
        let traffic = self.tiers.traffic;
        let guessed: GuessedBytes = self.tiers.ssd.ask(|it, _| it.guessed.bytes).sum();
        let mut outcome = Outcome {
            requested_bytes: traffic.requested_bytes,
            ram_hit_bytes: traffic.ram_hit_bytes,
            ssd_hit_bytes: traffic.ssd_hit_bytes,
            origin_bytes: traffic.origin_bytes,
            origin_awake_seconds: Some(self.sleep.awake(now).as_secs_f64()),
            origin_wakeups: Some(self.sleep.wakeups),
            starts: Some(self.starts.all),
            starts_from_cache: Some(self.starts.from_cache),
            preloaded_bytes: guessed.stored,
            preloaded_unused_bytes: guessed.stored - guessed.played,
            ..Outcome::default()
        };
        self.tiers.ssd.iter().for_each(|disk| disk.finish(&mut outcome));
        outcome
    }
}

fn title_of(&CacheKey { name, version, .. }: &CacheKey) -> Title {
    Title {
        key: TitleKey(u128::from(name.0) << 64 | u128::from(version.size.0)),
        size: version.size,
    }
}

/// Serves one read, with no wait and no bytes.
struct Immediate<'a> {
    tiers: &'a mut Tiers<Disk>,
    cache_key: &'a CacheKey,
    now: Moment,
}

impl Immediate<'_> {
    fn fetch(&mut self, frame: Frame, index: PageIndex) {
        let page = self.tiers.page(self.cache_key, index);
        let route = self.tiers.route(self.cache_key, &page, || false);
        self.tiers.traffic.count_fetched(route, page.end - page.start);
        self.tiers.loaded(frame, route, true);
    }
}

impl Store for Immediate<'_> {
    type Disk = Disk;

    fn tiers(&mut self) -> &mut Tiers<Disk> {
        self.tiers
    }

    fn store(&mut self, _: Frame, page: Range<u64>, by: Sponsor) {
        if let Some(disk) = self.tiers.ssd.home(self.cache_key, &page) {
            disk.offer(self.cache_key, page, by);
        }
    }
}

impl Server for Immediate<'_> {
    /// The mount can whenever the kernel has the bytes.
    fn answer_from_ssd(&mut self, _: Stored, bytes: &Range<u64>) -> bool {
        self.tiers.traffic.count(bytes, [0, bytes.end - bytes.start, 0]);
        true
    }

    fn claim(&mut self, visit: &Visit) -> Option<Claim> {
        self.tiers.ram.claim(self.now, visit)
    }

    fn answer(&mut self, visit: &Visit, claim: &Claim) {
        self.tiers.count_delivered(visit, claim);
    }

    fn wait(&mut self, read: Read, claim: Option<Claim>) {
        let claim = claim.expect("no other read holds a frame");
        for &(frame, _) in claim.pages.iter().filter(|(_, need)| *need == Need::Fetch) {
            self.fetch(frame, self.tiers.ram.page_in(frame));
        }
        self.answer(&read.visit, &claim);
        sequence::finish(self, read, &claim);
    }
}
