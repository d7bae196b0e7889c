//! Placement for `spa`. Once an epoch the coordinator calls for reports, plans, and gives each
//! node an order.
//!
//! A plan starts from what the directory lists, and an order only names titles to hold. So a plan
//! that is cut short, or made twice, does no harm, and a new coordinator needs nothing of the old.

use std::time::{Duration, Instant, SystemTime};

use indexmap::IndexMap;
use rustc_hash::FxHashMap;

use super::etcd::{EtcdError, Guard};
use super::keys::{Key, MOST_VALUE_BYTES, Order, Plan, Report};
use super::{Host, Node, TICK};
use crate::policy::network::{Scheme, SiteId, Tag, plan};
use crate::policy::placement::Site;

/// Nodes that have not reported by then are left out of the plan.
const REPORT_WAIT: Duration = Duration::from_secs(10);
/// What a title takes in a report, beside its path.
const WISH_BYTES: usize = 64;

/// Cuts a list to what fits in one value.
fn fitted<T>(items: impl IntoIterator<Item = T>, path_len: impl Fn(&T) -> usize) -> Vec<T> {
    let mut bytes = 0;
    let fits = |item: &T| {
        bytes += path_len(item) + WISH_BYTES;
        bytes < MOST_VALUE_BYTES
    };
    items.into_iter().take_while(fits).collect()
}

impl Node {
    /// Each node's order.
    fn plan(&self, reports: &IndexMap<SiteId, Report>) -> Vec<Order> {
        let wishes = reports.values().flat_map(|report| &report.wishes);
        let paths = FxHashMap::from_iter(wishes.map(|(path, wish)| (wish.tag, path)));
        let reports = reports.iter().map(|(&id, Report { space, bandwidth, wishes, .. })| {
            let site = Site { space: *space, bandwidth: *bandwidth as f64 };
            (id, (site, wishes.iter().map(|&(_, wish)| wish).collect()))
        });
        let holders = |tag, bytes| self.view.lock().facts.directory.holders(tag, bytes);
        let order = |tags: Vec<Tag>| fitted(tags.iter().map(|tag| paths[tag].clone()), Vec::len);
        plan(Scheme::Spa, &reports.collect(), holders).into_iter().map(order).collect()
    }

    /// Writes a value, unless another node has become the coordinator.
    fn decree(
        &self,
        key: String,
        value: &impl serde::Serialize,
        is_leased: bool,
    ) -> Result<bool, EtcdError> {
        let (title, lease) =
            (self.keys.of(&Key::Coordinator), self.lease.lock().filter(|_| is_leased));
        let value = Some(self.secret.seal(&key, value));
        self.etcd.commit(Guard::Equal(&title, self.address.as_bytes()), &[(key, value)], lease)
    }

    fn hold_round(&self) -> Result<(), EtcdError> {
        let (call, started, mut reports) = (rand::random::<u64>(), Instant::now(), IndexMap::new());
        if !self.decree(self.keys.of(&Key::Call), &call, true)? {
            return Ok(());
        }
        let members = self.view.lock().facts.members.clone();
        let mut silent =
            Vec::from_iter(members.into_iter().filter(|(_, it)| it.1).map(|(site, _)| site));
        silent.sort_unstable();
        while !silent.is_empty() && started.elapsed() < REPORT_WAIT && self.pause(TICK) {
            for &site in &silent {
                let key = self.keys.report(site);
                let report =
                    self.etcd.get(&key)?.and_then(|it| self.secret.open::<Report>(&key, &it));
                reports.extend(report.filter(|it| it.call == call).map(|it| (site, it)));
            }
            silent.retain(|site| {
                !reports.contains_key(site) && self.view.lock().facts.members.contains_key(site)
            });
        }
        reports.retain(|_, report| report.space > 0);
        reports.sort_keys();
        for (&site, order) in reports.keys().zip(self.plan(&reports)) {
            self.decree(self.keys.order(site), &order, true)?;
        }
        self.decree(self.keys.of(&Key::Plan), &Plan { call, made: SystemTime::now() }, false)
            .map(drop)
    }

    pub(super) fn coordinate(&self) {
        while self.pause(TICK) {
            let view = self.view.lock();
            // A plan from the future was made by a clock that is wrong.
            let age = |plan: Plan| plan.made.elapsed().unwrap_or_else(|ahead| ahead.duration());
            let is_due = view.facts.plan.is_none_or(|plan| age(plan) >= self.epoch);
            let is_ours = view.facts.coordinator.as_ref() == Some(&self.address)
                && view.errors == [None, None];
            drop(view);
            if is_due
                && is_ours
                && let Err(error) = self.hold_round()
            {
                tracing::warn!("titles were not placed: {error}");
            }
        }
    }

    /// Answers each call. A node that does not take part reports no space.
    pub(super) fn report(&self, host: &dyn Host) {
        let mut answered = None;
        while self.pause(TICK / 2) {
            let (call, lease) = (self.view.lock().facts.call, *self.lease.lock());
            let Some(call) = call.filter(|_| call != answered && lease.is_some()) else { continue };
            let (space, mut wishes) = host.wishes();
            wishes.sort_by(|a, b| b.1.demand().total_cmp(&a.1.demand()));
            let (key, wishes) =
                (self.keys.report(self.site), fitted(wishes, |(path, _)| path.len()));
            let value =
                self.secret.seal(&key, &Report { call, space, bandwidth: self.bandwidth, wishes });
            answered =
                self.etcd.commit(Guard::None, &[(key, Some(value))], lease).ok().map(|_| call);
        }
    }

    /// Carries out each order, until it is done or there is a newer one.
    pub(super) fn obey(&self, host: &dyn Host) {
        let (mut obeyed, key) = (None, self.keys.order(self.site));
        while self.pause(TICK / 2) {
            let plan = self.view.lock().facts.plan;
            let Some(Ok(order)) = (plan != obeyed).then(|| self.etcd.get(&key)) else { continue };
            obeyed = plan;
            if let Some(order) = order.and_then(|it| self.secret.open::<Order>(&key, &it)) {
                host.carry_out(&order, &|| {
                    !self.is_stopped() && self.view.lock().facts.plan == plan
                });
            }
        }
    }
}
