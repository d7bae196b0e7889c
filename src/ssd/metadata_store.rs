//! Reads and writes the saved metadata, and pays for it in space and budget.

use std::io;
use std::path::Path;
use std::sync::atomic::Ordering;

use super::Tier;
use super::accounts::Meter;
use super::committer::{CommitRequest, Failure};
use super::directory::private_file;
use super::index::PAGE_BYTES;
use super::metadata::{MetadataEntry, MetadataKey, Pending};
use super::writer::Task;

/// The saved metadata takes at most this part of the cache.
pub(super) const SIZE_DIVISOR: u64 = 8;

impl Tier {
    /// Whether the directory has saved metadata, told without claiming it.
    pub fn has_metadata(directory: &Path) -> bool {
        directory.join(super::directory::METADATA_DB).exists()
    }

    /// It may wait for the disk.
    pub fn metadata_entry(&self, key: MetadataKey) -> Option<MetadataEntry> {
        // What is left in the queue is no longer kept up to date.
        if self.health.is_retired() {
            return None;
        }
        let pending = self.metadata.queue.lock().entries.get(&key).cloned();
        pending.map_or_else(|| self.metadata.file.lock().get(key), |pending| pending.entry)
    }

    pub fn metadata_group(&self, group: &[u8]) -> Vec<MetadataEntry> {
        self.metadata.file.lock().group(group)
    }

    /// Writes or deletes an entry in the background.
    pub fn put_metadata(
        &self,
        key: MetadataKey,
        entry: Option<MetadataEntry>,
        is_time_vital: bool,
    ) {
        if !self.health.is_retired() {
            self.metadata.queue.lock().push(key, Pending { entry, is_time_vital });
            self.request_commit();
        }
    }

    /// The same for an entry that invalidates others. From the first of these until an orderly
    /// close the directory is marked, so that a crash cannot leave the others trusted.
    pub fn put_invalidation(&self, key: MetadataKey, entry: MetadataEntry) {
        let mut queue = self.metadata.queue.lock();
        queue.lost_invalidations |=
            !queue.push(key, Pending { entry: Some(entry), is_time_vital: true });
        if !std::mem::replace(&mut queue.has_invalidations, true) {
            let _ = self.tasks.send(Task::MarkMetadata);
        }
        drop(queue);
        self.request_commit();
    }

    pub(super) fn mark_metadata(&self) {
        let marked = private_file().create(true).open(self.directory.unsaved_mark());
        let _ = marked.and_then(|_| std::fs::File::open(&self.directory.path)?.sync_all());
    }

    /// Removes the mark as the tier closes, if every invalidation has been written.
    pub(super) fn unmark_metadata(&self) {
        let queue = self.metadata.queue.lock();
        if queue.has_invalidations && queue.entries.is_empty() && !queue.lost_invalidations {
            let _ = std::fs::remove_file(self.directory.unsaved_mark());
        }
    }

    /// Whether the last mount ended with an invalidation that it had not written.
    pub fn has_unsaved_invalidations(&self) -> bool {
        self.directory.unsaved_mark().exists()
    }

    pub fn clear_metadata(&self) {
        self.metadata.file.lock().discard();
    }

    pub(super) fn has_pending_metadata(&self) -> bool {
        !self.metadata.queue.lock().entries.is_empty()
    }

    /// Writes the entries that were waiting when it was called.
    pub(super) fn commit_metadata(&self, meter: &Meter) -> Result<(), Failure> {
        let keys = Vec::from_iter(self.metadata.queue.lock().entries.keys().copied());
        let batch_len = (self.size >> 20).clamp(8, 1024) as usize;
        for keys in keys.chunks(batch_len) {
            let queue = self.metadata.queue.lock();
            let all: Vec<_> = keys
                .iter()
                .filter_map(|key| Some((*key, queue.entries.get(key)?.clone())))
                .collect();
            drop(queue);
            let is_news = |(key, Pending { entry, is_time_vital }): &&(MetadataKey, Pending)| match (
                entry,
                self.metadata.file.lock().get(*key),
            ) {
                (Some(new), Some(old)) => {
                    new.value != old.value || *is_time_vital && new.at != old.at
                }
                (new, old) => new.is_some() || old.is_some(),
            };
            let most = self.size / SIZE_DIVISOR;
            let mut news: Vec<_> = all.iter().filter(is_news).cloned().collect();
            // One that can never fit must not leave an older one standing.
            news.iter_mut()
                .filter(|(_, it)| it.len() as u64 > most / 2)
                .for_each(|(_, it)| it.entry = None);
            let mut bytes = 0;
            let fits = |_: &_, (_, next): &(_, Pending)| {
                bytes = if bytes > most / 8 { 0 } else { bytes + next.len() as u64 + 1 };
                bytes > 0
            };
            news.chunk_by(fits)
                .try_for_each(|news| self.write_or_make_room(meter, news, batch_len))?;
            let mut queue = self.metadata.queue.lock();
            all.iter().for_each(|(key, pending)| queue.written(*key, pending));
        }
        Ok(())
    }

