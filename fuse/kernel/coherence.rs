//! Drops the kernel's pages of a file that was changed in place, before any reader gets a new byte.
//!
//! Dropping a page waits for a read of it, and that read may be the one that has found the change. So
//! reads are held back, every page but theirs is dropped, and only then are they made.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use reelfs::Inode;

use super::{device, invalidations};

/// With no read to hold back, the pages go after this. A reader whom the last change has already
/// delayed gets to use its page first.
const DELAY: Duration = Duration::from_millis(10);
const MOST_REMEMBERED: usize = 4096;

/// Counts the changes of all files.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(u64);

type Request = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct File {
    changed: Epoch,
    /// While the kernel may have old pages: the requests that wait, each with the pages that it locks.
    held: Option<Vec<(Range<u64>, Request)>>,
    /// The number of the last attempt to drop them.
    attempt: u64,
}

#[derive(Default)]
struct Table {
    files: HashMap<Inode, File>,
    /// The last change of a file that has left the table.
    forgotten: Epoch,
}

#[derive(Default)]
struct State {
    table: Mutex<Table>,
    /// These let a read pass without the lock while nothing changes.
    epoch: AtomicU64,
    holding: AtomicUsize,
}

#[derive(Clone, Default)]
pub struct Coherence(Arc<State>);

impl Coherence {
    pub fn epoch(&self) -> Epoch {
        Epoch(self.0.epoch.load(SeqCst))
    }

    pub fn has_changed(&self, inode: Inode, since: Epoch) -> bool {
        self.epoch() > since && {
            let table = self.0.table.lock();
            table.files.get(&inode).map_or(table.forgotten, |file| file.changed) > since
        }
    }

    /// It does not block.
    pub fn changed(&self, inode: Inode) {
        let mut table = self.0.table.lock();
        if table.files.len() >= MOST_REMEMBERED {
            table.forgotten = self.epoch();
            table.files.retain(|_, file| file.held.is_some());
        }
        let file = table.files.entry(inode).or_default();
        let is_news = file.held.is_none();
        file.held.get_or_insert_default();
        self.0.holding.fetch_add(is_news.into(), SeqCst);
        file.changed = Epoch(self.0.epoch.fetch_add(1, SeqCst) + 1);
        if is_news {
            self.start(inode, file, DELAY);
        }
    }

    /// Runs `request` once the kernel has no old page of the file. It has the `locked` ones waiting.
    pub fn when_clean(
        &self,
        inode: Inode,
        locked: Range<u64>,
        request: impl FnOnce() + Send + 'static,
    ) {
        if self.0.holding.load(SeqCst) > 0
            && let Some(file) = self.0.table.lock().files.get_mut(&inode)
            && let Some(held) = &mut file.held
        {
            held.push((locked, Box::new(request)));
            // An attempt that is under way may be waiting for this request's pages.
            return self.start(inode, file, Duration::ZERO);
        }
        request();
    }

    fn start(&self, inode: Inode, file: &mut File, delay: Duration) {
        file.attempt += 1;
        let (coherence, attempt) = (self.clone(), file.attempt);
        let run = move || {
            thread::sleep(delay);
            coherence.drop_pages(inode, attempt);
        };
        if thread::Builder::new().name("coherence".into()).spawn(run).is_err() {
            // Their dropped replies are errors. The next read tries again.
            file.held.iter_mut().for_each(Vec::clear);
        }
    }

    /// Gives up as soon as a later attempt has begun.
    fn drop_pages(&self, inode: Inode, attempt: u64) {
        let is_latest = |file: &&mut File| file.attempt == attempt;
        let (mut changed, mut from) = (Epoch::default(), 0);
        let held = loop {
            let mut table = self.0.table.lock();
            let Some(file) = table.files.get_mut(&inode).filter(is_latest) else { return };
            if std::mem::replace(&mut changed, file.changed) != file.changed {
                from = 0;
            }
            let Some(bytes) = next_unlocked(file.held.iter().flatten().map(|it| &it.0), from)
            else {
                self.0.holding.fetch_sub(1, SeqCst);
                break file.held.take();
            };
            drop(table);
            from = bytes.end;
            let _in_the_kernel = device::enter_kernel();
            invalidations::drop_pages(inode, bytes);
        };
        held.into_iter().flatten().for_each(|(_, request)| request());
    }
}

/// The first run at or after `from` that no `locked` range touches.
fn next_unlocked<'a>(
    locked: impl Iterator<Item = &'a Range<u64>> + Clone,
    mut from: u64,
) -> Option<Range<u64>> {
    let locked = locked.filter(|it| !it.is_empty());
    while let Some(around) = locked.clone().find(|it| it.contains(&from)) {
        from = around.end;
    }
    let end = locked.map(|it| it.start).filter(|&start| start > from).min().unwrap_or(u64::MAX);
    (from < end).then_some(from..end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_runs_are_all_that_is_not_locked() {
        let locked = [8..12, 0..4, 30..30, 12..16];
        let next = |from| next_unlocked(locked.iter(), from);
        let runs = Vec::from_iter(std::iter::successors(next(0), |run| next(run.end)));
        assert_eq!(runs, [4..8, 16..u64::MAX]);
    }
}
