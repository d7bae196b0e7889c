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
/// A node that has left or come is planned for after this, so a restart moves nothing. An order
/// that met an outage is taken up again as often.
const SETTLING: Duration = Duration::from_secs(60);
/// What a title takes in a report, beside its path.
const WISH_BYTES: usize = 72;

/// Cuts a list to what fits in one value.
fn fitted<T>(items: impl IntoIterator<Item = T>, path_len: impl Fn(&T) -> usize) -> Vec<T> {
    let mut bytes = 0;
    let fits = |item: &T| {
        bytes += path_len(item) + WISH_BYTES;
        bytes < MOST_VALUE_BYTES
    };
    items.into_iter().take_while(fits).collect()
}

fn digest(members: &[SiteId]) -> u64 {
    members.iter().fold(0, |digest, site| digest ^ site.0)
}

impl Plan {
    /// The `members` have been as they are for so long.
    fn is_spent(&self, epoch: Duration, (members, unchanged): (u64, Duration)) -> bool {
        // A plan from the future was made by a clock that is wrong.
        let age = self.made.elapsed().unwrap_or_else(|ahead| ahead.duration());
        age >= epoch || members != self.members && unchanged >= SETTLING
    }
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
        let holders = |tag| self.view.lock().facts.directory.holders(tag);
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
        self.etcd.commit(
            Guard::Equal(&title, self.post().address.as_bytes()),
            &[(key, value)],
            lease,
        )
    }

    fn hold_round(&self) -> Result<(), EtcdError> {
        let (call, started, mut reports) = (rand::random::<u64>(), Instant::now(), IndexMap::new());
        if !self.decree(self.keys.of(&Key::Call), &call, true)? {
            return Ok(());
        }
        let mut silent = self.view.lock().facts.trusted();
        let members = digest(&silent);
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
        self.decree(
            self.keys.of(&Key::Plan),
            &Plan { call, made: SystemTime::now(), members },
            false,
        )
        .map(drop)
    }

    pub(super) fn coordinate(&self) {
        let (mut members, mut since) = (0, Instant::now());
        while self.pause(TICK) {
            let view = self.view.lock();
            let present = digest(&view.facts.trusted());
            if std::mem::replace(&mut members, present) != present {
                since = Instant::now();
            }
            let is_due = view
                .facts
                .plan
                .is_none_or(|it| it.is_spent(self.epoch, (members, since.elapsed())));
            let is_ours = view.facts.coordinator.as_ref() == Some(&self.post().address)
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
                (self.keys.report(self.post().site), fitted(wishes, |(path, _)| path.len()));
            let value = self
                .secret
                .seal(&key, &Report { call, space, bandwidth: self.config.bandwidth.0, wishes });
            answered =
                self.etcd.commit(Guard::None, &[(key, Some(value))], lease).ok().map(|_| call);
        }
    }

    /// Carries out each order, until it is done or there is a newer one.
    pub(super) fn obey(&self, host: &dyn Host) {
        let (mut obeyed, mut interrupted) = (None, None::<Instant>);
        let key = self.keys.order(self.post().site);
        while self.pause(TICK / 2) {
            let plan = self.view.lock().facts.plan;
            let is_due = plan != obeyed || interrupted.is_some_and(|at| at.elapsed() >= SETTLING);
            let Some(Ok(order)) = is_due.then(|| self.etcd.get(&key)) else { continue };
            let order = order.and_then(|it| self.secret.open::<Order>(&key, &it));
            let goes_on = || !self.is_stopped() && self.view.lock().facts.plan == plan;
            let met_outage = order.is_some_and(|order| host.carry_out(&order, &goes_on));
            (obeyed, interrupted) = (plan, met_outage.then(Instant::now));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plan_lasts_an_epoch_or_until_other_members_have_settled() {
        let [both, one] = [&[SiteId(5), SiteId(6)][..], &[SiteId(5)]].map(digest);
        let plan = Plan { call: 0, made: SystemTime::now() - 10 * SETTLING, members: both };
        let cases = [(9, both, 0), (20, both, 9), (20, one, 0), (20, one, 1)];
        assert_eq!(
            cases.map(|(epoch, it, still)| plan.is_spent(epoch * SETTLING, (it, still * SETTLING))),
            [true, false, false, true]
        );
    }
}
