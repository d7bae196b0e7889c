//! The mount's policies in virtual time, for `reelfs-sim`. This is no stable interface: it is
//! public only because that program is a crate of its own.
//!
//! For a trace the origin and the SSD answer at once, and for a [`Scenario`] the origin takes time.
//! Everything else is decided by the code that a mount runs.

mod belady;
mod disk;
mod library;
mod live;
mod origin;
mod players;
mod ring;
mod starts;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use crate::config::Config;
pub use crate::policy::network::Scheme;
pub use crate::policy::placement::{Object, Placement, Problem, Site, TOLERANCE};
pub use crate::policy::sleep::SPIN_DOWN;
use crate::policy::ssd::PBC_STABILITY;
use crate::policy::{Disks, Geometry, LOOP_THRESHOLD, Moment};
pub use crate::recorder::{COLUMNS, write_row};
use crate::units::Bytes;
use belady::Belady;
use disk::Disk;
pub use library::{Library, LibraryFile};
use live::Live;
pub use origin::{DiskCosts, OriginCosts, OriginCounts, OriginModel, StreamCosts};
pub use players::{Experience, Played, Scenario, Script};
pub use ring::{Request, Ring, RingOutcome, RingSettings, Sourcing};

/// As the policy of either tier, it makes the whole cache know the future.
pub const BELADY: &str = "belady";
/// The size of an SSD cache that is given none: what a mount takes of a large disk.
pub const DEFAULT_CACHE_SIZE: Bytes = Bytes(crate::ssd::MOST_DEFAULT_SIZE);
/// Their tables take about 6 GiB.
const MOST_RAM_PAGES: u64 = 1 << 26;

/// One row of a trace. Files and viewers go by numbers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Access {
    /// It never goes back.
    pub time: Duration,
    /// Who reads.
    pub stream: u64,
    /// What it reads.
    pub file: u64,
    /// The folder that the file is in.
    pub folder: u64,
    /// Within the file. None at all says that the viewer has closed it.
    pub bytes: Range<u64>,
    /// Another size is another version.
    pub file_size: u64,
}

/// What the papers' experiments vary and a mount does not.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// ABM's δ*.
    pub loop_threshold: f64,
    /// PBC's csf.
    pub stability: f64,
    /// Whether `predictive` may use daily and weekly rhythm.
    pub uses_rhythm: bool,
    /// Whether the cache is as in a paper: every byte of either tier holds data, and no write
    /// goes to an index.
    pub is_ideal: bool,
    /// The origin sleeps after so long with no read.
    pub spin_down: Duration,
}

impl Default for Tuning {
    fn default() -> Self {
        let (loop_threshold, stability) = (LOOP_THRESHOLD, PBC_STABILITY);
        Self { loop_threshold, stability, uses_rhythm: true, is_ideal: false, spin_down: SPIN_DOWN }
    }
}

/// What happened after the warm-up. The byte counts mean what they do in a
/// [`Status`](crate::Status).
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[allow(missing_docs, reason = "see Status")]
pub struct Outcome {
    pub requested_bytes: u64,
    pub ram_hit_bytes: u64,
    pub ssd_hit_bytes: u64,
    pub peer_bytes: u64,
    pub origin_bytes: u64,
    pub ssd_written_bytes: u64,
    /// The part of them that the one-time allowance paid for.
    pub first_fill_bytes: u64,
    pub rejected_bytes: BTreeMap<&'static str, u64>,
    pub half_life_seconds: Option<f64>,
    pub page_accesses: u64,
    /// These four are not known of the offline bound.
    pub origin_awake_seconds: Option<f64>,
    pub origin_wakeups: Option<u64>,
    pub starts: Option<u64>,
    pub starts_from_cache: Option<u64>,
    /// Stored on a guess, and the part of that which was not read afterwards.
    pub preloaded_bytes: u64,
    pub preloaded_unused_bytes: u64,
    /// From the end of the warm-up to the last row.
    pub seconds: f64,
}

/// Why a simulation cannot start or go on. The message names the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SimError(String);

