//! Sites on a ring with the origin (Carbunar et al. 2013, sections 2 and 3). Each runs the mount's
//! SSD policy, and they share its directory, its prediction of links and its planner.

mod wires;

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use parking_lot::Mutex;

use super::disk::Disk;
use super::{Outcome, SimError, Tuning};
use crate::policy::network::{Directory, Holding, Scheme, SiteId, Tag, Wish, plan};
use crate::policy::placement::Site;
use crate::policy::ssd::{CacheKey, EPOCH, FetchCosts, Holder, Layout, Name, Sponsor, Version};
use crate::policy::{Geometry, Moment, SsdAccess, Title, TitleKey, Visit};
use crate::ssd::SsdConfig;
use crate::units::{Bytes, KIB};
use wires::{Flow, Route, Wires};

/// Path costs are predicted anew this often, in seconds.
const PRICING: f64 = 300.0;

/// Where a miss is fetched from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sourcing {
    /// Always the origin.
    Origin,
    /// The holder that is fewest hops away (section 5.3).
    Nearest,
    /// The one whose path is predicted to be least crowded (section 6.4).
    Cheapest,
}

/// A ring, and the cache of each of its sites.
#[derive(Clone, Debug)]
pub struct RingSettings {
    /// Beside the origin.
    pub sites: usize,
    /// Its segment size is not used.
    pub cache: SsdConfig,
    /// What is stored, fetched and evicted in one piece: a power of two up to 2 GiB.
    pub unit: Bytes,
    /// Of each link, either way.
    pub bytes_a_second: f64,
    /// See [`Sourcing`].
    pub sourcing: Sourcing,
    /// For the policy `spa`.
    pub scheme: Scheme,
}

/// One viewing.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// In seconds. It never goes back.
    pub time: f64,
    /// From 1.
    pub site: usize,
    /// What is played.
    pub file: u64,
    /// Its length.
    pub size: u64,
    /// How much of its start is played.
    pub played: u64,
    /// And how fast.
    pub bytes_a_second: u64,
}

/// Sums over all sites.
#[derive(Clone, Debug, Default)]
pub struct RingOutcome {
    /// Bytes that viewers played.
    pub played_bytes: u64,
    /// TMT: the bytes that sites fetched, for viewers or on a plan.
    pub miss_bytes: u64,
    /// The part of them that came from the origin.
    pub origin_bytes: u64,
    /// Those on each link. Their sum is TLT, their greatest BLT, and their spread SLB.
    pub link_bytes: Vec<u64>,
    /// Flows that could not keep up with their viewers.
    pub underflows: u64,
    /// Bytes written after the first fill.
    pub overwritten_bytes: u64,
    /// Changes to the directory.
    pub updates: u64,
    /// Its entries at the end.
    pub entries: u64,
    /// What the longest plan took to make, on this machine.
    pub longest_plan: Duration,
}

#[derive(Default)]
struct Network {
    directory: Directory,
    /// See [`Wires::path_costs`].
    costs: Vec<Vec<f64>>,
}

impl Network {
    /// The node that costs the site least to fetch from, which may be the origin.
    fn source(
        &self,
        site: usize,
        tag: Tag,
        bytes: &Range<u64>,
        cost: impl Fn(usize) -> f64,
    ) -> (usize, f64) {
        let peer = self
            .directory
            .cheapest(tag, bytes, |id| (id.0 != site as u64).then(|| cost(id.0 as usize)));
        peer.filter(|it| it.1 <= cost(0)).map_or((0, cost(0)), |(id, cost)| (id.0 as usize, cost))
    }
}

struct Prices {
    network: Arc<Mutex<Network>>,
    site: usize,
}

impl FetchCosts for Prices {
    fn of(&self, tag: Tag, bytes: &Range<u64>) -> f64 {
        let network = self.network.lock();
        let costs = &network.costs[self.site];
        network.source(self.site, tag, bytes, |from| costs[from]).1 / costs[0]
    }
}

