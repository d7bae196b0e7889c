//! The origin as the layers above see it. Each call runs on a pool and races a timer, so no caller
//! waits for longer than it has patience for.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crossbeam::atomic::AtomicCell;
use parking_lot::Mutex;

use super::descriptors::Descriptors;
use super::health::HealthMonitor;
use super::{Attributes, Fetch, Fetcher, Identity, Tree, Watcher};
use crate::clock::Clock;
use crate::error::{Error, Result};
use crate::policy::health::{Patience, Scope};
use crate::policy::sleep::{SPIN_DOWN, Sleep};
use crate::threads::{Alarm, Signal, TakeOnce, Timer, Workers};

/// Metadata calls in flight. On a hung origin each takes a thread with it.
const CALL_THREADS: usize = 128;
/// The pause between the tries of a read.
pub(crate) const RETRY: Duration = Duration::from_millis(200);
/// How long a first look at the origin is waited for.
const SURVEY_WAIT: Duration = Duration::from_secs(3);

/// A call that is under way.
pub(crate) struct Call {
    pub started: Instant,
    /// The last sign of life, in nanoseconds from the start.
    pulse: AtomicCell<u64>,
    is_abandoned: AtomicCell<bool>,
}

impl Call {
    /// The origin has answered a part, so the caller's patience starts again.
    pub fn pulse(&self) {
        self.pulse.store(self.started.elapsed().as_nanos() as u64);
    }

    /// Fails if the caller has been told that the call failed. Ask before changing anything.
    pub fn is_wanted(&self) -> Result<()> {
        if self.is_abandoned.load() { Err(Error::TimedOut) } else { Ok(()) }
    }

    fn silence(&self) -> Duration {
        self.started.elapsed().saturating_sub(Duration::from_nanos(self.pulse.load()))
    }
}

/// The timer's side of a call.
struct TimeLimit {
    call: Arc<Call>,
    patience: Patience,
    limit: Duration,
    has_ended: Box<dyn Fn() -> bool + Send>,
    fail: Box<dyn FnOnce(&Origin) + Send>,
}

pub(crate) struct Origin {
    pub path: PathBuf,
    /// How long a reader waits.
    pub timeout: Duration,
    pub tree: Arc<Tree>,
    pub health: Arc<HealthMonitor>,
    pub fetcher: Fetcher,
    pub descriptors: Descriptors,
    /// The tree's watcher has events. No lock is held.
    pub has_events: Signal,
    sleep: Mutex<Sleep>,
    calls: Workers,
    /// For the calls that reads make, which must not crowd out lookups.
    checks: Workers,
    clock: Clock,
    timer: Arc<Timer>,
}

impl Origin {
    /// Takes a first look at a folder, and gives its identity and attributes.
    pub fn survey(path: &Path, known: Identity) -> Result<(Identity, Attributes)> {
        let ((answer, answered), path) = (crossbeam::channel::bounded(1), path.to_owned());
        Workers::new("origin-call", 1).run(move || {
            let root = Tree::new(&path, known, None).root;
            let found = root.survey().map_err(|error| match error {
                Error::Away if path.exists() => Error::Origin(libc::ENOTDIR),
                Error::Away => Error::Origin(libc::ENOENT),
                error => error,
            });
            let _ = answer.send(found.map(|attributes| (root.identity(), attributes)));
        });
        answered.recv_timeout(SURVEY_WAIT).unwrap_or(Err(Error::TimedOut))
    }

    /// It makes no call.
    pub fn new(
        (path, identity): (&Path, Identity),
        (timeout, serves_others): (Duration, bool),
        (clock, timer): (Clock, &Arc<Timer>),
    ) -> Arc<Self> {
        let origin = Arc::new_cyclic(|origin| {
            let tree = Tree::new(path, identity, watch(origin.clone()));
            let tree = Arc::new(tree.serving_others(serves_others));
            Self {
                path: path.to_owned(),
                timeout,
                health: Arc::new(HealthMonitor::new(Arc::clone(&tree), clock, Arc::clone(timer))),
                tree,
                fetcher: Fetcher::best(),
                descriptors: Descriptors::default(),
                has_events: Signal::default(),
                sleep: Mutex::new(Sleep::new(SPIN_DOWN)),
                calls: Workers::new("origin-call", CALL_THREADS),
                checks: Workers::new("origin-check", CALL_THREADS),
                clock,
                timer: Arc::clone(timer),
            }
        });
        origin.health.remounted.listen(&origin, |origin, ()| {
            [&origin.calls, &origin.checks].into_iter().for_each(Workers::write_off_busy)
        });
        origin
    }