enum Machine {
    Live(Box<Live>),
    Offline(Belady),
}

/// One cache, fed with a trace.
pub struct Simulator {
    machine: Machine,
    geometry: Geometry,
    warmup: Duration,
    start: Option<Duration>,
    now: Duration,
    is_counting: bool,
    page_accesses: u64,
}

impl Simulator {
    /// Nothing is counted for `warmup` after the first row. The SSD's directory is not used.
    pub fn new(config: &Config, tuning: Tuning, warmup: Duration) -> Result<Self, SimError> {
        let refused = |error: &dyn std::fmt::Display| SimError(error.to_string());
        let mut config = config.clone();
        let ssd_policies =
            config.ssd.iter_mut().chain(&mut config.more_ssds).map(|it| &mut it.policy);
        let mut is_offline = false;
        for policy in ssd_policies.chain([&mut config.ram_policy]) {
            if policy == BELADY {
                (*policy, is_offline) = ("lru".into(), true);
            }
        }
        let most_ram = Bytes(config.page_size.0.saturating_mul(MOST_RAM_PAGES));
        let mut ram = config.validate_for(Bytes(u64::MAX)).map_err(|error| refused(&error))?;
        if config.ram > most_ram {
            return Err(SimError(format!(
                "no more than {MOST_RAM_PAGES} pages of RAM can be simulated; \
                 lower --ram to {most_ram} or raise --page-size"
            )));
        }
        ram.loop_threshold = tuning.loop_threshold;
        if tuning.is_ideal {
            ram.frames = (config.ram.0 / config.page_size.0) as u32;
        }
        let disks = config.ssds().into_iter().map(|ssd| Disk::new(ssd, ram.geometry, tuning));
        let disks = disks.collect::<Result<Disks<_>, _>>().map_err(|error| refused(&error))?;
        let machine = if is_offline {
            let ssd_bytes = disks.iter().map(|disk| disk.capacity).sum();
            Machine::Offline(Belady::new(ram.geometry, ram.frames.into(), ssd_bytes))
        } else {
            Machine::Live(Box::new(Live::new(ram, disks, &config, tuning.spin_down)))
        };
        let (start, now, is_counting, page_accesses) = Default::default();
        Ok(Self { machine, geometry: ram.geometry, warmup, start, now, is_counting, page_accesses })
    }

    /// Whether it makes use of a [`Library`].
    pub fn guesses(&self) -> bool {
        matches!(&self.machine, Machine::Live(live) if live.guesses())
    }

    /// Without one, nothing is known to follow a title.
    pub fn set_library(&mut self, library: &Arc<Library>) {
        if let Machine::Live(live) = &mut self.machine {
            live.library = Arc::clone(library);
        }
    }

    /// Plays one row.
    pub fn play(&mut self, access: &Access) -> Result<(), SimError> {
        // Time starts at the first row, so that shifting a trace changes nothing.
        let since_start = access.time.saturating_sub(*self.start.get_or_insert(access.time));
        self.now = self.now.max(since_start);
        if !self.is_counting && self.now >= self.warmup {
            self.is_counting = true;
            match &mut self.machine {
                Machine::Live(live) => live.start_counting(Moment(self.warmup)),
                Machine::Offline(belady) => belady.start_counting(),
            }
        }
        if self.is_counting && !access.bytes.is_empty() {
            self.page_accesses += self.geometry.page_from(access.bytes.end).0
                - self.geometry.page_at(access.bytes.start).0;
        }
        match &mut self.machine {
            Machine::Live(live) => live.play(self.now, access),
            Machine::Offline(belady) => belady.note(access),
        }
    }

    /// What came of it, or `None` if no row followed the warm-up.
    pub fn finish(self) -> Option<Outcome> {
        let outcome = match self.machine {
            _ if !self.is_counting => return None,
            Machine::Live(live) => live.finish(Moment(self.now)),
            Machine::Offline(belady) => belady.finish(),
        };
        let seconds = (self.now - self.warmup).as_secs_f64();
        Some(Outcome { page_accesses: self.page_accesses, seconds, ..outcome })
    }
}
