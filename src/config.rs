//! The engine's settings, their defaults and their limits.

use std::fs;
use std::path::Path;
use std::time::Duration;

use crate::cluster::ClusterConfig;
use crate::policy::{self, Geometry, OriginKind, RamSettings};
use crate::recorder::Recording;
use crate::ssd::SsdConfig;
use crate::units::{Bytes, GIB, KIB, MIB};

/// Direct I/O needs whole kernel pages, and past 16 MiB one miss is a long wait.
const PAGE_SIZES: std::ops::RangeInclusive<u64> = 4 * KIB..=16 * MIB;
/// With the largest read held to a quarter of the arena, this leaves room for two at once.
const MIN_PAGES: u64 = 8;
const MIN_RAM: u64 = MIB;
/// An upper estimate of the tables that the policy keeps for one page.
const BOOKKEEPING_PER_PAGE: u64 = 256;
/// Tables up to this size ride on top of `ram`. The rest comes out of it.
const FREE_BOOKKEEPING: u64 = 16 * MIB;

/// Settings for an [`Engine`](crate::Engine). Start from the default and change fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The size of the RAM tier: at least 1 MiB and eight pages. The default is an eighth
    /// of the machine's or the container's memory, from 32 MiB to 2 GiB.
    pub ram: Bytes,
    /// The unit of fetching and eviction: a power of two from 4 KiB to 16 MiB.
    /// The default, 256 KiB, adds under 3 ms to a first byte on a gigabit link.
    pub page_size: Bytes,
    /// The most that one stream reads ahead. Zero turns read-ahead off. Within it, a viewer
    /// gets up to two minutes from whatever RAM is spare. The default is 1 GiB.
    pub read_ahead: Bytes,
    /// How to read the origin. The default, `None`, finds that out for each of its devices.
    pub origin_kind: Option<OriginKind>,
    /// The replacement policy, one of [`Config::ram_policies`].
    pub ram_policy: String,
    /// How long attributes, listings and absent names are trusted. `None` is forever.
    pub ttl: Option<Duration>,
    /// Whether a title that is wholly on the SSD is trusted beyond the ttl for as long as it plays, so
    /// that the origin can sleep. The default is no.
    pub trusts_playing_titles: bool,
    /// How long a caller waits for the origin before it gets an error.
    pub origin_timeout: Duration,
    /// The SSD tier. The default is none.
    pub ssd: Option<SsdConfig>,
    /// Its further directories, each on a disk of its own. All have one segment size.
    pub more_ssds: Vec<SsdConfig>,
    /// How often what is stored is placed anew: a second or more. `None` is five minutes among
    /// disks, and six hours among the machines of a cluster.
    pub placement_epoch: Option<Duration>,
    /// The machines to share the cache with. The default is none.
    pub cluster: Option<ClusterConfig>,
    /// Whether the episodes that follow are stored while one plays: whole under the `predictive` policy,
    /// and under any other the head of the next. The default is yes.
    pub fetches_next_episode: bool,
    /// Whether anything is stored because a viewer is expected to want it. The default is yes.
    pub stores_ahead: bool,
    /// A trace to add every read to. The default is none.
    pub recording: Option<Recording>,
    /// Whether users other than this process's are served. Their rights on what is cached are then
    /// learnt ahead of an outage, and what NFS refuses to root is read as its owner. The default is no.
    pub serves_other_users: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            ram: Bytes((memory_limit() / 8).clamp(32 * MIB, 2 * GIB) / MIB * MIB),
            page_size: Bytes(256 * KIB),
            read_ahead: Bytes(GIB),
            origin_kind: None,
            ram_policy: "abm".into(),
            ttl: Some(Duration::from_secs(10)),
            trusts_playing_titles: false,
            origin_timeout: Duration::from_secs(30),
            ssd: None,
            more_ssds: Vec::new(),
            placement_epoch: None,
            cluster: None,
            fetches_next_episode: true,
            stores_ahead: true,
            recording: None,
            serves_other_users: false,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ConfigError {
    #[error(
        "a page size of {0} bytes is not supported; give --page-size a power of two from 4KiB to 16MiB"
    )]
    PageSize(u64),
    #[error(
        "{ram} of RAM is too little for pages of {page}: the cache needs eight pages and 1 MiB; \
         raise --ram to {needed} or lower --page-size"
    )]
    TooLittleRam { ram: Bytes, page: Bytes, needed: Bytes },
    #[error("--ram {ram} is more than the {limit} of memory available here; lower --ram")]
    TooMuchRam { ram: Bytes, limit: Bytes },
    #[error("there is no RAM policy named {0:?}; give --ram-policy one of {names}",
        names = Config::ram_policies().collect::<Vec<_>>().join(", "))]
    Policy(String),
    #[error("an origin timeout of zero would fail every read; raise --origin-timeout")]
    ZeroTimeout,
    #[error("placement cannot keep up with an epoch under a second; raise --placement-epoch")]
    ShortEpoch,
}

