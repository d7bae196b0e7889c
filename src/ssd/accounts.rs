//! Keeps the ledger ahead of the disk, and the budget level with what the kernel counts.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering;

use super::Tier;
use super::ledger::{Ledger, Record, Shape, UPDATE_BYTES};
use crate::units::{KIB, MIB};

/// A longer lease saves updates of the ledger, and a shorter one loses less in a crash.
const LEASE_BYTES: std::ops::RangeInclusive<u64> = MIB..=64 * MIB;
/// What a write may turn out to cost beyond its bytes, in the file system's own blocks.
const UNFORESEEN_BYTES: u64 = 128 * KIB;

pub(super) struct Accounts {
    pub ledger: Ledger,
    pub shape: Shape,
    pub serial: u64,
    /// How much of this run's charges the ledger answers for, once it has been written.
    pub covered: Option<u64>,
}

/// The bytes that the kernel has counted against the calling thread. They include the file
/// system's own blocks, which no estimate could foresee.
pub(super) struct Meter(Option<File>);

impl Meter {
    pub fn of_this_thread() -> Self {
        Self(File::open("/proc/thread-self/io").ok())
    }

    fn read(&self) -> Option<u64> {
        let mut text = [0; 256];
        let len = self.0.as_ref()?.read_at(&mut text, 0).ok()?;
        let mut lines = str::from_utf8(&text[..len]).ok()?.lines();
        lines.find_map(|line| line.strip_prefix("write_bytes: ")?.parse().ok())
    }

    /// Runs `work`. The count is zero where the kernel keeps none, as on tmpfs.
    pub fn measure<T>(&self, work: impl FnOnce() -> T) -> (T, u64) {
        let before = self.read();
        let result = work();
        (result, self.read().zip(before).map_or(0, |(after, before)| after - before))
    }
}

impl Tier {
    /// Returns once the ledger answers for all that has been charged. Call it before any write.
    pub(super) fn cover(&self) -> io::Result<()> {
        let mut accounts = self.accounts.lock();
        let needed = self.policy.lock().budget.charged() + UNFORESEEN_BYTES;
        if accounts.covered.is_some_and(|covered| covered >= needed) {
            return Ok(());
        }
        let lease = (accounts.shape.size / 64).clamp(*LEASE_BYTES.start(), *LEASE_BYTES.end());
        self.update_ledger(&mut accounts, lease, None)
    }

    /// A charge is being refunded. Later writes need a record of their own, with their own time.
    pub(super) fn uncover(&self, refund: u64) {
        let mut accounts = self.accounts.lock();
        accounts.covered = accounts.covered.map(|covered| covered.saturating_sub(refund));
    }

    /// Records a new directory or a new size. The next write takes a lease.
    pub(super) fn record_shape(&self) -> io::Result<()> {
        self.update_ledger(&mut self.accounts.lock(), 0, None)
    }

    /// Gives back the lease, and says whether the index accounts for every block.
    pub(super) fn close_ledger(&self, closed_with: Option<u64>) -> io::Result<()> {
        let mut accounts = self.accounts.lock();
        let is_affordable =
            self.policy.lock().budget.remaining(self.clock.now()) >= 2 * UPDATE_BYTES;
        if is_affordable { self.update_ledger(&mut accounts, 0, closed_with) } else { Ok(()) }
    }

    fn update_ledger(
        &self,
        accounts: &mut Accounts,
        lease: u64,
        closed_with: Option<u64>,
    ) -> io::Result<()> {
        let now = self.clock.now();
        let mut policy = self.policy.lock();
        let receipt = policy.budget.charge(now, UPDATE_BYTES);
        let lease = lease.min(policy.budget.remaining_for_records(now));
        let (spending, covered) =
            (policy.budget.spending().clone(), policy.budget.charged() + lease);
        drop(policy);
        accounts.serial += 1;
        let (serial, clock, shape) = (accounts.serial, self.clock.reading(), accounts.shape);
        let record = Record { serial, clock, shape, spending, lease, closed_with };
        let write = || self.directory.keep().and_then(|()| accounts.ledger.write(&record));
        let (result, counted) = Meter::of_this_thread().measure(write);
        let written = if result.is_ok() { counted.max(UPDATE_BYTES) } else { counted };
        self.policy.lock().budget.settle(now, receipt, written);
        self.written.fetch_add(written, Ordering::Relaxed);
        result?;
        accounts.covered = Some(covered);
        Ok(())
    }

    /// Charges for writes that could not be known beforehand.
    pub(super) fn charge_late(&self, bytes: u64) {
        if bytes > 0 {
            self.policy.lock().budget.charge(self.clock.now(), bytes);
            self.written.fetch_add(bytes, Ordering::Relaxed);
        }
    }
}
