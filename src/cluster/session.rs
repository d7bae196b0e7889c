//! This node's standing with etcd. One thread keeps the lease, stands for coordinator and lists
//! what is cached here. Another follows what all nodes list.

use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use rustc_hash::FxHashMap;
use twox_hash::XxHash3_64;

use super::etcd::{Change, EtcdError, Guard, Lease, MOST_CHANGES};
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
    /// Those of the last change that etcd took, and of the last that it was sent. Should it have
    /// another, it has lost changes, though the lease may stand.
    marks: [u64; 2],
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

    fn send(
        &mut self,
        node: &Node,
        mut changes: Vec<Change>,
        lease: Lease,
    ) -> Result<(), EtcdError> {
        self.marks[1] = rand::random();
        let key = node.keys.mark(node.post().site);
        changes.push((key.clone(), Some(node.secret.seal(&key, &self.marks[1]))));
        node.etcd.commit(Guard::None, &changes, Some(lease))?;
        self.marks[0] = self.marks[1];
        Ok(())
    }

    /// Renews the lease. Returns false if etcd no longer has all that was sent under it.
    fn stands(&mut self, node: &Node, lease: Lease) -> Result<bool, EtcdError> {
        if !node.etcd.renew(lease)? {
            return Ok(false);
        }
        let key = node.keys.mark(node.post().site);
        let mark = node.etcd.get(&key)?.and_then(|it| node.secret.open(&key, &it));
        let Some(mark) = mark.filter(|mark| self.marks.contains(mark)) else {
            tracing::warn!(
                "etcd has lost what this node listed, so it is listed again; \
                 if that goes on, another node has the same --peer-address"
            );
            return node.etcd.revoke(lease).map(|()| false);
        };
        self.marks[0] = mark;
        Ok(true)
    }

    fn tend(&mut self, node: &Node, host: &dyn Host) -> Result<(), EtcdError> {
        let (etcd, keys) = (&node.etcd, &node.keys);
        if let Some(lease) = self.lease
            && !self.stands(node, lease)?
        {
            *self = Self::default();
        }
        let lease = match self.lease {
            Some(lease) => lease,
            None => {
                let lease = etcd.grant(LEASE_LIFE)?;
                let member = keys.of(&Key::Member(node.post().address.clone()));
                self.send(node, vec![(member, Some(keys.fingerprint.clone().into()))], lease)?;
                self.note(host.holdings(true));
                *self.lease.insert(lease)
            }
        };
        *node.lease.lock() = Some(lease);
        if node.view.lock().facts.coordinator.is_none() {
            let key = keys.of(&Key::Coordinator);
            etcd.commit(
                Guard::Absent(&key),
                &[(key.clone(), Some(node.post().address.clone().into()))],
                Some(lease),
            )?;
        }
        // A long list is sent over several ticks, so that the lease does not run out meanwhile.
        let started = Instant::now();
        while !self.unsent.is_empty() && started.elapsed() < TICK {
            let rest = self.unsent.len().saturating_sub(MOST_CHANGES - 1);
            let batch = self.unsent[rest..].iter().map(|(&name, holding)| {
                let key = keys.of(&Key::Title(node.post().site, name));
                let value = holding.as_ref().map(|holding| node.secret.seal(&key, holding));
                (key, value)
            });
            self.send(node, batch.collect(), lease)?;
            self.unsent.truncate(rest);
        }
        Ok(())
    }
}

impl Node {
    pub(super) fn note_error(&self, which: usize, error: Option<impl ToString>) {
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
        self.note_error(1, None::<EtcdError>);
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
            let due = view.muster(self.now(), self.post().site);
            let has_coordinator = view.errors == [None, None] && view.facts.coordinator.is_some();
            drop(view);
            due.into_iter().for_each(|(site, address)| self.greet(site, address));
            host.set_coordinated(has_coordinator);
        }
    }
}
