//! The flags that shape the cache. `reelfs mount` and `reelfs-sim` take the same ones.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use clap::Args;
use clap::builder::PossibleValuesParser;
use reelfs::{Bytes, Config, SsdConfig, WriteBudget, printable};

#[derive(Args)]
pub struct CacheFlags {
    /// Size of the RAM cache [default: an eighth of memory, at most 2GiB]
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
    pub ram: Option<Bytes>,
    /// Unit of fetching and eviction: a power of two from 4KiB to 16MiB
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true, default_value_t = Config::default().page_size)]
    page_size: Bytes,
    /// The most that one viewer reads ahead; 0 turns read-ahead off
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true, default_value_t = Config::default().read_ahead)]
    read_ahead: Bytes,
    /// Which pages leave RAM first
    #[arg(long, value_name = "NAME", default_value_t = Config::default().ram_policy,
        value_parser = PossibleValuesParser::new(Config::ram_policies()))]
    ram_policy: String,
    /// Folder for the SSD cache, and its size [default: one in the user's cache directory]
    #[arg(long, value_name = "DIR[=SIZE]")]
    cache_dir: Vec<OsString>,
    /// The most that the SSD cache takes [default: as before, or a quarter of the free space]
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
    cache_size: Option<Bytes>,
    /// Cache in RAM alone
    #[arg(long, conflicts_with = "cache_dir")]
    pub no_ssd: bool,
    /// Unit of eviction on the SSD: a power of two from 64KiB to 256MiB [default: 16MiB]
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
    segment_size: Option<Bytes>,
    /// What the SSD stores, and what leaves it first
    #[arg(long, value_name = "NAME", default_value = SsdConfig::policies().next(),
        value_parser = PossibleValuesParser::new(SsdConfig::policies()))]
    ssd_policy: String,
    /// The most that is written to the SSD in any 24 hours, after its first fill [default: 20%]
    #[arg(long, value_name = "SIZE|PERCENT|unlimited", allow_hyphen_values = true)]
    pub write_budget: Option<WriteBudget>,
}

impl CacheFlags {
    /// The directory that the user chose.
    pub fn cache_dir(&self) -> Result<Option<&Path>> {
        match &self.cache_dir[..] {
            [] => Ok(None),
            [one] => split_size(one).map(|(path, _)| Some(path)),
            _ => bail!("this release uses one cache directory; give --cache-dir once"),
        }
    }

    pub fn config(&self, cache_dir: Option<&Path>) -> Config {
        let mut config = Config::default();
        config.ssd = cache_dir.map(|directory| {
            let mut ssd = SsdConfig::new(directory.to_owned());
            ssd.size = self
                .cache_dir
                .first()
                .and_then(|given| split_size(given).ok()?.1)
                .or(self.cache_size);
            ssd.segment_size = self.segment_size;
            ssd.policy.clone_from(&self.ssd_policy);
            ssd.write_budget = self.write_budget.unwrap_or(ssd.write_budget);
            ssd
        });
        config.ram = self.ram.unwrap_or(config.ram);
        config.page_size = self.page_size;
        config.read_ahead = self.read_ahead;
        config.ram_policy.clone_from(&self.ram_policy);
        config
    }
}

/// Splits `DIR=SIZE`. An `=` that a `/` follows is part of the path.
pub fn split_size(given: &OsStr) -> Result<(&Path, Option<Bytes>)> {
    let bytes = given.as_bytes();
    if matches!(bytes.first(), None | Some(b'=')) && !bytes.contains(&b'/') {
        anyhow::bail!("--cache-dir names no folder; give it one, like /var/cache/reelfs=100GiB");
    }
    let Some(at) =
        bytes.iter().rposition(|byte| b"=/".contains(byte)).filter(|&at| bytes[at] == b'=')
    else {
        return Ok((Path::new(given), None));
    };
    let size = String::from_utf8_lossy(&bytes[at + 1..]).parse().map_err(|error| {
        anyhow!(
            "bad size in --cache-dir {}: {error}, or end the path with / if = is part of it",
            printable(given)
        )
    })?;
    Ok((Path::new(OsStr::from_bytes(&bytes[..at])), Some(size)))
}

pub fn duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text)
        .map_err(|error| format!("{error}; write a duration like 500ms, 3s or 7d"))
}
