//! The flags that shape the cache. `reelfs mount` and `reelfs-sim` take the same ones.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use clap::Args;
use clap::builder::PossibleValuesParser;
use reelfs::{Bytes, Config, OriginKind, SsdConfig, WriteBudget, printable};

#[derive(Args)]
pub struct RamFlags {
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
    /// How to read the origin: disk, cloud or share [default: found out for each of its devices]
    #[arg(long, value_name = "KIND")]
    origin_kind: Option<OriginKind>,
}

impl RamFlags {
    pub fn config(&self) -> Config {
        let mut config = Config::default();
        config.ram = self.ram.unwrap_or(config.ram);
        config.page_size = self.page_size;
        config.read_ahead = self.read_ahead;
        config.ram_policy.clone_from(&self.ram_policy);
        config.origin_kind = self.origin_kind;
        config
    }
}

#[derive(Args)]
pub struct CacheFlags {
    #[command(flatten)]
    pub ram: RamFlags,
    /// Folder for the SSD cache, once for each disk. After its size may come :bandwidth=SIZE, for
    /// a second, and :budget=SIZE|PERCENT [default: one in the user's cache directory]
    #[arg(long, value_name = "DIR[=SIZE]")]
    cache_dir: Vec<OsString>,
    /// The most that each cache folder takes [default: as before, or a quarter of the free space]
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
    /// The most that is written to each SSD in any 24 hours, after its first fill [default: 20%]
    #[arg(long, value_name = "SIZE|PERCENT|unlimited", allow_hyphen_values = true)]
    pub write_budget: Option<WriteBudget>,
    /// Store nothing of the episodes that follow the one that plays
    #[arg(long)]
    no_next_episode: bool,
    /// Store only what has been read, warmed or pinned
    #[arg(long)]
    no_store_ahead: bool,
}

impl CacheFlags {
    /// The directories that the user chose.
    pub fn cache_dirs(&self) -> Result<Vec<CacheDir>> {
        self.cache_dir.iter().map(|given| CacheDir::parse(given)).collect()
    }

    pub fn config(&self, cache_dirs: &[CacheDir]) -> Config {
        let mut config = self.ram.config();
        config.fetches_next_episode = !self.no_next_episode;
        config.stores_ahead = !self.no_store_ahead;
        let mut ssds = cache_dirs.iter().map(|directory| {
            let mut ssd = SsdConfig::new(directory.path.clone());
            ssd.size = directory.size.or(self.cache_size);
            ssd.segment_size = self.segment_size;
            ssd.policy.clone_from(&self.ssd_policy);
            ssd.write_budget = directory.budget.or(self.write_budget).unwrap_or(ssd.write_budget);
            ssd.bandwidth = directory.bandwidth;
            ssd
        });
        (config.ssd, config.more_ssds) = (ssds.next(), ssds.collect());
        config
    }
}

/// One `--cache-dir`.
#[derive(Debug, Default, PartialEq)]
pub struct CacheDir {
    pub path: PathBuf,
    pub size: Option<Bytes>,
    bandwidth: Option<Bytes>,
    budget: Option<WriteBudget>,
}

impl CacheDir {
    pub fn at(path: PathBuf) -> Self {
        Self { path, ..Self::default() }
    }

    pub fn parse(given: &OsStr) -> Result<Self> {
        let (mut parsed, (rest, options)) = (Self::default(), split_options(given));
        for option in options.to_string_lossy().split(':') {
            let bad = |error: String| {
                anyhow!("bad {option} in --cache-dir {}: {error}", printable(given))
            };
            match option.split_once('=') {
                Some(("budget", value)) => parsed.budget = Some(value.parse().map_err(bad)?),
                Some((_, value)) => parsed.bandwidth = Some(rate(value).map_err(bad)?),
                None => {}
            }
        }
        let (path, size) = split_size(rest)?;
        Ok(Self { path: path.into(), size, ..parsed })
    }
}

/// Splits off any `:bandwidth=…` and `:budget=…` at its end.
pub fn split_options(given: &OsStr) -> (&OsStr, &OsStr) {
    let is_option = |part: &&[u8]| {
        let value = part.strip_prefix(b"bandwidth=").or(part.strip_prefix(b"budget="));
        value.is_some_and(|it| !it.strip_suffix(b"/s").unwrap_or(it).contains(&b'/'))
    };
    let bytes = given.as_bytes();
    let options = bytes.rsplit(|&byte| byte == b':').take_while(is_option);
    let (rest, options) =
        bytes.split_at(bytes.len().saturating_sub(options.map(|it| it.len() + 1).sum()));
    (OsStr::from_bytes(rest), OsStr::from_bytes(options))
}

/// Splits `DIR=SIZE`. An `=` that a `/` follows is part of the path.
fn split_size(given: &OsStr) -> Result<(&Path, Option<Bytes>)> {
    let bytes = given.as_bytes();
    if matches!(bytes.first(), None | Some(b'=')) && !bytes.contains(&b'/') {
        bail!("--cache-dir names no folder; give it one, like /var/cache/reelfs=100GiB");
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

/// Bytes a second, with or without its `/s`.
pub fn rate(text: &str) -> Result<Bytes, String> {
    let rate = text
        .strip_suffix("/s")
        .unwrap_or(text)
        .parse::<Bytes>()
        .map_err(|error| error.to_string())?;
    Some(rate)
        .filter(|it| it.0 > 0)
        .ok_or("nothing can be served at that rate; give one like 500MB".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_follow_the_size_and_the_rest_is_the_path() {
        let parse =
            |given: &str| CacheDir::parse(given.as_ref()).map_err(|error| error.to_string());
        let (size, bandwidth, budget) =
            (Some(Bytes(1024)), Some(Bytes(2_000_000)), Some(WriteBudget::Percent(5.0)));
        let full = CacheDir { path: "/a:b=c".into(), size, bandwidth, budget };
        assert_eq!(parse("/a:b=c=1K:budget=5%:bandwidth=2MB/s"), Ok(full));
        assert_eq!(parse("/a:budget=5%"), Ok(CacheDir { budget, ..CacheDir::at("/a".into()) }));
        assert_eq!(parse("/a:budget=5/b"), Ok(CacheDir::at("/a:budget=5/b".into())));
        assert!(parse("/a=1K:bandwidth=fast").unwrap_err().contains("bad bandwidth=fast"));
    }

    #[test]
    fn fuzz_cache_dirs() {
        crate::fuzz::fuzz(
            &[b"/a/b=1.5G:budget=5%:bandwidth=2MB/s", b"x:budget=unlimited"],
            |input| {
                if let Ok(parsed) = CacheDir::parse(OsStr::from_bytes(input)) {
                    assert!(
                        parsed.path != Path::new("")
                            && input.starts_with(parsed.path.as_os_str().as_bytes())
                    );
                }
            },
        );
    }
}
