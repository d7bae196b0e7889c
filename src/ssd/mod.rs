//! The SSD tier: one sparse file for each title, an index and a ledger.
//!
//! The policy decides under one lock, and a writer thread carries its decisions out in
//! order. A reader never waits for the disk here: a fill that cannot be taken at once is
//! dropped, and a read that fails or drags is a miss.

mod accounts;
mod array;
mod backing;
mod balance;
mod committer;
mod directory;
mod health;
mod history;
mod index;
mod ledger;
mod load;
mod metadata;
mod metadata_store;
mod pins;
mod reader;
mod region;
mod report;
mod settings;
mod start;
mod status;
mod sums;
mod sweep;
mod writer;

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Once, OnceLock};
use std::time::Duration;

use crossbeam::channel::{Receiver, Sender, bounded};
use lru::LruCache;
use parking_lot::Mutex;

pub(crate) use array::Array;
pub use backing::Backing;
pub(crate) use backing::Hold;
pub(crate) use committer::BATCH_TIME;
pub(crate) use metadata::{MetadataEntry, MetadataKey};
pub(crate) use pins::PinnedPath;
pub(crate) use settings::MOST_DEFAULT_SIZE;
pub use settings::{SsdConfig, WriteBudget};
pub use status::{BudgetStatus, PartitionStatus, SsdStatus};
pub(crate) use sums::SECTOR;

use crate::buffer::Arena;
use crate::policy::disks::Condition;
use crate::policy::ssd::{CacheKey, FileNumber, Layout, Name, Refusal, Sponsor, Ssd};
use crate::policy::{Frame, Moment, SsdAccess};
use crate::threads::{Timer, Workers};
use crate::units::Bytes;
use committer::CommitRequest;
use sums::SegmentKey;
use writer::Task;

/// How long `warm`, `evict` and an unmount wait for a disk that makes no progress.
const DISK_WAIT: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub(crate) enum CacheError {
    #[error("{0}; give --cache-dir a folder that you can write to, or use --no-ssd")]
    Io(#[from] io::Error),
    #[error("another mount is using it; unmount that one, or give another --cache-dir")]
    Busy,
    #[error("it holds {0}, which reelfs did not make; give --cache-dir an empty folder")]
    Foreign(String),
    #[error("it has format {0}, from a newer reelfs; upgrade reelfs, or give another --cache-dir")]
    Newer(u32),
    #[error("its disk has only {0} free; free some space, or give another --cache-dir")]
    NoSpace(Bytes),
    #[error("a cache of {0} is too small; raise --cache-size to 4MiB, or use --no-ssd")]
    TooSmall(Bytes),
    #[error(
        "segments of {0} bytes are not supported; give --segment-size a power of two from {1} to 256 MiB"
    )]
    SegmentSize(u64, Bytes),
    #[error(
        "it was made for segments of {segment} and pages from {block} to {segment}; \
         set --segment-size and --page-size to match, or give another --cache-dir"
    )]
    OtherShape { segment: Bytes, block: Bytes },
    #[error(
        "it has segments of {0}, and {1} of {2}; all directories need one size, so empty one of the two"
    )]
    Mixed(Bytes, String, Bytes),
    #[error("there is no SSD policy named {0:?}; give --ssd-policy one of {names}",
        names = SsdConfig::policies().collect::<Vec<_>>().join(", "))]
    Policy(String),
    #[error(
        "it is the same as {0}, or one is inside the other; give each --cache-dir a folder of its own"
    )]
    Overlap(String),
    #[error("a mount has at most {0} cache directories; give fewer")]
    TooMany(usize),
    #[error(
        "a bandwidth under 1 MB a second would never be used; give it more, or leave it to be measured"
    )]
    Bandwidth,
}

/// What went wrong with a segment.
enum Fault<'a> {
    /// Its bytes do not match their checksums.
    Bytes,
    /// The file is short, or the device failed.
    Unreadable,
    /// The whole file is gone or has the wrong length.
    File,
    Disk(&'a io::Error),
}

