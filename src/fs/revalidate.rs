//! Looks at open files before their ttl runs out. A reader whose pages are all cached makes no call
//! by itself, and must still see a change in time. No reader waits for this.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::changes::Changes;
use super::judge::Judge;
use super::tables::Tables;
use crate::catalog::Hint;
use crate::error::Result;
use crate::policy::change::Phase;
use crate::read::{Obstacle, Source};
use crate::threads::{Timer, Workers};

/// The pause between two rounds is a quarter of the ttl, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// After inotify has told of a change.
const PROMPT: Duration = Duration::from_millis(5);
const THREADS: usize = 16;

pub(super) struct Revalidator {
    judge: Arc<Judge>,
    timer: Arc<Timer>,
    /// Each source has one job here at the most.
    workers: Workers,
    pause: Duration,
    next_round: Mutex<Option<Instant>>,
}

impl Revalidator {
    pub fn new(judge: Arc<Judge>, changes: &Changes, timer: Arc<Timer>) -> Arc<Self> {
        let pause = |ttl: Duration| (ttl / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        let pause = judge.names.ttl.map_or(LONGEST_PAUSE, pause);
        let workers = Workers::new("origin-recheck", THREADS);
        let this = Arc::new(Self { judge, timer, workers, pause, next_round: Mutex::default() });
        changes.open_file_changed.listen(&this, |this, ()| this.round_within(PROMPT));
        this.judge
            .calls
            .origin
            .health
            .remounted
            .listen(&this, |this, ()| this.workers.write_off_busy());
        this
    }

    /// Rounds go on for as long as some file is open.
    pub fn keep_going(self: &Arc<Self>) {
        self.round_within(self.pause);
    }

    /// A handle has been opened to read.
    pub fn opened(self: &Arc<Self>, source: &Arc<Source>) {
        self.keep_going();
        if self.judge.lacks_descriptor(source) {
            self.start(source, |judge, source| judge.repair(source, Obstacle::NotOpen).map(drop));
        }
    }

    fn round_within(self: &Arc<Self>, delay: Duration) {
        let (due, mut next_round) = (Instant::now() + delay, self.next_round.lock());
        if next_round.is_none_or(|planned| due < planned) {
            *next_round = Some(due);
            self.timer.later(self, delay, move |this| this.round(due));
        }
    }

    fn round(self: &Arc<Self>, due: Instant) {
        if self.next_round.lock().take_if(|planned| *planned == due).is_none() {
            return;
        }
        let names = &self.judge.names;
        let Tables { catalog, files, .. } = &*names.lock();
        let (pause, now) = (self.pause, names.cache.clock.now());
        let is_due = |source: &Source| {
            let (Ok(node), at) = (catalog.nodes.get(source.inode), source.checks.at.load()) else {
                return false;
            };
            // A recording changes all the time, and its readers look for themselves at its end.
            let is_invalid = catalog.nodes.is_invalidated(node, at)
                && (source.phase() != Phase::Grown || at.elapsed() >= pause);
            let is_expiring = names.ttl.is_some_and(|ttl| at.elapsed() + 2 * pause >= ttl)
                && !self.judge.leaves_alone(source);
            node.editors == 0
                && (is_invalid || is_expiring || source.checks.stability.lock().has_settled(now))
        };
        for (source, _) in files.iter() {
            if source.above.has_blanks.swap(false) {
                names.hint(Hint::Content(source.inode));
            }
            let is_beyond_reach = source.is_detached()
                && !matches!(source.file(), Ok(Some(file)) if !file.filesystem.reads_by_path());
            if !is_beyond_reach && source.file().is_ok() && is_due(source) {
                self.start(source, |judge, source| {
                    judge.revalidate(source)?;
                    judge.start_afresh(source, false)
                });
            }
        }
        if files.iter().next().is_some() {
            self.keep_going();
        }
    }

    fn start(&self, source: &Arc<Source>, job: fn(&Judge, &Arc<Source>) -> Result<()>) {
        if self.judge.calls.origin.health.is_away() || source.checks.is_under_way.swap(true) {
            return;
        }
        let source = Arc::downgrade(source);
        self.workers.run_with(&self.judge, move |judge| {
            let Some(source) = source.upgrade() else { return };
            let (started, health) = (Instant::now(), &judge.calls.origin.health);
            judge.calls.origin.note_call();
            if let Err(error) = job(judge, &source) {
                // It is tried again when it is next due, and a reader meets any fault by itself.
                source.checks.at.store(started);
                error.is_outage().then(|| health.suspect(error));
            }
            health.check_identity();
            source.checks.is_under_way.store(false);
        });
    }
}
