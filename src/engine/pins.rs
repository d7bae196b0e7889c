//! `pin` and `unpin`. A pin is a path, so it covers what comes there later. Tending the pins makes
//! the SSD's policy agree with the list, and stores what is missing.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::anticipate::is_video;
use super::query::Trust;
use super::source::Source;
use super::targets::{Target, Targets};
use super::upkeep::{Cause, Progress, Report, UpkeepError, Verb};
use super::{Engine, Shared};
use crate::error::Error;
use crate::origin::Location;
use crate::policy::ssd::Pin;
use crate::ssd::SsdStatus;
use crate::ssd::{Array, PinnedPath};
use crate::text::printable;
use crate::units::Bytes;

/// When the pins are tended: after a change, after a failure, and otherwise.
const SOON: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(600);
const ROUTINE: Duration = Duration::from_secs(3600);
/// A file this new may be a download that has paused.
const YOUNG: Duration = Duration::from_secs(15);

#[derive(Default)]
pub(super) struct Pins {
    state: Mutex<State>,
    /// Held from reading the list to having saved it.
    saving: Mutex<()>,
}

#[derive(Default)]
struct State {
    list: Vec<PinnedPath>,
    /// The list could not be read, so the policy's pins are all that is left of it.
    is_lost: bool,
    error: Option<String>,
    due: Option<Instant>,
}

impl PinnedPath {
    /// What it pins of a file.
    fn part_of(&self, shared: &Shared, path: &Path, size: u64) -> Option<Pin> {
        match self.heads {
            _ if size == 0 || !path.starts_with(&self.path) => None,
            None => Some(Pin::WHOLE),
            Some(head) => (is_video(path) || path == self.path)
                .then(|| Pin::ends(head.0, size, shared.geometry)),
        }
    }
}

impl Pins {
    pub fn load(ssd: &Array) -> Self {
        let state = match ssd.load_pins() {
            Ok(list) => State { list, ..State::default() },
            Err(error) => State {
                is_lost: true,
                error: Some(format!("{error}; pin again")),
                ..State::default()
            },
        };
        Self { state: Mutex::new(state), saving: Mutex::default() }
    }

    fn list(&self) -> Vec<PinnedPath> {
        self.state.lock().list.clone()
    }

    /// Whether a change in this folder may concern a pin.
    pub fn touches(&self, folder: &Path) -> bool {
        let touches =
            |pin: &PinnedPath| folder.starts_with(&pin.path) || pin.path.parent() == Some(folder);
        self.state.lock().list.iter().any(touches)
    }

    pub fn report(&self, status: SsdStatus) -> SsdStatus {
        let state = self.state.lock();
        let pins = state.list.iter().map(|pin| (printable(&pin.path), pin.heads.map(|it| it.0)));
        SsdStatus { pins: pins.collect(), pin_error: state.error.clone(), ..status }
    }

    fn edit(&self, ssd: &Array, edit: impl FnOnce(&mut Vec<PinnedPath>)) -> Result<(), Cause> {
        let _one_at_a_time = self.saving.lock();
        let (before, mut list) = (self.list(), self.list());
        edit(&mut list);
        if list != before {
            ssd.save_pins(&list).map_err(Cause::Unsaved)?;
            let mut state = self.state.lock();
            (state.list, state.is_lost) = (list, false);
        }
        Ok(())
    }
}

