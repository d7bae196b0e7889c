//! The one thread that changes title files. It works in the order that the policy decided,
//! so space is always given back before it is used again.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crossbeam::channel::{Receiver, Sender};
use rustix::fs::{FallocateFlags, fallocate};

use super::accounts::Meter;
use super::backing::is_lent;
use super::committer::CommitRequest;
use super::directory::private_file;
use super::sums::Sums;
use super::sweep::Sweep;
use super::{Fault, Tier};
use crate::policy::Frame;
use crate::policy::ssd::{Erasure, FileNumber, Fill, Refusal};

pub(super) enum Task {
    /// The page is in this frame of the staging arena.
    Fill(Fill, Frame),
    Erase(Erasure),
    MarkMetadata,
    /// Answered once all before it is done, with whether their space has come free.
    Barrier(Sender<bool>),
    /// Passed to the committer once all before it is written.
    Forward(CommitRequest),
    /// Its sender is dropped as the writer ends.
    End(Sender<()>),
}

pub(super) struct Writer {
    tier: Arc<Tier>,
    meter: Meter,
    /// Space that could not be given back yet. Nothing is written until it has been.
    owed: Vec<Erasure>,
    sweep: Option<Sweep>,
}

impl Writer {
    pub fn run(
        tier: Arc<Tier>,
        tasks: &Receiver<Task>,
        committer: &Sender<CommitRequest>,
        sweep: Option<Sweep>,
    ) {
        let mut writer = Self { tier, meter: Meter::of_this_thread(), owed: Vec::new(), sweep };
        let _ = writer.free_owed_space();
        for task in tasks {
            match task {
                Task::Fill(fill, frame) => writer.fill(&fill, frame),
                Task::Erase(erasure) => {
                    writer.owed.push(erasure);
                    if writer.owed.len() == 1 {
                        let _ = writer.free_owed_space();
                    }
                }
                Task::MarkMetadata => {
                    let ((), written) = writer.meter.measure(|| writer.tier.mark_metadata());
                    writer.tier.charge_late(written);
                }
                Task::Barrier(answer) => _ = answer.send(writer.free_owed_space().is_ok()),
                Task::Forward(request) => {
                    let is_tidy = writer.free_owed_space().is_ok();
                    writer.tier.is_tidy.store(is_tidy, Ordering::Relaxed);
                    let _ = committer.send(request);
                }
                Task::End(ended) => return drop(ended),
            }
        }
    }

    fn free_owed_space(&mut self) -> io::Result<()> {
        if self.sweep.is_none() && self.owed.is_empty() {
            return Ok(());
        }
        let tier = &self.tier;
        let (result, written) = self.meter.measure(|| {
            if let Some(sweep) = &self.sweep {
                sweep.run(tier)?;
                self.sweep = None;
            }
            while let Some(erasure) = self.owed.last() {
                tier.erase(erasure)?;
                self.owed.pop();
            }
            Ok(())
        });
        tier.charge_late(written);
        result.inspect_err(|error| tier.health.write_failed(error))
    }

    fn fill(&mut self, fill: &Fill, frame: Frame) {
        let is_wanted = self.tier.policy.lock().awaits(fill);
        let is_ready = is_wanted && self.tier.health.can_write() && self.free_owed_space().is_ok();
        let tier = &self.tier;
        let (mut outcome, mut written) = (Err(Refusal::DiskError), 0);
        if is_ready && tier.cover().inspect_err(|error| tier.health.write_failed(error)).is_ok() {
            let data = &tier.staging.read(frame)[..(fill.bytes.end - fill.bytes.start) as usize];
            let (result, counted) = self.meter.measure(|| tier.write(fill, data));
            written = counted;
            match result {
                Ok(()) => (outcome, written) = (Ok(()), counted.max(data.len() as u64)),
                Err(error) => tier.health.write_failed(&error),
            }
        }
        tier.written.fetch_add(written, Ordering::Relaxed);
        tier.decide(|policy, now| policy.filled(now, fill, written, outcome));
        tier.announce(fill.cache_key.name);
        tier.unstage(frame);
    }
}

impl Tier {
    fn write(&self, fill: &Fill, data: &[u8]) -> io::Result<()> {
        let Fill { cache_key, bytes, .. } = fill;
        let key = (fill.file, self.layout.segment_at(bytes.start));
        let open = || private_file().create(true).open(self.directory.title_file(fill.file));
        let file = open().or_else(|_| self.directory.set_up().and_then(|()| open()))?;
        if file.metadata()?.len() != cache_key.version.size.0 {
            if self.policy.lock().stored_bytes(cache_key) > 0 {
                self.fault(cache_key, key, Fault::File);
                return Ok(());
            }
            file.set_len(cache_key.version.size.0)?;
        }
        file.write_all_at(data, bytes.start)?;
        // A segment that was evicted and has come back must not inherit its old sums.
        let is_blank = self.policy.lock().is_blank(cache_key.name, key.1);
        let span = self.layout.span(key.1, cache_key.version.size);
        let sums = if is_blank {
            Sums::decode(span.end - span.start, &[])
        } else {
            self.sums_of(cache_key, key)?
        };
        sums.record(self.layout, cache_key, bytes.start, data);
        self.sums.lock().changed(key, sums);
        Ok(())
    }

    fn erase(&self, Erasure { name, file, bytes }: &Erasure) -> io::Result<()> {
        let Some(bytes) = bytes else { return self.remove_file(*file) };
        let punched = private_file()
            .open(self.directory.title_file(*file))
            .and_then(|open| self.punch(&open, bytes));
        let id = self.layout.segment_at(bytes.start);
        if bytes.start == u64::from(id.0) * self.layout.segment.page_bytes()
            && !self.policy.lock().has(*name, *file, id)
        {
            self.sums.lock().discard(|key| key == (*file, id));
        }
        // Where no hole can be punched, the space comes back with the whole file.
        punched.or_else(|_| {
            self.decide(|policy, _| policy.lost(*name, *file, None));
            self.remove_file(*file)
        })
    }

    /// Fails on a file that the kernel may be reading by passthrough, where a hole would be zeros.
    pub(super) fn punch(&self, file: &File, bytes: &Range<u64>) -> io::Result<()> {
        file.try_lock()?;
        if is_lent(file)? {
            return Err(io::ErrorKind::ResourceBusy.into());
        }
        // Up to a whole block, or the last one of a file would be zeroed and kept.
        let len = (bytes.end - bytes.start).next_multiple_of(self.layout.block.page_bytes());
        Ok(fallocate(
            file,
            FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
            bytes.start,
            len,
        )?)
    }

    pub(super) fn remove_file(&self, file: FileNumber) -> io::Result<()> {
        let removed = fs::remove_file(self.directory.title_file(file));
        // A mapping would keep its blocks allocated.
        self.unmap(|key| key.0 == file);
        self.sums.lock().discard(|key| key.0 == file);
        match removed {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }
}
