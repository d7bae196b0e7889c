//! Calls on the origin. Each runs on a pool and races a timer, so no caller waits for longer than
//! it has patience for.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::atomic::AtomicCell;

use super::Shared;
use super::moved::follow_folder;
use super::presence::Scope;
use crate::catalog::{Inode, Naming, Seen};
use crate::error::{Error, Result};
use crate::origin::{Held, Location};
use crate::threads::{Alarm, Prize};

/// The pause between the tries of a read.
const RETRY: Duration = Duration::from_millis(200);
/// How long a call that finds its file gone waits to learn of a rename.
const RENAME_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Patience {
    /// The caller has something to fall back on.
    Brief,
    /// The same, but that is known to be out of date.
    Firm,
    /// Up to the origin's timeout.
    Full,
    /// The same, for a reader, and trying again while the origin is away.
    Read,
    /// For as long as the origin answers other calls. An fsync may take minutes.
    Lasting,
}

/// A call that is under way.
pub(super) struct Call {
    pub inode: Inode,
    started: Instant,
    /// The last sign of life, in nanoseconds from the start.
    pulse: AtomicCell<u64>,
    is_abandoned: AtomicCell<bool>,
}

impl Call {
    /// Something that it found.
    pub fn saw<T>(&self, value: T) -> Seen<T> {
        Seen { value, at: self.started }
    }

    /// The origin has answered a part, so the caller's patience starts again.
    pub fn pulse(&self) {
        self.pulse.store(self.started.elapsed().as_nanos() as u64);
    }

    /// Fails if the caller has been told that the call failed. Ask before changing anything.
    pub fn is_wanted(&self) -> Result<()> {
        if self.is_abandoned.load() { Err(Error::TimedOut) } else { Ok(()) }
    }
}

type Failure = Box<dyn FnOnce(&Arc<Shared>) + Send>;

/// The timer's side of a call.
struct Vigil {
    call: Arc<Call>,
    patience: Patience,
    limit: Duration,
    has_ended: Box<dyn Fn() -> bool + Send>,
    fail: Failure,
}