impl Config {
    /// The names that [`Config::ram_policy`] takes.
    pub fn ram_policies() -> impl Iterator<Item = &'static str> {
        policy::REPLACEMENTS.iter().map(|(name, _)| *name)
    }

    pub(crate) fn ssds(&self) -> Vec<&SsdConfig> {
        self.ssd.iter().chain(&self.more_ssds).collect()
    }

    /// Checks every limit and sizes the RAM tier.
    pub(crate) fn validate(&self) -> Result<RamSettings, ConfigError> {
        self.validate_for(Bytes(memory_limit()))
    }

    /// The same, for a machine that has `limit` of memory.
    pub(crate) fn validate_for(&self, limit: Bytes) -> Result<RamSettings, ConfigError> {
        let (ram, page) = (self.ram, self.page_size);
        if !PAGE_SIZES.contains(&page.0) || !page.0.is_power_of_two() {
            return Err(ConfigError::PageSize(page.0));
        }
        let needed = Bytes(MIN_RAM.max(MIN_PAGES * page.0));
        if ram < needed {
            return Err(ConfigError::TooLittleRam { ram, page, needed });
        }
        if ram > limit {
            return Err(ConfigError::TooMuchRam { ram, limit });
        }
        if self.origin_timeout.is_zero() {
            return Err(ConfigError::ZeroTimeout);
        }
        if self.placement_epoch.is_some_and(|epoch| epoch.as_secs() == 0) {
            return Err(ConfigError::ShortEpoch);
        }
        let with_tables = (ram.0 + FREE_BOOKKEEPING) / (page.0 + BOOKKEEPING_PER_PAGE);
        Ok(RamSettings {
            geometry: Geometry::new(page),
            frames: (ram.0 / page.0).min(with_tables).min(u64::from(u32::MAX - 1)) as u32,
            read_ahead: self.read_ahead,
            loop_threshold: policy::LOOP_THRESHOLD,
            replacement: policy::replacement(&self.ram_policy)
                .ok_or_else(|| ConfigError::Policy(self.ram_policy.clone()))?,
        })
    }
}

/// The machine's memory, or the tightest cgroup limit above this process.
fn memory_limit() -> u64 {
    let machine = rustix::system::sysinfo();
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let group = groups.lines().find_map(|line| line.strip_prefix("0::/"));
    Path::new(group.unwrap_or(""))
        .ancestors()
        .map(|group| Path::new("/sys/fs/cgroup").join(group).join("memory.max"))
        .filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok())
        .fold(machine.totalram as u64 * u64::from(machine.mem_unit), u64::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frames(ram: u64, page: u64) -> Result<u64, ConfigError> {
        let config = Config { ram: Bytes(ram), page_size: Bytes(page), ..Config::default() };
        config.validate().map(|settings| settings.frames.into())
    }

    #[test]
    fn the_smallest_arena_is_eight_pages() {
        assert_eq!(frames(2 * MIB, 256 * KIB).unwrap(), 8);
        assert!(matches!(frames(2 * MIB - 1, 256 * KIB), Err(ConfigError::TooLittleRam { .. })));
    }

    #[test]
    fn large_tables_come_out_of_the_arena() {
        assert_eq!(frames(512 * MIB, 256 * KIB).unwrap(), 2048);
        let small_pages = frames(512 * MIB, 4 * KIB).unwrap();
        assert!(small_pages * (4 * KIB + BOOKKEEPING_PER_PAGE) <= 512 * MIB + FREE_BOOKKEEPING);
    }
}
