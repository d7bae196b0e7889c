//! The write ledger, and the clock that it runs on. It is a file of its own, so a damaged
//! index cannot refill the budget.
//!
//! Spending is recorded before it happens: each record also holds a *lease* on bytes not
//! yet written, which a crash forfeits.

use std::fs;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::CacheError;
use super::directory::{FORMAT, check_format, private_file};
use crate::policy::Moment;
use crate::policy::budget::Spending;

const MAGIC: &[u8; 8] = b"reelledg";
/// The magic, the checksum, the format and the length of the record.
const HEADER_BYTES: usize = 24;
const COPY_BYTES: usize = 4096;
/// What one update writes: two copies, so that neither a torn write nor damage loses it.
pub(super) const UPDATE_BYTES: u64 = 2 * COPY_BYTES as u64;

/// Time that only ever passes. It follows the machine's uptime, suspend included, and
/// stands still while the machine is off: no wall clock can be trusted to say how long that was.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Clock {
    boot: String,
    /// The uptime and this clock's time at one instant.
    uptime: Duration,
    time: Duration,
}

fn uptime() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}

fn this_boot() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().to_owned()
}

impl Clock {
    pub fn resume(last: Option<&Self>) -> Self {
        Self::resume_at(last, this_boot(), uptime())
    }

    fn resume_at(last: Option<&Self>, boot: String, uptime: Duration) -> Self {
        let time = last.map_or(Duration::ZERO, |last| {
            let is_new_boot = !boot.is_empty() && !last.boot.is_empty() && boot != last.boot;
            last.time + if is_new_boot { uptime } else { uptime.saturating_sub(last.uptime) }
        });
        Self { boot, uptime, time }
    }

    pub fn now(&self) -> Moment {
        Moment(self.time + uptime().saturating_sub(self.uptime))
    }

    /// The same clock, read afresh, so that a reboot loses none of its time so far.
    pub fn reading(&self) -> Self {
        Self::resume_at(Some(self), self.boot.clone(), uptime())
    }
}

/// What a directory was last mounted with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Shape {
    pub size: u64,
    pub segment_bytes: u64,
    pub block_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Record {
    pub serial: u64,
    pub clock: Clock,
    pub shape: Shape,
    pub spending: Spending,
    pub lease: u64,
    /// After an orderly end: the space that the index accounts for.
    pub closed_with: Option<u64>,
}

impl Record {
    /// Whether a mount could have written it. A checksum does not show that.
    fn is_sane(&self) -> bool {
        let is_size = |bytes: u64| bytes.is_power_of_two() && (1 << 12..=1 << 28).contains(&bytes);
        is_size(self.shape.segment_bytes)
            && is_size(self.shape.block_bytes)
            && self.clock.time.as_secs() < 1 << 40
            && self.lease < 1 << 56
            && self.spending.is_sane()
    }
}

pub(super) fn is_ledger(path: &Path) -> bool {
    let mut magic = [0; MAGIC.len()];
    path.is_file()
        && fs::File::open(path).and_then(|file| file.read_exact_at(&mut magic, 0)).is_ok()
        && magic == *MAGIC
}

/// One copy of a record, from its JSON.
fn encode(text: &[u8]) -> Vec<u8> {
    let mut copy =
        [&MAGIC[..], &[0; 8], &FORMAT.to_le_bytes(), &(text.len() as u32).to_le_bytes(), text]
            .concat();
    assert!(copy.len() <= COPY_BYTES, "a day's slots fit in one block");
    copy.resize(COPY_BYTES, 0);
    let checksum = XxHash3_64::oneshot(&copy[16..]);
    copy[8..16].copy_from_slice(&checksum.to_le_bytes());
    copy
}

/// `None` if the copy is damaged.
fn decode(copy: &[u8]) -> Result<Option<Record>, CacheError> {
    if !copy.starts_with(MAGIC) || copy[8..16] != XxHash3_64::oneshot(&copy[16..]).to_le_bytes() {
        return Ok(None);
    }
    let word = |at: usize| u32::from_le_bytes(std::array::from_fn(|i| copy[at + i]));
    check_format(word(16))?;
    let text = copy[HEADER_BYTES..].get(..word(20) as usize);
    Ok(text.and_then(|text| serde_json::from_slice(text).ok()).filter(Record::is_sane))
}

