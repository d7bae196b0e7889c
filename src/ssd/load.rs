//! How hard one of several disks is worked: its bandwidth, how far it is behind that, and which
//! segments are the cause. A lone disk keeps no such count.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::Tier;
use crate::buffer::Arena;
use crate::policy::Frame;
use crate::policy::ssd::{CacheKey, Name, SegmentId};
use crate::units::{Bytes, MIB};

/// Until it is measured, a disk is taken for a SATA SSD.
const ASSUMED_BANDWIDTH: u64 = 500_000_000;
/// A measurement reads stored segments in pieces of this size, and needs so many.
const SAMPLE_BYTES: u64 = 4 * MIB;
const SAMPLES: usize = 8;
/// The unit of a backlog. A disk that is less far behind keeps its readers.
const BACKLOG_STEP: Duration = Duration::from_millis(20);
const LONGEST_BACKLOG: Duration = Duration::from_secs(30);
const MOST_HEATED: usize = 1 << 16;

/// The bytes that have been read of each segment.
pub(super) type Heat = FxHashMap<(Name, SegmentId), (CacheKey, u64)>;

pub(super) struct State {
    /// Given or measured.
    pub bandwidth: Option<u64>,
    pub read_bytes: u64,
    pub copied_bytes: u64,
    pub heat: Heat,
    /// When it would be done with all that was asked of it.
    busy_until: Instant,
}

impl State {
    pub fn bandwidth(&self) -> f64 {
        self.bandwidth.unwrap_or(ASSUMED_BANDWIDTH) as f64
    }

    pub fn occupy(&mut self, bytes: u64) {
        let (now, takes) =
            (Instant::now(), Duration::from_secs_f64(bytes as f64 / self.bandwidth()));
        self.busy_until = (self.busy_until.max(now) + takes).min(now + LONGEST_BACKLOG);
    }
}

pub(super) struct Load {
    is_counted: bool,
    pub state: Mutex<State>,
}

impl Load {
    pub fn new(bandwidth: Option<Bytes>, is_counted: bool) -> Self {
        let (bandwidth, heat) = (bandwidth.map(|it| it.0), Heat::default());
        let state =
            State { bandwidth, read_bytes: 0, copied_bytes: 0, heat, busy_until: Instant::now() };
        Self { is_counted, state: Mutex::new(state) }
    }

    pub fn backlog(&self) -> u32 {
        let behind = self.state.lock().busy_until.saturating_duration_since(Instant::now());
        behind.div_duration_f32(BACKLOG_STEP) as u32
    }
}

impl Tier {
    /// Somebody has asked for these bytes, here or on a peer.
    pub fn count_read(&self, cache_key: &CacheKey, bytes: &Range<u64>) {
        if self.load.is_counted {
            let (mut state, len) = (self.load.state.lock(), bytes.end - bytes.start);
            let key = (cache_key.name, self.layout.segment_at(bytes.start));
            state.occupy(len);
            state.read_bytes += len;
            if state.heat.len() < MOST_HEATED || state.heat.contains_key(&key) {
                let heat = state.heat.entry(key).or_insert((*cache_key, 0));
                *heat = (*cache_key, heat.1 + len);
            }
        }
    }

    /// Times reads of what is stored, once there is enough. That writes nothing.
    pub(super) fn measure_bandwidth(&self) -> Option<()> {
        self.load.state.lock().bandwidth.is_none().then_some(())?;
        let names = self.decide(|policy, _| {
            let large = policy.stored_names().filter(|&(_, bytes)| bytes >= SAMPLE_BYTES);
            Vec::from_iter(large.take(SAMPLES).map(|(name, _)| name))
        });
        let pieces = names.into_iter().flat_map(|name| {
            let cache_key = self.decide(|policy, _| policy.stored_key(name));
            let runs = cache_key.map(|it| self.decide(|policy, _| policy.stored_runs(&it)));
            let starts = runs.into_iter().flatten().flat_map(|run| {
                (0..(run.end - run.start) / SAMPLE_BYTES).map(move |n| run.start + n * SAMPLE_BYTES)
            });
            starts
                .filter_map(move |at| Some((self.find(&cache_key?, &(at..at + SAMPLE_BYTES))?, at)))
        });
        let (arena, mut times) = (Arena::new(1, SAMPLE_BYTES as usize).ok()?, Vec::new());
        for (file, offset) in pieces.take(SAMPLES) {
            let mut direct = File::options();
            direct.read(true).custom_flags(libc::O_DIRECT | libc::O_NOATIME | libc::O_NOFOLLOW);
            let direct = direct.open(self.directory.title_file(file));
            let open = direct.or_else(|_| self.directory.open_title(file)).ok()?;
            let started = Instant::now();
            open.read_exact_at(&mut arena.fill(Frame(0)), offset).ok()?;
            times.push(started.elapsed());
        }
        // Viewers, and pages that are not written back yet, can only have slowed it.
        let fastest = times.iter().min().filter(|_| times.len() == SAMPLES)?.as_secs_f64();
        self.load.state.lock().bandwidth = Some((SAMPLE_BYTES as f64 / fastest.max(1e-6)) as u64);
        Some(())
    }
}
