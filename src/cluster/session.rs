//! This node's standing with etcd. One thread keeps the lease, stands for coordinator and lists
//! what is cached here. Another follows what all nodes list.

use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use rustc_hash::FxHashMap;
use twox_hash::XxHash3_64;

use super::etcd::{EtcdError, Guard, Lease, MOST_CHANGES};
use super::keys::Key;
use super::view::{Facts, News};
use super::{Host, Node, TICK};
use crate::policy::network::Holding;
use crate::policy::ssd::Name;
use crate::units::MIB;

/// A node that is silent this long has left.
const LEASE_LIFE: Duration = Duration::from_secs(6);
/// However much happens, etcd is not asked more often than this.
const LEAST_TICK: Duration = Duration::from_millis(100);
/// One node lists no more titles. Those under [`SMALL`] may take half of the places.
const MOST_TITLES: usize = 100_000;
const SMALL: u64 = MIB;

#[derive(Default)]
struct Session {
    lease: Option<Lease>,
    /// A hash of each holding that is listed, or about to be.
    listed: FxHashMap<Name, u64>,
    unsent: IndexMap<Name, Option<Holding>>,
}

impl Session {
    fn note(&mut self, changes: Vec<(Name, Option<Holding>)>) {
        for (name, holding) in changes {
            let is_news = match &holding {
                None => self.listed.remove(&name).is_some(),
                Some(holding) => {
                    let most = if holding.bytes() < SMALL { MOST_TITLES / 2 } else { MOST_TITLES };
                    let hash =
                        XxHash3_64::oneshot(&postcard::to_stdvec(holding).expect("plain data"));
                    let has_place = self.listed.len() < most || self.listed.contains_key(&name);
                    has_place && self.listed.insert(name, hash) != Some(hash)
                }
            };
            if is_news {
                self.unsent.insert(name, holding);
            }
        }
    }

    fn tend(&mut self, node: &Node, host: &dyn Host) -> Result<(), EtcdError> {
        let (etcd, keys) = (&node.etcd, &node.keys);
        if let Some(lease) = self.lease
            && !etcd.renew(lease)?
        {
            *self = Self::default();
        }
        let lease = match self.lease {
            Some(lease) => lease,
            None => {
                let lease = etcd.grant(LEASE_LIFE)?;
                let member = (
                    keys.of(&Key::Member(node.address.clone())),
                    Some(keys.fingerprint.clone().into()),
                );
                etcd.commit(Guard::None, &[member], Some(lease))?;
                self.note(host.holdings(true));
                *self.lease.insert(lease)
            }
        };
        *node.lease.lock() = Some(lease);
        if node.view.lock().facts.coordinator.is_none() {
            let key = keys.of(&Key::Coordinator);
            etcd.commit(
                Guard::Absent(&key),
                &[(key.clone(), Some(node.address.clone().into()))],
                Some(lease),
            )?;
        }
        // A long list is sent over several ticks, so that the lease does not run out meanwhile.
        let started = Instant::now();
        while !self.unsent.is_empty() && started.elapsed() < TICK {
            let rest = self.unsent.len().saturating_sub(MOST_CHANGES);
            let batch = self.unsent[rest..].iter().map(|(&name, holding)| {
                let key = keys.of(&Key::Title(node.site, name));
                let value = holding.as_ref().map(|holding| node.secret.seal(&key, holding));
                (key, value)
            });
            etcd.commit(Guard::None, &Vec::from_iter(batch), Some(lease))?;
            self.unsent.truncate(rest);
        }
        Ok(())
    }
}

impl Node {
    fn note_error(&self, which: usize, error: Option<EtcdError>) {
        let (mut view, error) = (self.view.lock(), error.map(|error| error.to_string()));
        if let Some(error) = error.as_ref().filter(|_| view.errors == [None, None]) {
            tracing::warn!("the cluster goes on with the peers that it knows: {error}");
        }
        view.is_joined |= which == 0 && error.is_none();
        view.errors[which] = error;
    }

    pub(super) fn keep_session(&self, host: &dyn Host) {
        let mut session = Session::default();
        loop {
            let changes = host.holdings(false);
            if session.lease.is_some() {
                session.note(changes);
            }
            self.note_error(0, session.tend(self, host).err());
            if self.pause(LEAST_TICK) {
                let _ = self.hurry.1.recv_timeout(TICK - LEAST_TICK);
            }
            if self.is_stopped() {
                break;
            }
        }
        // Without this, the others notice when the lease runs out.
        session.lease.map(|lease| self.etcd.revoke(lease));
    }

    pub(super) fn follow(&self) {
        loop {
            self.note_error(1, self.follow_afresh().err());
            if !self.pause(TICK) {
                return;
            }
        }
    }

    /// Returns when it has lost track.
    fn follow_afresh(&self) -> Result<(), EtcdError> {
        let (mut facts, prefix) = (Facts::default(), &self.keys.followed);
        let news = |(key, value): (String, Option<Vec<u8>>)| News::of(self, &key, value.as_deref());
        let mut seen = self
            .etcd
            .list(prefix, |change| news(change).into_iter().for_each(|it| facts.learn(it)))?;
        let old = std::mem::replace(&mut self.view.lock().facts, facts);
        drop(old);
        self.note_error(1, None);
        let learn = |change| {
            news(change).into_iter().for_each(|it| self.view.lock().facts.learn(it));
            !self.is_stopped()
        };
        while let Some(next) =
            self.etcd.watch(prefix, seen, learn)?.filter(|_| self.pause(LEAST_TICK))
        {
            seen = next;
        }
        Ok(())
    }

    /// What has to go on while etcd hangs.
    pub(super) fn watch_peers(self: &Arc<Self>, host: &dyn Host) {
        while self.pause(TICK / 2) {
            let origin_cost = host.origin_latency().as_secs_f64();
            let mut view = self.view.lock();
            view.origin_cost = origin_cost;
            let due = view.muster(self.now(), self.site);
            let has_coordinator = view.errors == [None, None] && view.facts.coordinator.is_some();
            drop(view);
            due.into_iter().for_each(|(site, address)| self.greet(site, address));
            host.set_coordinated(has_coordinator);
        }
    }
}