    fn write_or_make_room(
        &self,
        meter: &Meter,
        entries: &[(MetadataKey, Pending)],
        len: usize,
    ) -> Result<(), Failure> {
        while !entries.is_empty() && !self.write_metadata(meter, entries)? {
            let rank = entries.iter().map(|(key, _)| key.rank).min().unwrap_or_default();
            let oldest = self.metadata.file.lock().least(len, rank);
            let gone =
                oldest.into_iter().map(|key| (key, Pending { entry: None, is_time_vital: false }));
            let gone: Vec<_> = gone.collect();
            if gone.is_empty() || !self.write_metadata(meter, &gone)? {
                self.metadata.queue.lock().lost_invalidations = true;
                break;
            }
        }
        Ok(())
    }

    /// Returns false if the file has no room for them.
    fn write_metadata(
        &self,
        meter: &Meter,
        entries: &[(MetadataKey, Pending)],
    ) -> Result<bool, Failure> {
        let bytes: u64 = entries.iter().map(|(_, pending)| pending.len() as u64).sum();
        let (len, pages) = (self.metadata.file.lock().len(), entries.len() as u64 + 4);
        let most =
            (len + bytes + bytes / 64 + pages * PAGE_BYTES).min(self.size / SIZE_DIVISOR).max(len);
        // Pages that are freed need no journal, and a row touches its leaf and two beside it.
        let journal = len.min(bytes + 3 * pages * PAGE_BYTES) * 65 / 64 + PAGE_BYTES;
        let bound =
            journal + (most - len) + len.min(bytes + 3 * pages * PAGE_BYTES) + 8 * PAGE_BYTES;
        self.evict_for_metadata(most + journal)?;

        let (now, mut policy) = (self.clock.now(), self.policy.lock());
        // The index has the first claim on what is held back.
        if policy.budget.remaining(now).saturating_sub(policy.budget.held_back() / 4 * 3) < bound {
            return Err(Failure::Budget);
        }
        let receipt = policy.budget.charge(now, bound);
        drop(policy);
        let write = || self.metadata.file.lock().write(entries, most);
        let (result, counted) = match self.cover() {
            Ok(()) => meter.measure(|| Ok(write())),
            Err(error) => (Err(error), 0),
        };
        let written = if counted > 0 { counted } else { (2 * (bytes + 2 * PAGE_BYTES)).min(bound) };
        self.written.fetch_add(written, Ordering::Relaxed);
        self.uncover(bound.saturating_sub(written));
        self.policy.lock().budget.settle(self.clock.now(), receipt, written);
        let is_at_limit = most >= self.size / SIZE_DIVISOR;
        match result {
            Ok(Err(it))
                if is_at_limit && it.sqlite_error_code() == Some(rusqlite::ErrorCode::DiskFull) =>
            {
                Ok(false)
            }
            result => {
                result.and_then(|it| it.map_err(io::Error::other)).map(|()| true).map_err(|error| {
                    self.health.write_failed(&error);
                    Failure::Disk
                })
            }
        }
    }

    /// Evicts until the saved metadata can take so much, and waits for the space to come free.
    fn evict_for_metadata(&self, bytes: u64) -> Result<(), Failure> {
        let has_evicted = self.decide(|policy, now| policy.set_aside(now, bytes));
        let (done, is_done) = crossbeam::channel::bounded(1);
        if has_evicted
            && self.tasks.send(Task::Barrier(done)).is_ok()
            && is_done.recv() == Ok(false)
        {
            return Err(Failure::Disk);
        }
        Ok(())
    }

    pub(super) fn request_commit(&self) {
        if !self.is_commit_requested.swap(true, Ordering::SeqCst) {
            let _ = self.commit_requests.send(CommitRequest::Soon);
        }
    }
}
