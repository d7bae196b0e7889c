//! Whether the origin is there. A call that fails or drags raises the suspicion, and only a probe
//! of the origin's server lifts it. Nothing is probed while all is well, so disks can sleep.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;
use twox_hash::XxHash3_64;

use super::Shared;
use super::ask::Patience;
use crate::catalog::Inode;
use crate::error::{Error, Result};
use crate::threads::Workers;

/// The least that a call waits when there is something to fall back on.
const BRIEF: Duration = Duration::from_millis(500);
/// One stall must not make every later call wait long.
const MOST_LATENCY: Duration = Duration::from_secs(1);
/// A folder in which a call is overdue is not asked about for this long.
const LULL: Duration = Duration::from_secs(5);
const FIRM: Duration = Duration::from_secs(5);
/// Each call that has been given up on keeps a thread, and some must be left for other disks.
const MOST_ABANDONED: u32 = 48;
const PROBE_INTERVAL: Duration = Duration::from_millis(500);

/// Where a call is made.
#[derive(Clone, Copy)]
pub(super) struct Scope {
    pub folder: Inode,
    /// Zero is the origin's own.
    pub device: u64,
}

#[derive(Default)]
pub(super) struct Presence {
    /// Since when, and why.
    pub away: Option<(Instant, Error)>,
    /// It keeps calls waiting, rather than failing them.
    is_silent: bool,
    is_reported: bool,
    is_watched: bool,
    /// The mount table's hash when the probe that is under way began.
    probing: Option<u64>,
    /// Of a metadata call.
    latency: Duration,
    overdue: FxHashMap<Inode, Instant>,
    /// By device.
    abandoned: FxHashMap<u64, u32>,
}

impl Presence {
    /// How long a call in this folder may take. `None` if it is not worth making.
    pub fn limit(
        &self,
        patience: Patience,
        Scope { folder, device }: Scope,
        timeout: Duration,
    ) -> Option<Duration> {
        if self.abandoned.get(&device) >= Some(&MOST_ABANDONED) && (device != 0 || self.is_silent) {
            return None;
        }
        let brief = BRIEF.max(4 * self.latency).min(timeout);
        let is_overdue = self.overdue.get(&folder).is_some_and(|since| since.elapsed() < LULL);
        // A disk that spins up is silent too, so only a long silence fails calls sooner.
        let is_gone =
            self.is_silent && self.away.is_some_and(|(since, _)| since.elapsed() > timeout);
        match patience {
            Patience::Brief => (!self.is_silent && !is_overdue).then_some(brief),
            Patience::Firm => {
                (!self.is_silent || !self.is_reported).then_some(FIRM.max(brief).min(timeout))
            }
            Patience::Full if is_gone => Some(brief),
            _ => Some(timeout),
        }
    }

    pub fn answered_in(&mut self, took: Duration) {
        self.latency = (3 * self.latency + took.min(MOST_LATENCY)) / 4;
    }

    pub fn fell_behind(&mut self, Scope { folder, device }: Scope) {
        *self.abandoned.entry(device).or_default() += 1;
        self.overdue.retain(|_, since| since.elapsed() < LULL);
        self.overdue.insert(folder, Instant::now());
    }

    pub fn caught_up(&mut self, Scope { folder, device }: Scope) {
        self.abandoned.entry(device).and_modify(|count| *count = count.saturating_sub(1));
        self.overdue.remove(&folder);
    }
}

impl Shared {
    /// A call has met an outage, which may be the whole origin's.
    pub(super) fn suspect(self: &Arc<Self>, cause: Error) {
        let mut presence = self.presence.lock();
        presence.is_silent |= cause == Error::TimedOut;
        let is_news = presence.away.is_none();
        presence.away.get_or_insert((Instant::now(), cause));
        let needs_watch = !std::mem::replace(&mut presence.is_watched, true);
        drop(presence);
        if is_news {
            self.probe();
        }
        if needs_watch {
            self.later(PROBE_INTERVAL, Self::watch_outage);
        }
    }

    fn watch_outage(self: &Arc<Self>) {
        let mut presence = self.presence.lock();
        presence.is_watched = presence.away.is_some();
        let Some((since, cause)) = presence.away else { return };
        let is_news = since.elapsed() >= PROBE_INTERVAL
            && !std::mem::replace(&mut presence.is_reported, true);
        drop(presence);
        if is_news {
            tracing::warn!("the origin is away ({cause}); serving what is cached");
        }
        self.probe();
        self.later(PROBE_INTERVAL, Self::watch_outage);
    }

    pub(super) fn touch_root(&self) -> Result<()> {
        self.tree.root.touch()
    }

    /// One probe may hang at a time, and one more whenever something has been mounted since.
    pub(super) fn probe(self: &Arc<Self>) {
        let mounts =
            XxHash3_64::oneshot(&std::fs::read("/proc/self/mountinfo").unwrap_or_default());
        if self.presence.lock().probing.replace(mounts) == Some(mounts) {
            return;
        }
        let shared = Arc::clone(self);
        // Every pool may be stuck on the share that has been replaced.
        let probe = crate::threads::spawn("origin-probe", move || {
            let (started, result) = (Instant::now(), shared.touch_root());
            shared.note_identity();
            let mut presence = shared.presence.lock();
            if presence.probing.take_if(|it| *it == mounts).is_none() {
                return;
            }
            if let Some(cause) = result.err().filter(|error| error.is_outage()) {
                presence.is_silent = started.elapsed() >= BRIEF;
                presence.away.get_or_insert((started, cause)).1 = cause;
                drop(presence);
                return shared.suspect(cause);
            }
            (presence.away, presence.is_silent) = (None, false);
            if std::mem::take(&mut presence.is_reported) {
                drop(presence);
                tracing::info!("the origin is back");
                shared.resume_pins();
            }
        });
        if probe.is_err() {
            self.presence.lock().probing = None;
        }
    }

    /// Takes in what calls have shown of the origin's own folder.
    pub(super) fn note_identity(self: &Arc<Self>) {
        let mut names = self.names.lock();
        let identity = self.tree.root.identity();
        if identity == names.identity {
            return;
        }
        let is_remounted = identity.mounting != names.identity.mounting;
        if std::mem::replace(&mut names.catalog.is_barren, !identity.has_entries) {
            // What was seen of the empty folder must not gain the full ttl.
            let root = names.catalog.nodes.get(Inode::ROOT).map(|root| root.attributes.value.id);
            root.into_iter().for_each(|id| names.catalog.nodes.changes.add(id));
        }
        names.identity = identity;
        is_remounted.then(|| names.files.revalidator.workers.write_off_busy());
        self.remember_origin(&names, false);
        drop(names);
        if is_remounted {
            self.presence.lock().abandoned.clear();
            [&self.calls, &self.checks].into_iter().for_each(Workers::write_off_busy);
            let mut cache = self.cache.lock();
            cache.abandon_stuck(self.now());
            self.settle(cache);
        }
    }
}