    pub fn mounting(&self) -> u32 {
        self.tree.root.mounting()
    }

    /// Notes a call that is made without this type's help.
    pub fn note_call(&self) {
        self.sleep.lock().called(self.clock.now());
    }

    /// Since the start: the time in all, that in which a disk could have slept, and that since the last
    /// call.
    pub fn rest(&self) -> [Duration; 3] {
        let (sleep, now) = (*self.sleep.lock(), self.clock.now());
        [now.0, now.0.saturating_sub(sleep.awake(now)), sleep.idle(now)]
    }

    pub fn fetch(&self, fetch: Fetch) {
        self.note_call();
        self.fetcher.submit(fetch);
    }

    /// Runs blocking work for a read, which keeps its own time limit.
    pub fn for_read(&self, work: impl FnOnce() + Send + 'static) {
        self.note_call();
        self.checks.run(work);
    }

    /// `done` runs exactly once: with the result, or with an outage when patience ends. What `work`
    /// records stands, however late it comes.
    pub fn ask<T: 'static>(
        self: &Arc<Self>,
        (scope, patience): (Scope, Patience),
        work: impl FnMut(&Call) -> Result<T> + Send + 'static,
        done: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        let limit = self.health.lock().limit(self.clock.now(), (scope, patience), self.timeout);
        let Some(limit) = limit else { return done(Err(Error::TimedOut)) };
        self.note_call();
        let (pulse, is_abandoned) = Default::default();
        let call = Arc::new(Call { started: Instant::now(), pulse, is_abandoned });
        let (done, late) = TakeOnce::pair(done);
        let (ended, abandoned) = (late.clone(), Arc::clone(&call));
        let fail = Box::new(move |origin: &Self| {
            let mut health = origin.health.lock();
            if let Some(done) = late.take() {
                abandoned.is_abandoned.store(true);
                health.fell_behind(origin.clock.now(), scope);
                drop(health);
                origin.health.suspect(Error::TimedOut);
                done(Err(Error::TimedOut));
            }
        });
        let has_ended = Box::new(move || ended.is_taken());
        let alarm = self
            .watch(TimeLimit { call: Arc::clone(&call), patience, limit, has_ended, fail }, limit);

        let pool = if patience == Patience::Read { &self.checks } else { &self.calls };
        pool.run_with(self, move |origin| {
            let result = origin.make(&call, patience, work);
            origin.timer.cancel(alarm);
            match done.take() {
                Some(done) => done(result),
                None => origin.health.lock().caught_up(scope),
            }
        });
    }

    fn make<T>(
        &self,
        call: &Call,
        patience: Patience,
        mut work: impl FnMut(&Call) -> Result<T>,
    ) -> Result<T> {
        loop {
            call.is_wanted()?;
            let result = work(call);
            self.health.check_identity();
            match result {
                Err(Error::Stale) => {}
                Err(error) if error.is_outage() => {
                    self.health.suspect(error);
                    if patience == Patience::Read {
                        std::thread::sleep(RETRY);
                        continue;
                    }
                }
                _ if matches!(patience, Patience::Brief | Patience::Full) => {
                    self.health.lock().answered_in(call.silence());
                }
                _ => {}
            }
            return result;
        }
    }

    /// Looks at a call after `delay`.
    fn watch(self: &Arc<Self>, time: TimeLimit, delay: Duration) -> Alarm {
        let origin = Arc::clone(self);
        self.timer.after(delay, move || match time.limit.checked_sub(time.call.silence()) {
            _ if (time.has_ended)() => {}
            Some(left) => drop(origin.watch(time, left)),
            None if time.patience == Patience::Lasting => {
                let (tree, limit) = (Arc::clone(&origin.tree), time.limit);
                let touch = move |_: &Call| tree.root.touch();
                Arc::clone(&origin).ask(
                    (Scope::ROOT, Patience::Brief),
                    touch,
                    move |it| match it {
                        Ok(()) => drop(origin.watch(time, limit)),
                        Err(_) => (time.fail)(&origin),
                    },
                );
            }
            None => (time.fail)(&origin),
        })
    }
}

fn watch(origin: Weak<Origin>) -> Option<Watcher> {
    let ready = move || {
        // A call that hangs may keep the origin after all who listen have gone.
        let unheard = origin.upgrade().filter(|it| !it.has_events.is_heard(&()));
        unheard.iter().flat_map(|it| &it.tree.watcher).for_each(|watcher| watcher.drain(drop));
    };
    Watcher::start(ready)
        .inspect_err(|error| tracing::warn!("no inotify ({error}), so changes show after --ttl"))
        .ok()
}
