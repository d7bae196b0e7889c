//! The engine under `spa`: what it asks the coordinator for, and storing what it is told to.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Shared;
use super::query::Trust;
use super::targets::{Target, Targets};
use super::upkeep::{Cause, Verb};
use crate::cluster::Wishes;
use crate::origin::Location;
use crate::policy::network::Wish;
use crate::policy::ssd::{FetchCosts, Holder, Pin};
use crate::text::printable;

impl Shared {
    fn is_placed(&self) -> bool {
        self.ssd.ask(|policy, _| policy.is_placed()).any(|it| it)
    }

    pub(super) fn wishes(&self) -> Option<(u64, Wishes)> {
        let sharing = self.sharing.as_ref().filter(|_| self.is_placed())?;
        let viewed = Vec::from_iter(sharing.viewed.lock().iter().map(|(_, it)| it.clone()));
        let wishes = viewed.into_iter().filter_map(|(path, (tag, cache_key))| {
            let viewings = self.ssd.ask(|it, now| it.predicted_viewings(now, cache_key.name));
            let (viewings, size) = (viewings.flatten().reduce(f64::max)?, cache_key.version.size.0);
            let (stored, cost) =
                (self.ssd.stored_bytes(&cache_key), sharing.node.of(tag, &(0..size)));
            Some((path.as_os_str().as_bytes().into(), Wish { tag, size, stored, viewings, cost }))
        });
        let space: u64 = self.ssd.ask(|policy, _| policy.placeable_space()).sum();
        Some((space, wishes.collect()))
    }

    /// None of them is displaced for another. One that the budget cannot take is left out.
    pub(super) fn carry_out(
        self: &Arc<Self>,
        paths: &[Vec<u8>],
        goes_on: &dyn Fn() -> bool,
    ) -> bool {
        let Some(sharing) = self.sharing.as_ref().filter(|_| self.is_placed()) else {
            return false;
        };
        let mut met_outage = false;
        let targets = Vec::from_iter(paths.iter().take_while(|_| goes_on()).filter_map(|path| {
            let path = Path::new(OsStr::from_bytes(path));
            let found =
                self.find(path, Trust::Cache).inspect_err(|it| met_outage |= it.is_outage());
            let attributes = Some(found.ok()?.attributes).filter(|it| it.is_file())?;
            Some(Target::new(self, Location::new(path, attributes), Pin::WHOLE))
        }));
        let holds = targets
            .iter()
            .flat_map(|it| self.ssd.iter().map(|tier| tier.hold(it.cache_key, Holder::Warm)));
        let _holds = Vec::from_iter(holds);
        let lacks =
            |it: &Target| self.ssd.stored_bytes(&it.cache_key) < it.cache_key.version.size.0;
        for target in targets.into_iter().filter(lacks).take_while(|_| goes_on()) {
            let mut one = Targets([(target.cache_key.name, target)].into());
            let stored = one.place(&self.ssd, Verb::Warm).and_then(|()| {
                self.fill(&self.ssd[one.0[0].disk], &one.0[0], &mut |stored| {
                    sharing.placed_bytes.fetch_add(stored.map_err(|_| Cause::Cancelled)?, Relaxed);
                    goes_on().then_some(()).ok_or(Cause::Cancelled)
                })
            });
            if let Err(cause) = stored {
                met_outage |= matches!(cause, Cause::Origin(_, error) if error.is_outage());
                tracing::debug!(
                    "{} was not placed here: {cause}",
                    printable(&one.0[0].location.path)
                );
            }
        }
        met_outage
    }
}