/// Locks are taken in the order `accounts`, `policy`. The others are taken alone.
pub(crate) struct Tier {
    layout: Layout,
    size: u64,
    policy_name: String,
    most_index_bytes: u64,
    /// The pages of the index that one segment's sums take.
    sums_pages: u64,
    directory: directory::Directory,
    clock: ledger::Clock,
    health: health::Health,
    load: load::Load,
    /// Is told, under `policy`, of each path whose stored bytes have changed.
    listener: OnceLock<Box<dyn Fn(Name) + Send + Sync>>,
    policy: Mutex<Ssd>,
    accounts: Mutex<accounts::Accounts>,
    index: Mutex<index::Index>,
    metadata: metadata::MetadataDb,
    /// Why some of each title was last left out or dropped. It is taken under `policy`.
    fates: Mutex<LruCache<Name, &'static str>>,
    sums: Mutex<sums::SumTable>,
    regions: Mutex<LruCache<SegmentKey, Arc<region::Region>>>,
    staging: Arc<Arena>,
    free_frames: (Sender<Frame>, Receiver<Frame>),
    /// Bounded by the staging frames and the segments that there are to erase.
    tasks: Sender<Task>,
    commit_requests: Sender<CommitRequest>,
    readers: Workers,
    timer: Timer,
    /// Since the start, index and ledger included.
    written: AtomicU64,
    /// The staging frames ran out, and have not all come back.
    is_congested: AtomicBool,
    /// The committer knows that there is work.
    is_commit_requested: AtomicBool,
    /// No block is left on the disk that the policy has given up.
    is_tidy: AtomicBool,
    is_committing: AtomicBool,
    /// It takes no more fills. The directory is still its own until the committer has ended.
    is_closed: AtomicBool,
    closing: Once,
}

impl SsdAccess for Arc<Tier> {
    fn decide<T>(&self, decision: impl FnOnce(&mut Ssd, Moment) -> T) -> T {
        Tier::decide(self, decision)
    }

    fn find(&self, cache_key: &CacheKey, bytes: &Range<u64>) -> Option<FileNumber> {
        Tier::find(self, cache_key, bytes)
    }

    fn condition(&self) -> Condition {
        Condition {
            id: twox_hash::XxHash3_64::oneshot(self.directory.path.as_os_str().as_encoded_bytes()),
            size: self.size,
            can_read: self.health.can_read(),
            can_write: self.health.can_write(),
            backlog: self.load.backlog(),
        }
    }
}

impl Tier {
    /// Lets the policy decide, and passes what it evicted or changed to the threads.
    pub fn decide<T>(&self, decision: impl FnOnce(&mut Ssd, Moment) -> T) -> T {
        let mut policy = self.policy.lock();
        let result = decision(&mut policy, self.clock.now());
        for erasure in policy.take_erasures() {
            self.fates.lock().put(erasure.name, "evicted");
            self.announce(erasure.name);
            let _ = self.tasks.send(Task::Erase(erasure));
        }
        if policy.has_pressing_rows() {
            self.request_commit();
        }
        result
    }

    pub fn listen(&self, listener: impl Fn(Name) + Send + Sync + 'static) {
        let _ = self.listener.set(Box::new(listener));
    }

    fn announce(&self, name: Name) {
        self.listener.get().inspect(|listener| listener(name));
    }

