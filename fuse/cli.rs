//! The command line.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use clap::builder::PossibleValuesParser;
use clap::{Args, Parser, Subcommand};
use reelfs::{Bytes, Config, SsdConfig, WriteBudget, printable};

/// Serves a media library on slow storage through a cache made for video.
#[derive(Parser)]
#[command(name = "reelfs", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Mount a library, and return once it serves
    Mount(Box<MountArgs>),
    /// Unmount a library and wait for its daemon to end
    Unmount {
        /// Where it is mounted
        mountpoint: PathBuf,
    },
    /// Show what a mount has served, and its open files
    Status {
        /// A mount, or a folder or file inside one
        path: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Store files on the SSD, and return once they are
    Warm {
        /// Files or folders inside a mount
        #[arg(required = true)]
        paths: Vec<PathBuf>,
    },
    /// Drop files from RAM and from the SSD
    Evict {
        /// Files or folders inside a mount
        #[arg(required = true)]
        paths: Vec<PathBuf>,
    },
}

#[derive(Args)]
#[command(after_help = "Sizes read as 512MiB, 2G or 1.5TB, and durations as 3s or 7d.")]
pub struct MountArgs {
    /// The folder that holds the library
    pub origin: PathBuf,
    /// The folder to show it in
    pub mountpoint: PathBuf,
    /// Stay in the foreground and log to standard error
    #[arg(long)]
    pub foreground: bool,
    /// Refuse writes (as every mount does in this release)
    #[arg(long)]
    pub read_only: bool,
    /// Let other users in, with the rights that the origin gives them
    #[arg(long)]
    pub allow_other: bool,
    /// Size of the RAM cache [default: an eighth of memory, at most 2GiB]
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
    ram: Option<Bytes>,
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
    #[arg(long, conflicts_with_all = ["cache_dir", "passthrough"])]
    pub no_ssd: bool,
    /// Unit of eviction on the SSD: a power of two from 64KiB to 256MiB [default: 16MiB]
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
    segment_size: Option<Bytes>,
    /// What the SSD stores, and what leaves it first
    #[arg(long, value_name = "NAME", default_value = SsdConfig::policies().next(),
        value_parser = PossibleValuesParser::new(SsdConfig::policies()))]
    ssd_policy: String,
    /// The most that is written to the SSD in any 24 hours, after its first fill
    #[arg(
        long,
        value_name = "SIZE|PERCENT|unlimited",
        allow_hyphen_values = true,
        default_value = "20%"
    )]
    write_budget: WriteBudget,
    /// Let the kernel read wholly cached files directly, unchecked (needs root and Linux 6.9)
    #[arg(long)]
    pub passthrough: bool,
    /// How long attributes, listings and absent names are trusted
    #[arg(long, value_name = "DURATION|never", default_value = "10s", value_parser = ttl)]
    ttl: Ttl,
    /// How long a reader waits for the origin before it gets an error
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    origin_timeout: Duration,
}

impl MountArgs {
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
            ssd.write_budget = self.write_budget;
            ssd
        });
        config.ram = self.ram.unwrap_or(config.ram);
        config.page_size = self.page_size;
        config.read_ahead = self.read_ahead;
        config.ram_policy.clone_from(&self.ram_policy);
        config.ttl = self.ttl.0;
        config.origin_timeout = self.origin_timeout;
        config
    }
}

/// Splits `DIR=SIZE`. An `=` that a `/` follows is part of the path.
fn split_size(given: &OsStr) -> Result<(&Path, Option<Bytes>)> {
    let bytes = given.as_bytes();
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

#[derive(Clone, Copy)]
struct Ttl(Option<Duration>);

fn ttl(text: &str) -> Result<Ttl, String> {
    match text {
        "never" => Ok(Ttl(None)),
        _ => duration(text).map(|ttl| Ttl(Some(ttl))).map_err(|error| error + ", or never"),
    }
}

fn duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text)
        .map_err(|error| format!("{error}; write a duration like 500ms, 3s or 7d"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_flag_gives_the_librarys_defaults() {
        let Command::Mount(args) = Cli::parse_from(["reelfs", "mount", "a", "b"]).command else {
            panic!("not a mount");
        };
        let mut defaults = Config::default();
        defaults.ssd = Some(SsdConfig::new("c".into()));
        assert_eq!(format!("{:?}", args.config(Some("c".as_ref()))), format!("{defaults:?}"));
    }
}
