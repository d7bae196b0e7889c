//! What this node knows of the cluster. A read looks here, and never at etcd, so while that is
//! away the last view stays in use.

use std::ops::Range;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::PeerStatus;
use super::keys::{Key, Plan, site_of};
use crate::policy::network::{Directory, Holding, Link, SiteId, Tag};
use crate::policy::ssd::Name;
use crate::text::printable;

/// A peer rests this long after a fault, and twice as long after each further one.
const REST: Duration = Duration::from_secs(1);
const MOST_DOUBLINGS: u32 = 4;
/// However near a peer is, a fetch from it is not free.
const LEAST_COST: f64 = 0.01;

/// A [`Key`] and its value, opened.
pub(super) enum News {
    Member(String, Option<bool>),
    Title(SiteId, Name, Option<Holding>),
    Coordinator(Option<String>),
    Call(Option<u64>),
    Plan(Option<Plan>),
}

impl News {
    pub fn of(node: &super::Node, key: &str, value: Option<&[u8]>) -> Option<Self> {
        let secret = &node.secret;
        Some(match node.keys.parse(key)? {
            Key::Member(address) => {
                Self::Member(address, value.map(|it| it == node.keys.fingerprint.as_bytes()))
            }
            Key::Title(site, name) => {
                Self::Title(site, name, value.and_then(|it| secret.open(key, it)))
            }
            Key::Coordinator => {
                Self::Coordinator(value.map(|it| String::from_utf8_lossy(it).into()))
            }
            Key::Call => Self::Call(value.and_then(|it| secret.open(key, it))),
            Key::Plan => Self::Plan(value.and_then(|it| secret.open(key, it))),
        })
    }
}

/// What etcd holds.
#[derive(Default)]
pub(super) struct Facts {
    /// The address of each, this node too, and whether it has our secret.
    pub members: FxHashMap<SiteId, (String, bool)>,
    pub directory: Directory,
    /// The titles and the bytes that each site lists.
    stock: FxHashMap<SiteId, [u64; 2]>,
    pub coordinator: Option<String>,
    pub call: Option<u64>,
    pub plan: Option<Plan>,
}

impl Facts {
    /// The members that have our secret.
    pub fn trusted(&self) -> Vec<SiteId> {
        self.members.iter().filter(|(_, (_, is_ours))| *is_ours).map(|(&site, _)| site).collect()
    }

    pub fn learn(&mut self, news: News) {
        match news {
            News::Member(address, None) => drop(self.members.remove(&site_of(&address))),
            News::Member(address, Some(is_ours)) => {
                drop(self.members.insert(site_of(&address), (address, is_ours)))
            }
            News::Title(site, name, holding) => {
                let count = |it: Option<&Holding>| it.map_or([0, 0], |it| [1, it.bytes()]);
                let (new, old) = (count(holding.as_ref()), self.directory.set(site, name, holding));
                let (old, stock) = (count(old.as_ref()), self.stock.entry(site).or_default());
                *stock = [0, 1].map(|k| stock[k].wrapping_add(new[k]).wrapping_sub(old[k]));
                if stock[0] == 0 {
                    self.stock.remove(&site);
                }
            }
            News::Coordinator(address) => self.coordinator = address,
            News::Call(call) => self.call = call,
            News::Plan(plan) => self.plan = plan,
        }
    }
}

/// What this node has seen of another.
pub(super) struct Peer {
    pub address: String,
    /// Its unit is a page.
    pub link: Link,
    /// Requests that have been hedged, and have not come back.
    pub overdue: u32,
    pub received_bytes: u64,
    predicted_cost: Option<f64>,
    /// Why it is left alone, until it answers a greeting.
    fault: Option<String>,
    faults: u32,
    /// When to greet it.
    due: Option<Instant>,
}

impl Peer {
    fn is_fit(&self) -> bool {
        self.fault.is_none() && self.overdue == 0
    }

