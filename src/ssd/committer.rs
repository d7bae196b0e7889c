//! The thread that makes changes durable, in batches: first the data, then the index that
//! names it. It is apart from the writer, so that a long sync drops no fills.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, bounded};
use rustc_hash::FxHashMap;

use super::Tier;
use super::accounts::Meter;
use super::index::{INDEX_LOST, PAGE_BYTES, is_damage};
use super::ledger::UPDATE_BYTES;
use super::writer::Task;
use crate::policy::ssd::Rows;

/// Leaves two of the five seconds, within which a change is durable, for the syncs.
pub(crate) const BATCH_TIME: Duration = Duration::from_secs(3);
/// With no budget left, the next try is this much later.
const BUDGET_WAIT: Duration = Duration::from_secs(60);
const MOST_ROWS: u64 = 4096;
/// Pages that any batch may write: the header, the roots and the maps. Then for each row,
/// a leaf, its split, and the overflow of its sums.
const PAGES_A_BATCH: u64 = 12;
const PAGES_A_ROW: u64 = 6;

pub(super) enum CommitRequest {
    /// Something has changed.
    Soon,
    /// Commit now, and say whether it worked.
    Flush(Sender<bool>),
    /// The same, and then end.
    Close(Sender<bool>),
}

#[derive(Clone, Copy)]
pub(super) enum Failure {
    Budget,
    Disk,
}

pub(super) fn run(tier: &Arc<Tier>, commit_requests: &Receiver<CommitRequest>) {
    let meter = Meter::of_this_thread();
    let mut due: Option<Instant> = None;
    loop {
        let request = match due {
            Some(due) => commit_requests.recv_deadline(due),
            None => commit_requests.recv().map_err(|_| RecvTimeoutError::Disconnected),
        };
        if let Ok(CommitRequest::Soon) = request {
            due.get_or_insert(Instant::now() + BATCH_TIME);
            continue;
        }
        tier.is_commit_requested.store(false, Ordering::SeqCst);
        tier.is_committing.store(true, Ordering::SeqCst);
        // The metadata goes first, since making room for it may evict.
        let saved = tier.commit_metadata(&meter);
        let result = tier.commit(&meter);
        tier.is_committing.store(false, Ordering::SeqCst);
        due = match result.and(saved) {
            Ok(()) => None,
            Err(Failure::Disk) => Some(Instant::now() + super::health::REST),
            Err(Failure::Budget) => Some(Instant::now() + BUDGET_WAIT),
        };
        match request {
            Ok(CommitRequest::Flush(answer)) => {
                let _ = answer.send(result.is_ok());
            }
            Ok(CommitRequest::Close(answer)) => {
                // The writer must be done before the directory is another mount's.
                let (end, ended) = bounded(0);
                let _ = tier.tasks.send(Task::End(end));
                let _ = ended.recv();
                tier.health.retire();
                tier.unmark_metadata();
                let is_exact = result.is_ok() && tier.is_tidy.load(Ordering::Relaxed);
                let used = is_exact.then(|| tier.policy.lock().used_in_all());
                let closed = tier.close_ledger(used).is_ok();
                tier.index.lock().close();
                tier.metadata.file.lock().retire();
                tier.unmap(|_| true);
                tier.directory.unlock();
                let _ = answer.send(closed);
                return;
            }
            Err(RecvTimeoutError::Disconnected) => return,
            Ok(CommitRequest::Soon) | Err(RecvTimeoutError::Timeout) => {}
        }
    }
}

impl Tier {
    /// Writes every row that is out of date, in batches that the budget is sure to cover.
    fn commit(&self, meter: &Meter) -> Result<(), Failure> {
        if self.index.lock().has_vanished() {
            self.reset_index();
        }
        loop {
            let now = self.clock.now();
            let mut policy = self.policy.lock();
            if !policy.has_stale_rows() {
                return Ok(());
            }
            // Each page goes to the journal and to the file. The ledger's two updates
            // come on top, and the kernel may count each twice.
            let pages = policy.budget.remaining_for_records(now).saturating_sub(4 * UPDATE_BYTES)
                / (2 * PAGE_BYTES);
            let per_row = PAGES_A_ROW + self.sums_pages;
            let most = (pages.saturating_sub(PAGES_A_BATCH) / per_row).min(MOST_ROWS);
            if most == 0 {
                return Err(Failure::Budget);
            }
            let rows = policy.take_rows(most as usize);
            let is_last = !policy.has_stale_rows();
            let bound = 2 * PAGE_BYTES * (PAGES_A_BATCH + per_row * rows.len() as u64);
            let bound = bound.min(2 * self.most_index_bytes);
            let receipt = policy.budget.charge(now, bound);
            drop(policy);

            let (result, counted) = match self.cover() {
                Ok(()) => meter.measure(|| self.write_batch(&rows)),
                Err(error) => (Err(error), 0),
            };
            // Where the kernel counts nothing, assume a page a row.
            let assumed = result.as_ref().map_or(0, |()| 2 * PAGE_BYTES * (2 + rows.len() as u64));
            let written = if counted > 0 { counted } else { assumed.min(bound) };
            self.written.fetch_add(written, Ordering::Relaxed);
            self.uncover(bound.saturating_sub(written));
            let mut policy = self.policy.lock();
            policy.budget.settle(self.clock.now(), receipt, written);
            if let Err(error) = result {
                policy.put_back(&rows);
                drop(policy);
                self.health.write_failed(&error);
                return Err(Failure::Disk);
            }
            if is_last {
                return Ok(());
            }
        }
    }

    fn write_batch(&self, rows: &Rows) -> io::Result<()> {
        let stored = rows.segments.iter().filter(|row| row.3.is_some());
        let unsaved: Vec<_> = stored
            .filter_map(|&(name, file, id, _)| {
                Some((name, (file, id), self.sums.lock().unsaved((file, id))?))
            })
            .collect();
        let files: FxHashMap<_, _> =
            unsaved.iter().map(|&(name, (file, _), _)| (file, name)).collect();
        for (&file, &name) in &files {
            // After a failed sync the kernel drops the pages, so a second would prove nothing.
            if let Err(error) =
                File::open(self.directory.title_file(file)).and_then(|open| open.sync_data())
            {
                self.decide(|policy, _| policy.lost(name, file, None));
                if error.kind() != io::ErrorKind::NotFound {
                    return Err(error);
                }
            }
        }
        self.directory.set_up()?;
        if !files.is_empty() {
            File::open(self.directory.data())?.sync_all()?;
        }

        let sums: Vec<_> =
            unsaved.iter().map(|(_, key, (sums, _))| (*key, sums.encode())).collect();
        let written = self.index.lock().write(rows, &sums);
        if written
            .as_ref()
            .is_err_and(|error| is_damage(error) || self.has_outgrown_its_limit(error))
        {
            self.reset_index();
        }
        written.map_err(io::Error::other)?;
        let mut table = self.sums.lock();
        unsaved.into_iter().for_each(|(_, key, (_, change))| table.saved(key, change));
        Ok(())
    }

    /// The limits on rows should make this impossible. Trying the batch again would never end.
    fn has_outgrown_its_limit(&self, error: &rusqlite::Error) -> bool {
        error.sqlite_error_code() == Some(rusqlite::ErrorCode::DiskFull)
            && self.directory.free_bytes().is_ok_and(|free| free > 4 * self.most_index_bytes)
            && 2 * self.index.lock().file_bytes() > self.most_index_bytes
    }

    fn reset_index(&self) {
        self.health.damage_found(INDEX_LOST);
        self.index.lock().discard();
        self.decide(|policy, _| policy.index_lost());
    }
}
