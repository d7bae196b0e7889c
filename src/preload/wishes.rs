//! Carries out the predictor's wishes, one at a time and the most urgent first.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::fill::Filler;
use super::progress::Cause;
use super::targets::Target;
use crate::fs::Trust;
use crate::origin::Location;
use crate::policy::predict::{Reason, Wish};
use crate::policy::ssd::Pin;
use crate::threads::{Signal, Workers};

/// A new file that has been written within this time may not be whole.
pub(super) const AT_REST: Duration = Duration::from_secs(5);
const MOST_WISHES: usize = 2048;

#[derive(Default)]
struct Queue {
    /// In order of their terms.
    wishes: VecDeque<Wish>,
    is_working: bool,
    /// Rises whenever all are dropped.
    round: u64,
}

pub(super) struct Wishes {
    /// This file has been passed over, since it is still being written. No lock is held.
    pub arriving: Signal<PathBuf>,
    filler: Arc<Filler>,
    worker: Workers,
    /// No other lock is taken under it.
    queue: Mutex<Queue>,
}

impl Wishes {
    pub fn new(filler: Arc<Filler>) -> Self {
        let (arriving, queue) = Default::default();
        Self { arriving, filler, worker: Workers::new("store-ahead", 1), queue }
    }

    pub fn add(self: &Arc<Self>, wishes: Vec<Wish>) {
        let mut queue = self.queue.lock();
        for wish in wishes {
            queue.wishes.retain(|it| it.cache_key != wish.cache_key || it.term < wish.term);
            let slot = queue.wishes.partition_point(|it| it.term <= wish.term);
            queue.wishes.insert(slot, wish);
        }
        queue.wishes.truncate(MOST_WISHES);
        if !queue.wishes.is_empty() && !std::mem::replace(&mut queue.is_working, true) {
            self.worker.run_with(self, |this| this.work());
        }
    }

    /// Drops them all, and stops the one under way.
    pub fn clear(&self) {
        let mut queue = self.queue.lock();
        queue.wishes.clear();
        queue.round += 1;
    }

    /// How many files wait or are under way.
    pub fn pending(&self) -> usize {
        let queue = self.queue.lock();
        queue.wishes.len() + usize::from(queue.is_working)
    }

    fn work(&self) {
        loop {
            let mut queue = self.queue.lock();
            let Some(wish) = queue.wishes.pop_front() else { return queue.is_working = false };
            let round = queue.round;
            drop(queue);
            let goes_on = || {
                let queue = self.queue.lock();
                queue.round == round && queue.wishes.front().is_none_or(|it| it.term >= wish.term)
            };
            let has_yielded = matches!(self.store(&wish, &goes_on), Some(Err(Cause::Cancelled)));
            let mut queue = self.queue.lock();
            if has_yielded && queue.round == round {
                let slot = queue.wishes.partition_point(|it| it.term < wish.term);
                queue.wishes.insert(slot, wish);
            }
        }
    }

    /// `None` if the file is not the one that was wished for.
    fn store(&self, wish: &Wish, goes_on: &dyn Fn() -> bool) -> Option<Result<(), Cause>> {
        let (filler, Wish { path, cache_key, parts, term, reason }) = (&self.filler, wish);
        parts.iter().any(|part| filler.ssd().missing(cache_key, part) > 0).then_some(())?;
        let file = filler.walker.find(path, Trust::Cache).ok()?.attributes;
        let target = Target::new(&filler.names, Location::new(path, file), Pin::WHOLE);
        let is_young = |time| SystemTime::now().duration_since(time).is_ok_and(|age| age < AT_REST);
        if *reason == Reason::Arrived && (is_young(file.ctime) || target.cache_key != *cache_key) {
            self.arriving.emit(path);
            return None;
        }
        let mut open = filler.names.open_files().into_iter().map(|it| it.0);
        let is_changing = filler.names.is_written(path, &file)
            || open.any(|it| it.cache_key == *cache_key && !it.is_shareable());
        (target.cache_key == *cache_key && !is_changing).then_some(())?;
        let stored = filler.guess((&target, parts), *term, goes_on);
        filler.walker.learn_rights(path);
        filler.pipeline.cache.peers.iter().for_each(|it| it.node.hurry());
        Some(stored)
    }
}