/// A ring, fed with requests.
pub struct Ring {
    settings: RingSettings,
    /// Of sites 1 and up.
    disks: Vec<Disk>,
    wires: Wires,
    network: Arc<Mutex<Network>>,
    titles: IndexMap<Name, CacheKey>,
    now: f64,
    streams: u32,
    outcome: RingOutcome,
}

impl Ring {
    /// With empty caches.
    pub fn new(settings: RingSettings) -> Result<Self, SimError> {
        let wires = Wires::new(settings.sites + 1, settings.bytes_a_second);
        let network =
            Arc::new(Mutex::new(Network { costs: wires.path_costs(), ..Network::default() }));
        let disk = |site| {
            let (mut policy, budget) =
                settings.cache.simulated(64 * KIB).map_err(|it| SimError(it.to_string()))?;
            policy.layout = Layout {
                block: Geometry::new(settings.unit),
                segment: Geometry::new(settings.unit),
            };
            let disk = Disk::with(policy, budget, Tuning { is_ideal: true, ..Tuning::default() });
            disk.decide(|it, _| {
                it.set_fetch_costs(Arc::new(Prices { network: Arc::clone(&network), site }))
            });
            Ok(disk)
        };
        let disks = (1..=settings.sites).map(disk).collect::<Result<_, _>>()?;
        let (titles, outcome) = Default::default();
        Ok(Self { settings, disks, wires, network, titles, now: 0.0, streams: 0, outcome })
    }

    fn pieces(&self, cache_key: &CacheKey, end: u64) -> impl Iterator<Item = Range<u64>> + use<> {
        let (unit, whole) = (Geometry::new(self.settings.unit), 0..cache_key.version.size.0);
        unit.pages(&(0..end)).map(move |piece| unit.clip(piece, &whole))
    }

    fn advance(&mut self, time: f64) {
        let before = std::mem::replace(&mut self.now, time);
        let has_passed = |period: f64| (time / period).floor() > (before / period).floor();
        self.wires.advance(time);
        if has_passed(PRICING) {
            self.network.lock().costs = self.wires.path_costs();
        }
        if has_passed(EPOCH) && self.disks[0].decide(|it, _| it.is_placed()) {
            self.place();
        }
    }

    fn disk(&self, site: usize) -> &Disk {
        self.disks[site - 1].advance(Moment(Duration::from_secs_f64(self.now)));
        &self.disks[site - 1]
    }

    /// Counts a fetch of so many bytes, and finds its way.
    fn route(&mut self, to: usize, cache_key: &CacheKey, piece: &Range<u64>, bytes: u64) -> Route {
        let (network, tag) = (self.network.lock(), Tag::of(cache_key));
        let hops = |from| Route { from, to }.wires(self.settings.sites + 1).len() as f64;
        let from = match self.settings.sourcing {
            Sourcing::Origin => 0,
            Sourcing::Nearest => network.source(to, tag, piece, hops).0,
            Sourcing::Cheapest => network.source(to, tag, piece, |from| network.costs[to][from]).0,
        };
        self.outcome.miss_bytes += bytes;
        self.outcome.origin_bytes += if from == 0 { bytes } else { 0 };
        Route { from, to }
    }

    /// Offers a site a piece, tells the directory what comes of that, and says if it is stored.
    fn offer(&mut self, site: usize, cache_key: &CacheKey, piece: Range<u64>, by: Sponsor) -> bool {
        let (is_stored, evicted) = self.disk(site).offer(cache_key, piece, by);
        for name in evicted.iter().map(|it| it.name).chain(is_stored.then_some(cache_key.name)) {
            let runs = self.disk(site).decide(|it, _| it.stored_runs(&self.titles[&name]));
            self.network.lock().directory.set(SiteId(site as u64), name, Holding::new(0, runs));
            self.outcome.updates += 1;
        }
        is_stored
    }