    pub fn path(&self) -> &std::path::Path {
        &self.directory.path
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// The file to read `bytes` from, if they are stored and the disk is fit.
    pub fn find(&self, cache_key: &CacheKey, bytes: &Range<u64>) -> Option<FileNumber> {
        let file = self.policy.lock().find(cache_key, bytes);
        file.filter(|_| self.health.can_read())
    }

    /// Stores a page in the background, if the policy wants it and there is room to stage it.
    /// For any sponsor but a stream it waits for that room.
    pub fn offer(
        &self,
        cache_key: &CacheKey,
        offset: u64,
        data: &[u8],
        by: Sponsor,
    ) -> Result<(), Refusal> {
        let page = offset..offset + data.len() as u64;
        if self.is_closed.load(Ordering::Relaxed) {
            return Err(Refusal::DiskError);
        }
        let mut waited = (!matches!(by, Sponsor::Stream(_)))
            .then(|| self.free_frames.1.recv_timeout(DISK_WAIT).ok())
            .flatten();
        let admitted = self.decide(|policy, now| {
            if !policy.lacks(cache_key, &page) {
                return Ok(None);
            }
            if !self.health.can_write() {
                return Err(policy.refuse(&page, Refusal::DiskError));
            }
            let frame = waited
                .take()
                .or_else(|| self.stage())
                .ok_or_else(|| policy.refuse(&page, Refusal::SlowDisk))?;
            let fill = policy
                .admit(now, cache_key, page.clone(), by)
                .inspect_err(|_| self.unstage(frame))?;
            Ok(Some((fill, frame)))
        });
        waited.inspect(|&frame| self.unstage(frame));
        let refused = |why: &Refusal| {
            _ = self.fates.lock().put(cache_key.name, Refusal::ALL[*why as usize].1)
        };
        if let Some((fill, frame)) = admitted.inspect_err(refused)? {
            self.fates.lock().pop(&cache_key.name);
            self.staging.fill(frame)[..data.len()].copy_from_slice(data);
            let _ = self.tasks.send(Task::Fill(fill, frame));
        }
        Ok(())
    }

    /// Once the frames have run out, none is given until all are back. A slow disk so stores
    /// long runs, and not every other page.
    fn stage(&self) -> Option<Frame> {
        let free = &self.free_frames.1;
        let frame = (!self.is_congested.load(Ordering::Relaxed) || free.is_full())
            .then(|| free.try_recv().ok())
            .flatten();
        self.is_congested.store(frame.is_none(), Ordering::Relaxed);
        frame
    }

    fn unstage(&self, frame: Frame) {
        self.free_frames.0.try_send(frame).expect("room for every frame");
    }

    /// Returns once all that was decided so far is durable, and says whether it is.
    pub fn flush(&self) -> bool {
        self.tell_committer(CommitRequest::Flush)
    }

    /// Flushes, closes the ledger and unlocks the directory, which another mount may then take.
    /// From then on every read is a miss. A second caller waits for the first.
    pub fn close(&self) {
        self.closing.call_once(|| {
            self.is_closed.store(true, Ordering::Relaxed);
            if !self.tell_committer(CommitRequest::Close) {
                tracing::warn!(
                    "the SSD cache was not closed in order; the next mount will recover it"
                );
            }
        });
    }

    fn tell_committer(&self, request: fn(Sender<bool>) -> CommitRequest) -> bool {
        let (answer, answered) = bounded(1);
        let _ = self.tasks.send(Task::Forward(request(answer)));
        answered.recv_timeout(DISK_WAIT) == Ok(true)
    }

    /// Drops what cannot be read. It is fetched and stored again like any other miss.
    fn fault(&self, cache_key: &CacheKey, (file, id): SegmentKey, fault: Fault<'_>) {
        let (segment, what) = match fault {
            Fault::Disk(error) => return self.health.read_failed(error),
            Fault::Bytes => (Some(id), "a segment failed its checksum"),
            Fault::Unreadable => (Some(id), "a segment could not be read"),
            Fault::File => (None, "a title's file was deleted or cut short"),
        };
        self.unmap(|key| key == (file, id));
        // A read that lost a race with an eviction is no damage.
        if self.decide(|policy, _| policy.lost(cache_key.name, file, segment)) {
            self.health.damage_found(what);
            if matches!(fault, Fault::Unreadable) {
                // If it is the device, reading on would drop every segment in turn.
                self.health.read_failed(&what);
            }
        }
    }

    fn unmap(&self, doomed: impl Fn(SegmentKey) -> bool) {
        let mut regions = self.regions.lock();
        let keys: Vec<_> = regions.iter().map(|(&key, _)| key).filter(|&key| doomed(key)).collect();
        let unmapped: Vec<_> = keys.iter().filter_map(|key| regions.pop(key)).collect();
        drop(regions);
        drop(unmapped);
    }
}
