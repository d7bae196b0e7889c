//! This machine under `spa`: what it asks the coordinator for, and storing what it is told to.

use std::ffi::OsStr;
use std::num::NonZeroUsize;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use lru::LruCache;
use parking_lot::Mutex;

use super::fill::Filler;
use super::progress::Cause;
use super::targets::{Target, Targets};
use crate::cluster::Wishes;
use crate::fs::Trust;
use crate::origin::Location;
use crate::policy::network::Wish;
use crate::policy::ssd::{FetchCosts, Holder, Name, Pin};
use crate::policy::targets::Purpose;
use crate::read::Known;
use crate::text::printable;

const MOST_VIEWED: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

pub(super) struct Placed {
    filler: Arc<Filler>,
    bytes: AtomicU64,
    /// The paths of the titles that were last read. The history has only their hashes.
    viewed: Mutex<LruCache<Name, (PathBuf, Known)>>,
}

impl Placed {
    pub fn new(filler: Arc<Filler>) -> Self {
        Self { filler, bytes: AtomicU64::new(0), viewed: Mutex::new(LruCache::new(MOST_VIEWED)) }
    }

    /// What it has stored on the coordinator's orders.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    fn is_on(&self) -> bool {
        self.filler.ssd().ask(|policy, _| policy.is_placed()).any(|it| it)
    }

    /// The title is being read, or has been lately.
    pub fn viewed(&self, path: PathBuf, known @ (tag, cache_key): Known) {
        let ssd = self.filler.ssd();
        if ssd
            .ask(|it, now| it.is_placed() && it.predicted_viewings(now, cache_key.name).is_some())
            .any(|it| it)
        {
            self.viewed.lock().put(tag.name, (path, known));
        }
    }

    pub fn wishes(&self, costs: &impl FetchCosts) -> Option<(u64, Wishes)> {
        let ssd = self.is_on().then(|| self.filler.ssd())?;
        let viewed = Vec::from_iter(self.viewed.lock().iter().map(|(_, it)| it.clone()));
        let wishes = viewed.into_iter().filter_map(|(path, (tag, cache_key))| {
            let viewings = ssd.ask(|it, now| it.predicted_viewings(now, cache_key.name));
            let (viewings, size) = (viewings.flatten().reduce(f64::max)?, cache_key.version.size.0);
            let (stored, cost) = (ssd.stored_bytes(&cache_key), costs.of(tag, &(0..size)));
            Some((path.as_os_str().as_bytes().into(), Wish { tag, size, stored, viewings, cost }))
        });
        let space: u64 = ssd.ask(|policy, _| policy.placeable_space()).sum();
        Some((space, wishes.collect()))
    }

    /// None of them is displaced for another. One that the budget cannot take is left out.
    pub fn carry_out(&self, paths: &[Vec<u8>], goes_on: &dyn Fn() -> bool) -> bool {
        if !self.is_on() {
            return false;
        }
        let (filler, ssd, mut met_outage) = (&self.filler, self.filler.ssd(), false);
        let targets = Vec::from_iter(paths.iter().take_while(|_| goes_on()).filter_map(|path| {
            let path = Path::new(OsStr::from_bytes(path));
            let found = filler.walker.find(path, Trust::Cache);
            let found = found.inspect_err(|it| met_outage |= it.is_outage());
            let attributes = Some(found.ok()?.attributes).filter(|it| it.is_file())?;
            Some(Target::new(&filler.names, Location::new(path, attributes), Pin::WHOLE))
        }));
        let holds = targets
            .iter()
            .flat_map(|it| ssd.iter().map(|tier| tier.hold(it.cache_key, Holder::Warm)));
        let _holds = Vec::from_iter(holds);
        let lacks = |it: &Target| ssd.stored_bytes(&it.cache_key) < it.cache_key.version.size.0;
        for mut one in
            targets.into_iter().filter(lacks).take_while(|_| goes_on()).map(Targets::from)
        {
            let stored = one.place(ssd, Purpose::Warm).and_then(|()| {
                filler.fill(&ssd[one.0[0].disk], &one.0[0], &mut |stored| {
                    self.bytes.fetch_add(stored.map_err(|_| Cause::Cancelled)?, Relaxed);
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
