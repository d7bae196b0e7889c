//! `pin` and `unpin`. A pin is a path, so it covers what comes there later. Tending the pins makes
//! the SSD's policy agree with the list, and stores what is missing.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::fill::Filler;
use super::pin_list::{PinList, part_of};
use super::progress::{Cause, Progress, Report};
use super::targets::{Target, Targets};
use crate::error::Error;
use crate::fs::{Rename, Trust};
use crate::origin::Location;
use crate::policy::targets::Purpose;
use crate::read::Source;
use crate::ssd::PinnedPath;
use crate::threads::{Timer, Workers};
use crate::units::Bytes;

/// When the pins are tended: after a change, after a failure, and otherwise.
const SOON: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(600);
const ROUTINE: Duration = Duration::from_secs(3600);
/// A file this new may be a download that has paused.
const YOUNG: Duration = Duration::from_secs(15);

pub(crate) struct Pins {
    filler: Arc<Filler>,
    list: PinList,
    timer: Arc<Timer>,
    chores: Workers,
    /// Why not all that is pinned is stored.
    error: Mutex<Option<String>>,
    /// When they are next to be tended.
    due: Mutex<Option<Instant>>,
}

/// The form in which a path of the library is compared and stored.
fn normal(path: &Path) -> PathBuf {
    path.iter().filter(|name| *name != "/" && *name != ".").collect()
}

impl Pins {
    pub(super) fn new(filler: Arc<Filler>, timer: Arc<Timer>, chores: Workers) -> Self {
        let list = filler.ssd().load_pins();
        let error = Mutex::new(list.as_ref().err().map(|error| format!("{error}; pin again")));
        Self { filler, list: PinList::new(list.ok()), timer, chores, error, due: Mutex::default() }
    }

    pub fn list(&self) -> Vec<PinnedPath> {
        self.list.get()
    }

    pub fn error(&self) -> Option<String> {
        self.error.lock().clone()
    }

    pub fn pin(
        self: &Arc<Self>,
        paths: &[PathBuf],
        heads: Option<Bytes>,
        report: Report,
    ) -> Result<Progress, Cause> {
        let paths = BTreeSet::from_iter(paths.iter().map(|path| normal(path)));
        let new = Vec::from_iter(paths.into_iter().map(|path| PinnedPath { path, heads }));
        let ssd = self.filler.needed_ssd()?;
        let _one_at_a_time = self.filler.turn();
        let is_kept = |old: &PinnedPath| new.iter().all(|pin| pin.path != old.path);
        let mut targets = Targets::default();
        self.gather(&new, Trust::Server, &mut targets)?;
        let files = targets.0.len() as u64;
        let kept = Vec::from_iter(self.list().into_iter().filter(is_kept));
        self.gather(&kept, Trust::Cache, &mut targets)?;
        targets.place(ssd, Purpose::Pin)?;
        self.apply(&targets);
        let stored = self.filler.store((&targets, Purpose::Pin), report).and_then(|progress| {
            self.list.edit(ssd, |list| {
                *list = list.drain(..).filter(is_kept).chain(new.iter().cloned()).collect()
            })?;
            self.apply(&targets);
            *self.error.lock() = None;
            Ok(Progress { files, files_done: files, ..progress })
        });
        // A pin that has failed is undone.
        self.tend_after(if stored.is_ok() { ROUTINE } else { Duration::ZERO });
        stored
    }

    pub fn unpin(self: &Arc<Self>, paths: &[PathBuf]) -> Result<Progress, Cause> {
        let paths = Vec::from_iter(paths.iter().map(|path| normal(path)));
        let ssd = self.filler.needed_ssd()?;
        let _one_at_a_time = self.filler.turn();
        let goes = |pin: &PinnedPath| paths.iter().any(|path| pin.path.starts_with(path));
        let (gone, kept): (Vec<_>, Vec<_>) = self.list().into_iter().partition(goes);
        for path in paths.iter().filter(|path| !gone.iter().any(|pin| pin.path.starts_with(path))) {
            if let Some(above) = kept.iter().find(|pin| path.starts_with(&pin.path)) {
                return Err(Cause::PinnedAbove(path.clone(), above.path.clone()));
            }
        }
        self.list.edit(ssd, |list| list.retain(|pin| !goes(pin)))?;
        let error = self.tend(false).err();
        *self.error.lock() = error.map(|error| error.to_string());
        ssd.iter().for_each(|tier| _ = tier.flush());
        let files = gone.len() as u64;
        Ok(Progress { files, files_done: files, ..Progress::default() })
    }

    /// Tends the pins, if there are any.
    pub fn resume(self: &Arc<Self>) {
        let mut pinned = self.filler.ssd().ask(|policy, _| policy.pinned_names().next()).flatten();
        if self.list.any(|_| true) || pinned.next().is_some() {
            self.tend_after(SOON);
        }
    }

    pub(super) fn folders_changed(self: &Arc<Self>, folders: &[PathBuf]) {
        let touches = |folder: &PathBuf| {
            self.list.any(|pin| folder.starts_with(&pin.path) || pin.path.parent() == Some(folder))
        };
        if folders.iter().any(touches) {
            self.tend_after(SOON);
        }
    }

    /// If the file should be pinned and is not, it is new or has changed.
    pub(super) fn opened(self: &Arc<Self>, source: &Source) {
        let (file, pages) =
            ((&*source.location.path, source.title.size.0), self.filler.pipeline.cache.geometry);
        if self.list.any(|pin| part_of(pin, file, pages).is_some())
            && self.error().is_none()
            && self.filler.ssd().pin_of(&source.cache_key).is_none()
        {
            self.tend_after(SOON);
        }
    }

