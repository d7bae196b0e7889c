//! Looks at open files before their ttl runs out. A reader whose pages are all cached makes no call
//! by itself, and must still see a change in time. No reader waits for this.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::source::{Obstacle, Phase, Source, Standing};
use super::{Hint, Names, Shared};
use crate::catalog::Inode;
use crate::error::Result;
use crate::threads::Workers;

/// The pause between two rounds is a quarter of the ttl, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// After inotify has told of a change.
const PROMPT: Duration = Duration::from_millis(5);
const THREADS: usize = 16;

pub(super) struct Revalidator {
    /// Each source has one job here at the most.
    pub workers: Workers,
    next_round: Option<Instant>,
}

impl Default for Revalidator {
    fn default() -> Self {
        Self { workers: Workers::new("origin-recheck", THREADS), next_round: None }
    }
}

fn pause(shared: &Shared) -> Duration {
    shared.config.ttl.map_or(LONGEST_PAUSE, |ttl| (ttl / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE))
}

impl Revalidator {
    /// Rounds go on for as long as some file is open.
    pub fn keep_going(&mut self, shared: &Arc<Shared>) {
        self.round_within(shared, pause(shared));
    }

    /// A handle has been opened to read.
    pub fn opened(&mut self, shared: &Arc<Shared>, source: &Arc<Source>) {
        self.keep_going(shared);
        if source.lacks_descriptor(shared) {
            self.start(shared, source, |shared, source| {
                source.repair(shared, Obstacle::NotOpen).map(drop)
            });
        }
    }

    /// An open file is known to have changed.
    pub fn hurry(&mut self, shared: &Arc<Shared>) {
        self.round_within(shared, PROMPT);
    }

    fn round_within(&mut self, shared: &Arc<Shared>, delay: Duration) {
        let due = Instant::now() + delay;
        if self.next_round.is_none_or(|planned| due < planned) {
            self.next_round = Some(due);
            shared.later(delay, move |shared| round(shared, due));
        }
    }

    fn start(
        &self,
        shared: &Arc<Shared>,
        source: &Arc<Source>,
        job: fn(&Arc<Shared>, &Arc<Source>) -> Result<()>,
    ) {
        if shared.presence.lock().away.is_some() || source.is_being_checked.swap(true) {
            return;
        }
        let (shared, source) = (Arc::clone(shared), Arc::downgrade(source));
        self.workers.run(move || {
            let Some(source) = source.upgrade() else { return };
            let started = Instant::now();
            if let Err(error) = job(&shared, &source) {
                // It is tried again when it is next due, and a reader meets any fault by itself.
                source.checked_at.store(started);
                error.is_outage().then(|| shared.suspect(error));
            }
            shared.note_identity();
            source.is_being_checked.store(false);
        });
    }
}

fn round(shared: &Arc<Shared>, due: Instant) {
    let Names { catalog, files, .. } = &mut *shared.names.lock();
    if files.revalidator.next_round.take_if(|planned| *planned == due).is_none() {
        return;
    }
    let (pause, now) = (pause(shared), shared.now().0);
    let is_due = |source: &Source| {
        let (Ok(node), at) = (catalog.nodes.get(source.inode), source.checked_at.load()) else {
            return false;
        };
        // A recording changes all the time, and its readers look for themselves at its end.
        let is_invalid = catalog.nodes.is_invalidated(node, at)
            && (source.phase() != Phase::Grown || at.elapsed() >= pause);
        let is_expiring = shared.config.ttl.is_some_and(|ttl| at.elapsed() + 2 * pause >= ttl);
        node.editors == 0 && (is_invalid || is_expiring || source.stability.lock().has_settled(now))
    };
    for (source, _) in files.iter() {
        if source.has_blanks.swap(false) {
            (shared.hints)(Hint::Content(source.inode));
        }
        let is_beyond_reach = source.standing.load() == Standing::Detached
            && !matches!(source.file(), Ok(Some(file)) if !file.filesystem.reads_by_path());
        if !is_beyond_reach && source.file().is_ok() && is_due(source) {
            files.revalidator.start(shared, source, |shared, source| {
                source.revalidate(shared)?;
                source.start_afresh(shared, false)
            });
        }
    }
    if files.iter().next().is_some() {
        files.revalidator.round_within(shared, pause);
    }
}

/// If the node has been seen with another stamp, has its handles find out what that means. Blocks on
/// the origin.
pub(super) fn await_verdict(shared: &Arc<Shared>, inode: Inode) -> Result<()> {
    let names = shared.names.lock();
    let node = names.catalog.nodes.get(inode)?;
    let stamp = Some(node.attributes.value.stamp()).filter(|_| !node.awaits_verdict);
    let sources = names.files.in_use(inode).map(|(source, _)| source);
    let behind =
        sources.filter(|it| it.phase() != Phase::Written && Some(it.attributes().stamp()) != stamp);
    let behind = Vec::from_iter(behind.cloned());
    drop(names);
    let outcomes = Vec::from_iter(behind.iter().map(|source| source.catch_up(shared)));
    // Any other failure is a verdict, or the handle's own affair.
    outcomes.into_iter().find(|it| it.is_err_and(|error| error.is_outage())).unwrap_or(Ok(()))
}