impl Shared {
    /// Makes a call about `inode`. `done` runs exactly once: with the result, or with an outage
    /// when patience ends. What `work` records in the catalog stands, however late it comes.
    pub(super) fn ask<T: 'static>(
        self: &Arc<Self>,
        (inode, patience): (Inode, Patience),
        work: impl FnMut(&Arc<Self>, &Call) -> Result<T> + Send + 'static,
        done: impl FnOnce(&Arc<Self>, Result<T>) + Send + 'static,
    ) {
        let scope = self.names.lock().catalog.nodes.get(inode).map_or(
            Scope { folder: inode, device: 0 },
            |node| {
                let file = &node.attributes.value;
                Scope {
                    folder: if file.is_folder() { inode } else { node.parent },
                    device: file.id.device,
                }
            },
        );
        let limit = self.presence.lock().limit(patience, scope, self.config.origin_timeout);
        let Some(limit) = limit else { return done(self, Err(Error::TimedOut)) };
        let (pulse, is_abandoned) = Default::default();
        let call = Arc::new(Call { inode, started: Instant::now(), pulse, is_abandoned });
        let (done, late) = Prize::pair(done);
        let (ended, abandoned) = (late.clone(), Arc::clone(&call));
        let fail = Box::new(move |shared: &Arc<Self>| {
            let mut presence = shared.presence.lock();
            if let Some(done) = late.take() {
                abandoned.is_abandoned.store(true);
                presence.fell_behind(scope);
                drop(presence);
                shared.suspect(Error::TimedOut);
                done(shared, Err(Error::TimedOut));
            }
        });
        let has_ended = Box::new(move || ended.is_taken());
        let alarm = self
            .keep_vigil(Vigil { call: Arc::clone(&call), patience, limit, has_ended, fail }, limit);

        let pool = if patience == Patience::Read { &self.checks } else { &self.calls };
        let shared = Arc::clone(self);
        pool.run(move || {
            let result = shared.make(&call, patience, work);
            shared.timer.cancel(alarm);
            match done.take() {
                Some(done) => done(&shared, result),
                None => shared.presence.lock().caught_up(scope),
            }
        });
    }

    fn make<T>(
        self: &Arc<Self>,
        call: &Call,
        patience: Patience,
        mut work: impl FnMut(&Arc<Self>, &Call) -> Result<T>,
    ) -> Result<T> {
        loop {
            call.is_wanted()?;
            self.hear();
            let result = work(self, call).map_err(|error| explain(self, call.inode, error));
            self.note_identity();
            match result {
                Err(Error::Stale) => missed(self, call.inode),
                Err(error) if error.is_outage() => {
                    self.suspect(error);
                    if patience == Patience::Read {
                        std::thread::sleep(RETRY);
                        continue;
                    }
                }
                _ if matches!(patience, Patience::Brief | Patience::Full) => {
                    let since = Duration::from_nanos(call.pulse.load());
                    self.presence.lock().answered_in(call.started.elapsed().saturating_sub(since));
                }
                _ => {}
            }
            return result;
        }
    }

    fn keep_vigil(self: &Arc<Self>, vigil: Vigil, delay: Duration) -> Alarm {
        let shared = Arc::clone(self);
        self.timer.after(delay, move || {
            let Vigil { call, limit, .. } = &vigil;
            let silence =
                call.started.elapsed().saturating_sub(Duration::from_nanos(call.pulse.load()));
            match limit.checked_sub(silence) {
                _ if (vigil.has_ended)() => {}
                Some(left) => drop(shared.keep_vigil(vigil, left)),
                None if vigil.patience == Patience::Lasting => {
                    let touch = |shared: &Arc<Self>, _: &Call| shared.touch_root();
                    shared.ask((Inode::ROOT, Patience::Brief), touch, move |shared, touched| {
                        let limit = vigil.limit;
                        match touched {
                            Ok(()) => drop(shared.keep_vigil(vigil, limit)),
                            Err(_) => (vigil.fail)(shared),
                        }
                    });
                }
                None => (vigil.fail)(&shared),
            }
        })
    }

    /// Makes a call that concerns no node, and waits for it.
    pub(super) fn call<T: Send + 'static>(
        self: &Arc<Self>,
        mut work: impl FnMut(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        wait(|done| {
            self.ask((Inode::ROOT, Patience::Full), move |shared, _| work(shared), |_, it| done(it))
        })
    }

    pub(super) fn location(&self, inode: Inode) -> Result<Location> {
        self.names.lock().catalog.nodes.location(inode)
    }

    /// Finds a node's file in the origin. One that has lost its name is reached through a handle.
    pub(super) fn locate(&self, inode: Inode) -> Result<(Held, Location)> {
        let by_name = || {
            let names = self.names.lock();
            let (nodes, location) = (&names.catalog.nodes, names.catalog.nodes.location(inode)?);
            Ok((location, nodes.get(inode)?.naming))
        };
        let (location, naming) = by_name()?;
        if matches!(naming, Naming::Named | Naming::Lost) {
            match self.tree.locate(&location) {
                Err(Error::Stale) => {}
                found => return found.map(|held| (held, location)),
            }
        }
        if naming == Naming::Named {
            drop(self.renaming.try_write_for(RENAME_WAIT));
        }
        match by_name()? {
            (now, Naming::Named) if now.path != location.path => Ok((self.tree.locate(&now)?, now)),
            (now, Naming::Lost | Naming::Removed) => {
                let open = self.names.lock().descriptor_of(inode);
                Ok((open.ok_or(Error::Stale)??, now))
            }
            _ => Err(Error::Stale),
        }
    }
}

/// The outage, if one lies behind an error that seems to be a single file's.
pub(super) fn explain(shared: &Shared, inode: Inode, error: Error) -> Error {
    let Ok(Location { path, attributes, .. }) = shared.location(inode) else { return error };
    let is_telling = matches!(error, Error::Stale | Error::Origin(libc::ESTALE));
    let outage =
        (is_telling && attributes.filesystem.is_remote()).then(|| shared.tree.check_shared(&path));
    match outage {
        Some(Err(outage)) if outage.is_outage() => outage,
        _ if is_telling => Error::Stale,
        _ => error,
    }
}

/// A call has not found its node's file where it was.
fn missed(shared: &Arc<Shared>, inode: Inode) {
    let names = shared.names.lock();
    let nodes = &names.catalog.nodes;
    let is_folder = |node: &crate::catalog::Node| {
        node.attributes.value.is_folder() && node.naming != Naming::Removed
    };
    let is_worth_a_search = nodes.get(inode).is_ok_and(is_folder) && !nodes.is_missed(inode);
    drop(names);
    if is_worth_a_search {
        let _ = follow_folder(shared, inode);
    }
    shared.with_names(|names| names.catalog.nodes.invalidate(inode));
}

/// Blocks until the callback that `start` is given has run.
pub(super) fn wait<T: Send + 'static>(start: impl FnOnce(Box<dyn FnOnce(T) + Send>)) -> T {
    let (answer, answered) = crossbeam::channel::bounded(1);
    start(Box::new(move |result| drop(answer.send(result))));
    answered.recv().expect("every callback runs")
}