    pub fn failed(&mut self, cause: String) {
        if self.fault.is_none() {
            tracing::warn!("the peer {} is left alone for now: {cause}", printable(&self.address));
        }
        if self.due.is_none() {
            self.due = Some(Instant::now() + REST * (1 << self.faults.min(MOST_DOUBLINGS)));
            self.faults += 1;
        }
        self.fault = Some(cause);
    }

    pub fn greeted(&mut self) {
        self.fault = None;
    }

    pub fn delivered(&mut self) {
        self.faults = 0;
    }
}

#[derive(Default)]
pub(super) struct View {
    pub facts: Facts,
    /// The other members that have our secret.
    pub peers: FxHashMap<SiteId, Peer>,
    /// Why the lease cannot be kept, and why the facts cannot be followed.
    pub errors: [Option<String>; 2],
    pub is_joined: bool,
    /// What a page from the origin takes, in seconds.
    pub origin_cost: f64,
    pub hedged_pages: u64,
}

impl View {
    /// Brings the peers in line with the members, and returns those that are due a greeting.
    pub fn muster(&mut self, now: f64, own: SiteId) -> Vec<(SiteId, String)> {
        let members = &self.facts.members;
        self.peers.retain(|site, _| members.get(site).is_some_and(|&(_, is_ours)| is_ours));
        for (&site, (address, _)) in members.iter().filter(|(site, it)| **site != own && it.1) {
            self.peers.entry(site).or_insert_with(|| Peer {
                address: address.clone(),
                link: Link::new(now, None),
                overdue: 0,
                received_bytes: 0,
                predicted_cost: None,
                fault: None,
                faults: 0,
                due: Some(Instant::now()),
            });
        }
        let due = self.peers.iter_mut().filter_map(|(&site, peer)| {
            peer.link.set_flows(now, peer.link.flows());
            peer.predicted_cost = peer.link.predicted_cost();
            peer.due.take_if(|due| *due <= Instant::now()).map(|_| (site, peer.address.clone()))
        });
        due.collect()
    }

    /// The peer to ask for these bytes now.
    pub fn cheapest(
        &self,
        tag: Tag,
        bytes: &Range<u64>,
        tried: &[SiteId],
    ) -> Option<(SiteId, f64)> {
        self.facts.directory.cheapest(tag, bytes, |site| {
            Some(
                self.peers
                    .get(&site)
                    .filter(|it| it.is_fit() && !tried.contains(&site))?
                    .link
                    .cost(),
            )
        })
    }

    /// What a fetch of them is predicted to cost, as a share of one from the origin.
    pub fn relative_cost(&self, tag: Tag, bytes: &Range<u64>) -> f64 {
        let cost = |site| self.peers.get(&site).filter(|it| it.fault.is_none())?.predicted_cost;
        let nearest =
            self.facts.directory.cheapest(tag, bytes, cost).filter(|_| self.origin_cost > 0.0);
        nearest.map_or(1.0, |(_, cost)| (cost / self.origin_cost).clamp(LEAST_COST, 1.0))
    }

    pub fn report(&self, own: SiteId) -> Vec<PeerStatus> {
        let others = self.facts.members.iter().filter(|(site, _)| **site != own);
        let mut peers = Vec::from_iter(others.map(|(site, (address, is_ours))| {
            let (peer, [titles, held_bytes]) =
                (self.peers.get(site), self.facts.stock.get(site).copied().unwrap_or_default());
            let (state, error) = match peer {
                _ if !is_ours => (
                    "refused",
                    Some("it has another secret; give both the same --cluster-secret-file".into()),
                ),
                Some(Peer { fault: Some(cause), .. }) => ("failing", Some(cause.clone())),
                Some(Peer { overdue: 1.., .. }) => ("slow", None),
                Some(_) => ("ok", None),
                None => ("joining", None),
            };
            PeerStatus {
                address: printable(address),
                state: state.into(),
                error,
                titles,
                held_bytes,
                received_bytes: peer.map_or(0, |it| it.received_bytes),
                latency_seconds: peer.and_then(|it| it.link.seconds()),
            }
        }));
        peers.sort_by(|a, b| a.address.cmp(&b.address));
        peers
    }
}