pub(super) struct Ledger(pub PathBuf);

impl Ledger {
    /// The latest record that is intact.
    pub fn read(&self) -> Result<Option<Record>, CacheError> {
        let mut records = Vec::new();
        let Ok(file) = fs::File::open(&self.0) else { return Ok(None) };
        for offset in [0, COPY_BYTES as u64] {
            let mut copy = [0; COPY_BYTES];
            if file.read_exact_at(&mut copy, offset).is_ok() {
                records.extend(decode(&copy)?);
            }
        }
        Ok(records.into_iter().max_by_key(|record| record.serial))
    }

    pub fn write(&self, record: &Record) -> io::Result<()> {
        let copy = encode(&serde_json::to_vec(record)?);
        let file = private_file().create(true).open(&self.0)?;
        for offset in [0, COPY_BYTES as u64] {
            file.write_all_at(&copy, offset)?;
            file.sync_data()?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::budget::Budget;

    #[test]
    fn the_clock_counts_uptime_and_nothing_else() {
        let hours = |n: u64| Duration::from_secs(n * 3600);
        let first = Clock::resume_at(None, "a".into(), hours(5));
        let remounted = Clock::resume_at(Some(&first), "a".into(), hours(7));
        let rebooted = Clock::resume_at(Some(&remounted), "b".into(), hours(1));
        assert_eq!([first.time, remounted.time, rebooted.time], [0, 2, 3].map(hours));
    }

    #[test]
    fn the_fullest_record_fits_and_survives_damage_to_either_copy() {
        let mut budget = Budget::new(None, 0, Spending::default());
        for slot in 0..200 {
            budget.charge(Moment(Duration::from_secs(3_000_000_000 + 900 * slot)), 1 << 50);
        }
        let shape = Shape { size: u64::MAX, segment_bytes: 1 << 28, block_bytes: 1 << 14 };
        let (clock, spending) = (Clock::resume(None), budget.spending().clone());
        let record = Record {
            serial: u64::MAX,
            clock,
            shape,
            spending,
            lease: 1 << 26,
            closed_with: Some(u64::MAX),
        };
        let folder = tempfile::tempdir().unwrap();
        let ledger = Ledger(folder.path().join("ledger"));
        for (damage, survives) in [(&[100][..], true), (&[4200], true), (&[100, 4200], false)] {
            ledger.write(&record).unwrap();
            let file = private_file().open(&ledger.0).unwrap();
            damage.iter().for_each(|&at| file.write_all_at(b"\0", at).unwrap());
            let read = ledger.read().unwrap().map(|read| read.spending);
            assert_eq!(read.as_ref(), survives.then_some(budget.spending()));
        }
    }

    /// The input is a record under a good checksum, and is used as a start uses it.
    #[test]
    fn fuzz_ledger() {
        let sample = br#"{"serial":3,"clock":{"boot":"a","uptime":{"secs":9,"nanos":0},
            "time":{"secs":2000,"nanos":0}},"lease":1048576,"closed_with":8192,
            "shape":{"size":83886080,"segment_bytes":4194304,"block_bytes":16384},
            "spending":{"granted":83886080,"allowance":5,"slots":[[0,4096],[2,8192]]}}"#;
        assert!(decode(&encode(sample)).unwrap().is_some());
        let (config, page) = (crate::SsdConfig::new("cache".into()), 1 << 18);
        crate::fuzz::fuzz(&[sample], |input| {
            let text = &input[..input.len().min(COPY_BYTES - HEADER_BYTES)];
            let Some(last) = decode(&encode(text)).unwrap() else { return };
            let Ok(shape) = config.shape(Some(last.shape), page, u64::MAX) else { return };
            assert!(config.divide(shape).0.capacity < shape.size);
            let clock = Clock::resume_at(Some(&last.clock), "b".into(), Duration::ZERO);
            let mut budget = Budget::new(Some(page), shape.size, last.spending);
            budget.charge(clock.now(), last.lease);
            assert!(budget.remaining(clock.now()) <= shape.size.saturating_add(page));
            let next = Record { clock, spending: budget.spending().clone(), ..last };
            assert!(serde_json::to_vec(&next).unwrap().len() <= COPY_BYTES - HEADER_BYTES);
        });
    }
}