    /// Pins follow a rename through the mount.
    pub(super) fn follow(&self, Rename { paths: [from, to], is_exchange }: &Rename) {
        let moved = |path: &Path, from: &Path, to: &Path| {
            Some(to.iter().chain(path.strip_prefix(from).ok()?).collect())
        };
        let saved = self.list.edit(self.filler.ssd(), |list| {
            for PinnedPath { path, .. } in list {
                let new = moved(path, from, to)
                    .or_else(|| moved(path, to, from).filter(|_| *is_exchange));
                *path = new.unwrap_or(std::mem::take(path));
            }
        });
        saved.unwrap_or_else(|error| tracing::warn!("a pin has not followed its rename: {error}"));
    }

    fn tend_after(self: &Arc<Self>, delay: Duration) {
        if self.filler.ssd().is_empty() || self.list.is_lost() {
            return;
        }
        let (mut planned, due) = (self.due.lock(), Instant::now() + delay);
        if planned.is_none_or(|planned| due < planned) {
            *planned = Some(due);
            let tend = move |this: &Arc<Self>| this.tend_if_due(due);
            self.timer.later(self, delay, move |this| this.chores.run_with(this, tend));
        }
    }

    fn tend_if_due(self: &Arc<Self>, due: Instant) {
        if *self.due.lock() != Some(due) {
            return;
        }
        let _one_at_a_time = self.filler.turn();
        if self.due.lock().take_if(|it| *it == due).is_none() {
            return;
        }
        let error = self.tend(true).err().map(|error| error.to_string());
        error.as_ref().inspect(|error| tracing::warn!("not all that is pinned is stored: {error}"));
        let delay = if error.is_some() { RETRY } else { ROUTINE };
        *self.error.lock() = error;
        if self.list.any(|_| true) {
            self.tend_after(delay);
        }
    }

    /// Pins what the list covers as far as that fits, and stores it if `fills`.
    fn tend(self: &Arc<Self>, fills: bool) -> Result<(), Cause> {
        let (ssd, mut targets) = (self.filler.ssd(), Targets::default());
        self.gather(&self.list(), Trust::Cache, &mut targets)?;
        let fits = targets.place(ssd, Purpose::Pin);
        if fits.as_ref().is_err_and(Cause::is_lack_of_room) {
            // What has been added to pinned folders does not displace what was there.
            targets.0.retain(|_, it| ssd.pin_of(&it.cache_key).is_some());
        }
        self.apply(&targets);
        if fills { self.fill(targets).and(fits) } else { fits }
    }

    /// Adds the files that these pins cover.
    fn gather(
        &self,
        pins: &[PinnedPath],
        trust: Trust,
        targets: &mut Targets,
    ) -> Result<(), Cause> {
        let Filler { walker, names, pipeline, .. } = &*self.filler;
        for pin in pins {
            let walked = walker.walk(&pin.path, trust, &mut |path, &file| {
                let Some(part) = part_of(pin, (path, file.size), pipeline.cache.geometry) else {
                    return Ok(());
                };
                let target = Target::new(names, Location::new(path, file), part);
                targets.add(self.filler.ssd(), Purpose::Pin, target)
            });
            match walked {
                // What was pinned has been deleted, and may come back.
                Err(Cause::Origin(_, Error::Origin(libc::ENOENT | libc::ENOTDIR)))
                    if trust == Trust::Cache => {}
                walked => walked?,
            }
        }
        Ok(())
    }

    /// Makes these the policy's pins, and no others.
    fn apply(&self, targets: &Targets) {
        let ssd = self.filler.ssd();
        for (disk, tier) in ssd.iter().enumerate() {
            let goes = |name: &_| targets.0.get(name).is_none_or(|it| it.disk != disk);
            tier.decide(|policy, _| {
                let dropped = Vec::from_iter(policy.pinned_names().filter(goes));
                dropped.into_iter().for_each(|name| policy.set_pin(name, None));
            });
        }
        for Target { cache_key, part, disk, .. } in targets.0.values() {
            ssd[*disk].decide(|policy, _| {
                // The listing may be older than what is stored. A fill finds out.
                if policy.stored_version(cache_key.name).is_none_or(|it| it == cache_key.version) {
                    policy.pin(cache_key, *part);
                }
            });
        }
    }

    /// One file that fails, or that the budget cannot take today, does not hold up the others.
    fn fill(self: &Arc<Self>, targets: Targets) -> Result<(), Cause> {
        let (ssd, mut outcome) = (self.filler.ssd(), Ok(()));
        for target in targets.0.into_values() {
            let (cache_key, part, tier) = (target.cache_key, target.part, &ssd[target.disk]);
            if target.needs(tier).missing == 0 {
                continue;
            } else if target.location.attributes.is_younger_than(YOUNG) {
                self.tend_after(YOUNG / 2);
                continue;
            }
            let one = Targets::from(target);
            let report = &mut |_: &Progress| !self.filler.pipeline.cache.is_stopped();
            let fits = one.check(ssd, Purpose::Pin);
            match fits.and_then(|()| self.filler.store((&one, Purpose::Pin), report)) {
                Ok(_) => tier.decide(|policy, _| policy.pin(&cache_key, part)),
                Err(Cause::Origin(path, error)) if error.is_outage() => {
                    return Err(Cause::Origin(path, error));
                }
                Err(cause) => outcome = outcome.and(Err(cause)),
            }
        }
        outcome
    }
}