impl Shared {
    /// Adds the files that these pins cover.
    fn gather(
        self: &Arc<Self>,
        pins: &[PinnedPath],
        trust: Trust,
        targets: &mut Targets,
    ) -> Result<(), Cause> {
        for pin in pins {
            let walked = self.walk(&pin.path, trust, &mut |path, &attributes| {
                let Some(part) = pin.part_of(self, path, attributes.size) else { return Ok(()) };
                targets.add(
                    &self.ssd,
                    Verb::Pin,
                    Target::new(self, Location::new(path, attributes), part),
                )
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
    fn apply_pins(&self, targets: &Targets) {
        for (disk, tier) in self.ssd.iter().enumerate() {
            let goes = |name: &_| targets.0.get(name).is_none_or(|it| it.disk != disk);
            tier.decide(|policy, _| {
                let dropped = Vec::from_iter(policy.pinned_names().filter(goes));
                dropped.into_iter().for_each(|name| policy.set_pin(name, None));
            });
        }
        for Target { cache_key, part, disk, .. } in targets.0.values() {
            self.ssd[*disk].decide(|policy, _| {
                // The listing may be older than what is stored. A fill finds out.
                if policy.stored_version(cache_key.name).is_none_or(|it| it == cache_key.version) {
                    policy.pin(cache_key, *part);
                }
            });
        }
    }

    /// Pins what the list covers as far as that fits, and stores it if `fills`.
    fn tend_pins(self: &Arc<Self>, fills: bool) -> Result<(), Cause> {
        let mut targets = Targets::default();
        self.gather(&self.pins.list(), Trust::Cache, &mut targets)?;
        let fits = targets.place(&self.ssd, Verb::Pin);
        if fits.as_ref().is_err_and(Cause::is_lack_of_room) {
            // What has been added to pinned folders does not displace what was there.
            targets.0.retain(|_, it| self.ssd.pin_of(&it.cache_key).is_some());
        }
        self.apply_pins(&targets);
        if fills { self.fill_pins(targets).and(fits) } else { fits }
    }

    /// One file that fails, or that the budget cannot take today, does not hold up the others.
    fn fill_pins(self: &Arc<Self>, targets: Targets) -> Result<(), Cause> {
        let mut outcome = Ok(());
        for (name, target) in targets.0 {
            let (cache_key, part, tier) = (target.cache_key, target.part, &self.ssd[target.disk]);
            let is_young = target.location.attributes.is_younger_than(YOUNG);
            let one = Targets([(name, target)].into());
            if one.missing(&self.ssd) == 0 {
                continue;
            } else if is_young {
                self.tend_pins_after(YOUNG / 2);
                continue;
            }
            let report = &mut |_: &Progress| !self.cache.lock().stopped;
            match one
                .check(&self.ssd, Verb::Pin)
                .and_then(|()| self.store((&one, Verb::Pin), report))
            {
                Ok(_) => tier.decide(|policy, _| policy.pin(&cache_key, part)),
                Err(Cause::Origin(path, error)) if error.is_outage() => {
                    return Err(Cause::Origin(path, error));
                }
                Err(cause) => outcome = outcome.and(Err(cause)),
            }
        }
        outcome
    }

    fn tend_pins_after(self: &Arc<Self>, delay: Duration) {
        let (mut state, due) = (self.pins.state.lock(), Instant::now() + delay);
        if self.ssd.is_empty() || state.is_lost || state.due.is_some_and(|sooner| sooner <= due) {
            return;
        }
        state.due = Some(due);
        self.later(delay, move |shared| {
            shared.chore(move |shared| {
                if shared.pins.state.lock().due != Some(due) {
                    return;
                }
                let _one_at_a_time = shared.warming.lock();
                if shared.pins.state.lock().due.take_if(|it| *it == due).is_none() {
                    return;
                }
                let error = shared.tend_pins(true).err().map(|error| error.to_string());
                error
                    .as_ref()
                    .inspect(|error| tracing::warn!("not all that is pinned is stored: {error}"));
                let delay = if error.is_some() { RETRY } else { ROUTINE };
                shared.pins.state.lock().error = error;
                if !shared.pins.list().is_empty() {
                    shared.tend_pins_after(delay);
                }
            });
        });
    }

    pub(super) fn tend_pins_soon(self: &Arc<Self>) {
        self.tend_pins_after(SOON);
    }

    /// Tends the pins, if there are any.
    pub(super) fn resume_pins(self: &Arc<Self>) {
        let mut pinned = self.ssd.ask(|policy, _| policy.pinned_names().next()).flatten();
        if !self.pins.list().is_empty() || pinned.next().is_some() {
            self.tend_pins_soon();
        }
    }

    /// A file has been opened. If it should be pinned and is not, it is new or has changed.
    pub(super) fn check_pin(self: &Arc<Self>, source: &Source) {
        let state = self.pins.state.lock();
        let is_wanted = |pin: &PinnedPath| {
            pin.part_of(self, &source.location.path, source.title.size.0).is_some()
        };
        let is_due = state.error.is_none() && state.list.iter().any(is_wanted);
        drop(state);
        if is_due && self.ssd.pin_of(&source.cache_key).is_none() {
            self.tend_pins_soon();
        }
    }

    /// Pins follow a rename through the mount.
    pub(super) fn move_pins(self: &Arc<Self>, [from, to]: &[PathBuf; 2], is_exchange: bool) {
        let moved = |path: &Path, from: &Path, to: &Path| {
            Some(to.iter().chain(path.strip_prefix(from).ok()?).collect())
        };
        let saved = self.pins.edit(&self.ssd, |list| {
            for PinnedPath { path, .. } in list {
                let new =
                    moved(path, from, to).or_else(|| moved(path, to, from).filter(|_| is_exchange));
                *path = new.unwrap_or(std::mem::take(path));
            }
        });
        saved.unwrap_or_else(|error| tracing::warn!("a pin has not followed its rename: {error}"));
    }

    fn pin(self: &Arc<Self>, new: &[PinnedPath], report: Report) -> Result<Progress, Cause> {
        let ssd = self.needed_ssd()?;
        let _one_at_a_time = self.warming.lock();
        let is_kept = |old: &PinnedPath| new.iter().all(|pin| pin.path != old.path);
        let mut targets = Targets::default();
        self.gather(new, Trust::Server, &mut targets)?;
        let files = targets.0.len() as u64;
        self.gather(
            &Vec::from_iter(self.pins.list().into_iter().filter(is_kept)),
            Trust::Cache,
            &mut targets,
        )?;
        targets.place(ssd, Verb::Pin)?;
        self.apply_pins(&targets);
        let stored = self.store((&targets, Verb::Pin), report).and_then(|progress| {
            self.pins.edit(&self.ssd, |list| {
                *list = list.drain(..).filter(is_kept).chain(new.iter().cloned()).collect()
            })?;
            self.apply_pins(&targets);
            self.pins.state.lock().error = None;
            Ok(Progress { files, files_done: files, ..progress })
        });
        // A pin that has failed is undone.
        self.tend_pins_after(if stored.is_ok() { ROUTINE } else { Duration::ZERO });
        stored
    }
}

/// The form in which a path of the library is compared and stored.
fn normal(path: &Path) -> PathBuf {
    path.iter().filter(|name| *name != "/" && *name != ".").collect()
}

impl Engine {
    /// Stores the files at or under these paths as [`Engine::warm`] does, and keeps them and what
    /// comes there later. With `heads` it keeps only so much of the start of each video, and a
    /// quarter as much of its end. A path's new pin replaces its old one.
    pub fn pin(
        &self,
        paths: &[PathBuf],
        heads: Option<Bytes>,
        mut report: impl FnMut(&Progress) -> bool,
    ) -> Result<Progress, UpkeepError> {
        let paths = std::collections::BTreeSet::from_iter(paths.iter().map(|path| normal(path)));
        let pins = Vec::from_iter(paths.into_iter().map(|path| PinnedPath { path, heads }));
        Ok(self.0.pin(&pins, &mut report)?)
    }

    /// Removes the pins at or under these paths, and returns how many there were as
    /// [`Progress::files`]. Their bytes stay until they are displaced.
    pub fn unpin(&self, paths: &[PathBuf]) -> Result<Progress, UpkeepError> {
        let (shared, paths) = (&self.0, Vec::from_iter(paths.iter().map(|path| normal(path))));
        let ssd = shared.needed_ssd()?;
        let _one_at_a_time = shared.warming.lock();
        let goes = |pin: &PinnedPath| paths.iter().any(|path| pin.path.starts_with(path));
        let (gone, kept): (Vec<_>, Vec<_>) = shared.pins.list().into_iter().partition(goes);
        for path in paths.iter().filter(|path| !gone.iter().any(|pin| pin.path.starts_with(path))) {
            if let Some(above) = kept.iter().find(|pin| path.starts_with(&pin.path)) {
                return Err(Cause::PinnedAbove(path.clone(), above.path.clone()).into());
            }
        }
        shared.pins.edit(ssd, |list| list.retain(|pin| !goes(pin)))?;
        let error = shared.tend_pins(false).err();
        shared.pins.state.lock().error = error.map(|error| error.to_string());
        ssd.iter().for_each(|tier| _ = tier.flush());
        Ok(Progress {
            files: gone.len() as u64,
            files_done: gone.len() as u64,
            ..Progress::default()
        })
    }
}