    /// Plays one viewing.
    pub fn play(&mut self, request: &Request) {
        let &Request { time, site, file, size, played, bytes_a_second: rate } = request;
        self.advance(time);
        let version = Version { inode: 0, stamp: 0, size: Bytes(size) };
        let cache_key = *self.titles.entry(Name(file)).or_insert(CacheKey {
            name: Name(file),
            folder: Name(0),
            version,
        });
        let title = Title { key: TitleKey(file.into()), size: version.size };
        self.streams += 1;
        self.outcome.played_bytes += played;
        for piece in self.pieces(&cache_key, played) {
            let visit = Visit::without_ram(self.streams, title, piece.clone());
            let verdict = self.disk(site).decide(|it, now| it.visit(now, &cache_key, &visit));
            if verdict.stored_in.is_none() {
                let is_transfer =
                    self.offer(site, &cache_key, piece.clone(), Sponsor::Stream(visit.stream));
                let bytes =
                    if is_transfer { piece.end } else { piece.end.min(played) } - piece.start;
                let route = self.route(site, &cache_key, &piece, bytes);
                self.wires.start(
                    time + (piece.start / rate) as f64,
                    Flow { route, bytes, rate, is_transfer },
                );
            }
            if piece.end >= played {
                self.disk(site).decide(|it, _| it.closed(cache_key.name, visit.stream));
            }
        }
    }

    fn report(&self, site: usize) -> (Site, Vec<Wish>) {
        let prices = Prices { network: Arc::clone(&self.network), site };
        self.disk(site).decide(|policy, now| {
            let wishes = self.titles.values().filter_map(|cache_key| {
                let (tag, size) = (Tag::of(cache_key), cache_key.version.size.0);
                let viewings = policy.predicted_viewings(now, cache_key.name)?;
                Some(Wish {
                    tag,
                    size,
                    stored: policy.stored_bytes(cache_key),
                    viewings,
                    cost: prices.of(tag, &(0..size)),
                })
            });
            let bandwidth = 2.0 * self.settings.bytes_a_second;
            (Site { space: policy.placeable_space(), bandwidth }, wishes.collect())
        })
    }

    fn place(&mut self) {
        let reports = (1..=self.settings.sites)
            .map(|site| (SiteId(site as u64), self.report(site)))
            .collect();
        let (holders, started) = (|tag| self.network.lock().directory.holders(tag), Instant::now());
        let orders = plan(self.settings.scheme, &reports, holders);
        self.outcome.longest_plan = self.outcome.longest_plan.max(started.elapsed());
        for (site, order) in (1..).zip(orders) {
            self.disk(site).decide(|policy, _| {
                policy.set_coordinated(true);
                order.iter().for_each(|tag| policy.hold(tag.name, Holder::Warm));
            });
            for cache_key in Vec::from_iter(order.iter().map(|tag| self.titles[&tag.name])) {
                for piece in self.pieces(&cache_key, cache_key.version.size.0) {
                    if self.offer(site, &cache_key, piece.clone(), Sponsor::Warm) {
                        let route = self.route(site, &cache_key, &piece, piece.end - piece.start);
                        self.wires.carry(route, piece.end - piece.start);
                    }
                }
            }
            self.disk(site)
                .decide(|it, _| order.iter().for_each(|tag| it.release(tag.name, Holder::Warm)));
        }
    }

    /// What has happened since it was last asked.
    pub fn take_outcome(&mut self) -> RingOutcome {
        let (mut written, mut entries) = (Outcome::default(), 0);
        for disk in &self.disks {
            disk.finish(&mut written);
            disk.start_counting();
            entries += disk.decide(|policy, _| policy.stored_names().count()) as u64;
        }
        RingOutcome {
            link_bytes: self.wires.take_traffic(),
            underflows: std::mem::take(&mut self.wires.underflows),
            overwritten_bytes: written.ssd_written_bytes - written.first_fill_bytes,
            entries,
            ..std::mem::take(&mut self.outcome)
        }
    }
}
