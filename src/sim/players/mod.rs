//! Players and copiers on an origin whose reads take time. Each waits for its last read before it makes
//! the next, so this shows who stalls, which a trace cannot. The dispatcher is the mount's own, and is
//! not told what kind of origin it has. There is no SSD.

mod player;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use super::SimError;
use super::disk::Disk;
use super::origin::{OriginCosts, OriginCounts, OriginModel};
use crate::config::Config;
use crate::policy::dispatch::{
    Address, Batch, Device, Dispatcher, FileSerial, Priority, Priors, Request,
};
use crate::policy::wants::{Client, Clients, Wants};
use crate::policy::{Frame, Moment, Need, OriginKind, Reader, Route, Tiers};
use crate::units::Bytes;
pub use player::{Experience, Script};
use player::{Pending, Player};

/// As in a mount, waiting reads are looked at this often.
const TICK: Duration = Duration::from_millis(500);
/// What the machine takes to start a read.
const OVERHEAD: Duration = Duration::from_micros(150);

static DEVICE: Device = Device { name: "origin", kind: OriginKind::Share, is_sure: false };

/// An origin, and who reads from it.
#[derive(Clone, Debug, Default)]
pub struct Scenario {
    /// Its costs.
    pub origin: OriginCosts,
    /// A time in which it answers nothing.
    pub hang: Range<Duration>,
    /// One for each reader.
    pub scripts: Vec<Script>,
    /// When all stop.
    pub length: Duration,
}

/// What came of a [`Scenario`].
#[derive(Clone, Debug, Serialize)]
#[allow(missing_docs, reason = "see Status")]
pub struct Played {
    /// One for each script.
    pub readers: Vec<Experience>,
    pub origin_bytes: u64,
    pub ram_hit_bytes: u64,
    #[serde(flatten)]
    pub counts: OriginCounts,
    /// What the origin was taken for in the end, and how many reads at once it got.
    pub kind: String,
    pub depth: usize,
}

enum Event {
    Read(usize),
    Landed(Batch<()>),
    Confirmed(Batch<()>),
    Tick,
}

struct Machine<'a> {
    scenario: &'a Scenario,
    now: Moment,
    tiers: Tiers<Disk>,
    dispatcher: Dispatcher<()>,
    origin: OriginModel,
    players: Vec<Player>,
    /// By time, and then in the order of their making.
    events: BTreeMap<(Duration, u64), Event>,
    made: u64,
}

impl Scenario {
    /// Plays it through the RAM tier of `config`.
    pub fn play(&self, config: &Config) -> Result<Played, SimError> {
        let ram = config.validate_for(Bytes(u64::MAX)).map_err(|it| SimError(it.to_string()))?;
        if u64::from(ram.frames) > super::MOST_RAM_PAGES
            || (ram.frames as usize) < 4 * self.scripts.len()
        {
            return Err(SimError(format!(
                "--ram must hold four pages for each reader, and no more than {}; change it or --page-size",
                super::MOST_RAM_PAGES
            )));
        }
        let priors = Priors { kind: config.origin_kind, profiles: Vec::new() };
        let mut machine = Machine {
            scenario: self,
            now: Moment::default(),
            tiers: Tiers::new(ram, std::iter::empty().collect()),
            dispatcher: Dispatcher::new(ram.geometry, priors),
            origin: OriginModel::default(),
            players: self.scripts.iter().cloned().map(Player::new).collect(),
            events: BTreeMap::new(),
            made: 0,
        };
        self.scripts.iter().enumerate().for_each(|(n, it)| machine.plan(it.start, Event::Read(n)));
        machine.plan(TICK, Event::Tick);
        Ok(machine.run())
    }
}

impl Machine<'_> {
    fn plan(&mut self, time: Duration, event: Event) {
        self.made += 1;
        self.events.insert((time, self.made), event);
    }

    fn run(mut self) -> Played {
        while let Some(((time, _), event)) = self.events.pop_first()
            && time < self.scenario.length
        {
            self.now = Moment(time);
            match event {
                Event::Read(player) => self.read(player),
                Event::Landed(batch) => {
                    batch
                        .ticket
                        .into_iter()
                        .for_each(|it| self.dispatcher.landed(self.now, it, true));
                    self.plan(time + self.scenario.origin.latency, Event::Confirmed(batch));
                }
                Event::Confirmed(batch) => self.confirm(&batch),
                Event::Tick => self.plan(time + TICK, Event::Tick),
            }
            self.dispatch();
        }
        let (device, traffic) = (self.dispatcher.devices().pop(), self.tiers.traffic);
        Played {
            readers: self.players.iter().map(|it| it.experience(self.scenario.length)).collect(),
            origin_bytes: traffic.origin_bytes,
            ram_hit_bytes: traffic.ram_hit_bytes,
            counts: self.origin.counts,
            kind: device.as_ref().map_or(DEVICE.kind, |it| it.profile.kind).to_string(),
            depth: device.map_or(0, |it| it.depth),
        }
    }

    fn read(&mut self, number: usize) {
        let (now, player, reader) = (self.now, &mut self.players[number], Reader(number as u64));
        let Some(bytes) = player.next_bytes(self.tiers.geometry.page_bytes()) else {
            return self.tiers.close(now, reader, &player.cache_key);
        };
        let visit = self.tiers.ram.visit(now, reader, player.title, bytes.clone());
        player.pace.read(now, bytes.end - bytes.start);
        self.tiers.ram.plan_buffer(&visit, self.dispatcher.window(&DEVICE));
        let claim = self.tiers.ram.claim(now, &visit).expect("half the frames are for reads");
        let (frame, need) = claim.pages[0];
        if need == Need::Fetch {
            let bytes = self.tiers.page(&player.cache_key, self.tiers.ram.page_in(frame));
            let (priority, route, address) = (Priority::Miss, Route::Origin, address_of(player));
            self.dispatcher.submit(Request { bytes, frame, priority, route, address, task: () });
        }
        player.pace.waits();
        if need != Need::Nothing && player.pace.is_greedy() {
            self.dispatcher.greedy_reader_waits(now);
        }
        player.pending = Some(Pending { visit, claim, frame, since: now });
        if need == Need::Nothing {
            self.answer(number);
        }
    }

    fn answer(&mut self, number: usize) {
        let player = &mut self.players[number];
        let Some(Pending { visit, claim, .. }) = player.pending.take() else { return };
        self.tiers.count_delivered(&visit, &claim);
        self.tiers.release(&claim);
        player.pace.answered(self.now);
        let next = player.answered(self.now.0, visit.bytes.end - visit.bytes.start);
        self.plan(next + OVERHEAD, Event::Read(number));
    }

    fn confirm(&mut self, batch: &Batch<()>) {
        for request in &batch.requests {
            self.tiers
                .traffic
                .count_fetched(Route::Origin, request.bytes.end - request.bytes.start);
            self.dispatcher.ended(self.now, request, true);
            self.tiers.loaded(request.frame, Route::Origin, true);
            let waiting = Vec::from_iter(self.players.as_slice().waiting_for(request.frame));
            waiting.into_iter().for_each(|(reader, _)| self.answer(reader.0 as usize));
        }
        self.tiers.ram.set_origin_latency(self.dispatcher.latency());
    }

    fn dispatch(&mut self) {
        loop {
            let (now, Scenario { origin: costs, hang, .. }) = (self.now, self.scenario);
            let wants = &mut Wants { now, tiers: &mut self.tiers, clients: &self.players[..] };
            let Some(batch) = self.dispatcher.next(now, wants) else { return };
            let (first, last) = (&batch.requests[0], &batch.requests[batch.requests.len() - 1]);
            let (file, bytes) = (first.address.file.0, first.bytes.start..last.bytes.end);
            let made_at = if hang.contains(&now.0) { hang.end } else { now.0 + OVERHEAD };
            let due = self.origin.read(
                (costs, made_at),
                (file, file << 8 | u64::from(batch.handle)),
                bytes,
            );
            self.plan(due, Event::Landed(batch));
        }
    }
}

fn address_of(player: &Player) -> Address {
    Address { device: &DEVICE, file: FileSerial(player.cache_key.name.0), is_bound: false }
}

impl Clients for &[Player] {
    type Task = ();

    fn all(&self) -> impl Iterator<Item = Reader> {
        (0..self.len() as u64).map(Reader)
    }

    fn get(&self, reader: Reader) -> Option<Client<'_>> {
        let player = &self[reader.0 as usize];
        let (cache_key, address, pace) = (&player.cache_key, address_of(player), &player.pace);
        Some(Client { cache_key, address, pace, reads_ssd_at_once: false })
    }

    fn waiting_for(&self, frame: Frame) -> impl Iterator<Item = (Reader, Moment)> {
        self.all().zip(*self).filter_map(move |(reader, player)| {
            Some((reader, player.pending.as_ref().filter(|it| it.frame == frame)?.since))
        })
    }

    fn lack_frames(&self) -> bool {
        false
    }

    fn has_peer(&self, _: Reader, _: &Range<u64>) -> bool {
        false
    }

    fn task(&self, _: Reader) {}
}
