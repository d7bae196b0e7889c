//! The command line: every command and its flags, and the engine's settings that follow from them.

mod cluster;
pub mod environment;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};
use reelfs::{Bytes, Config, Recording};

use crate::cache_flags::{CacheDir, CacheFlags, duration};
use cluster::ClusterFlags;

/// Serves a media library on slow storage through a cache made for video.
#[derive(Parser)]
#[command(name = "reelfs", version, args_override_self = true)]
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
    /// Show who is playing what, and how much of a file or folder is cached
    Status {
        /// A mount, or a folder or file inside one
        path: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Show it anew every second; with --json, as one line each time
        #[arg(long)]
        watch: bool,
    },
    /// Store files on the SSD, and return once they are
    Warm {
        /// Files or folders inside a mount
        #[arg(required = true)]
        paths: Vec<PathBuf>,
    },
    /// Store files on the SSD and keep them there, with what is added to their folders
    Pin {
        /// Files or folders inside a mount
        #[arg(required = true)]
        paths: Vec<PathBuf>,
        /// Keep only this much of the start of each video, and a quarter as much of its end
        #[arg(long, value_name = "SIZE", allow_hyphen_values = true, value_parser = head)]
        heads: Option<Bytes>,
    },
    /// Let pinned files be displaced again
    Unpin {
        /// What was pinned, or a folder above it
        #[arg(required = true)]
        paths: Vec<PathBuf>,
    },
    /// Check files and folders with the origin now, whatever --ttl is
    Refresh {
        /// Files or folders inside a mount
        #[arg(required = true)]
        paths: Vec<PathBuf>,
    },
    /// Drop files from RAM and from the SSD, but for what is pinned
    Evict {
        /// Files or folders inside a mount
        #[arg(required = true)]
        paths: Vec<PathBuf>,
    },
    /// Check this machine, and time an origin
    Doctor(DoctorArgs),
    #[command(flatten)]
    Manual(crate::manual::Manual),
}

#[derive(Args)]
#[command(after_help = "Sizes read as 512MiB, 2G or 1.5TB, and durations as 3s or 7d. \
    Each flag is also a variable, such as REELFS_CACHE_SIZE=100GiB or REELFS_ALLOW_OTHER=1, and an \
    option of an fstab line of type fuse.reelfs, such as cache-size=100GiB.")]
pub struct MountArgs {
    /// The folder that holds the library
    pub origin: PathBuf,
    /// The folder to show it in
    pub mountpoint: PathBuf,
    /// Stay in the foreground and log to standard error
    #[arg(long)]
    pub foreground: bool,
    /// Refuse writes
    #[arg(long)]
    pub read_only: bool,
    /// Let other users in, with the rights that the origin gives them
    #[arg(long)]
    pub allow_other: bool,
    #[command(flatten)]
    pub cache: CacheFlags,
    /// Let the kernel read wholly cached files directly, unchecked (needs root and Linux 6.9)
    #[arg(long, conflicts_with = "no_ssd")]
    pub passthrough: bool,
    /// How long attributes, listings and absent names are trusted [default: 10s, and a stored title
    /// for as long as it plays]
    #[arg(long, value_name = "DURATION|never", value_parser = ttl)]
    ttl: Option<Ttl>,
    /// How long a reader waits for the origin before it gets an error
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    origin_timeout: Duration,
    /// Add every read to this trace, for reelfs-sim
    #[arg(long, value_name = "FILE", conflicts_with = "passthrough", value_parser = absolute())]
    pub record_trace: Option<PathBuf>,
    /// Stop recording when the trace has this size
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true, requires = "record_trace", default_value_t = Recording::new(PathBuf::new()).limit)]
    trace_size: Bytes,
    #[command(flatten)]
    pub web: crate::web::Flags,
    /// How often what is stored is placed anew [default: 5m among disks, 6h in a cluster]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    placement_epoch: Option<Duration>,
    #[command(flatten)]
    pub media: crate::media::Flags,
    #[command(flatten)]
    cluster: ClusterFlags,
    /// Those of an fstab line that are the kernel's.
    #[arg(skip)]
    pub kernel_options: Vec<fuser::MountOption>,
}

impl MountArgs {
    pub fn config(&self, cache_dirs: &[CacheDir]) -> Config {
        let mut config = self.cache.config(cache_dirs);
        config.placement_epoch = self.placement_epoch;
        config.cluster = self.cluster.config();
        config.ttl = self.ttl.map_or(config.ttl, |ttl| ttl.0);
        config.trusts_playing_titles = self.ttl.is_none();
        config.serves_other_users = self.allow_other;
        config.origin_timeout = self.origin_timeout;
        config.recording = self.record_trace.clone().map(|path| {
            let mut recording = Recording::new(path);
            recording.limit = self.trace_size;
            recording
        });
        config
    }
}

#[derive(Args)]
pub struct DoctorArgs {
    /// A library to time; some of one file is read
    pub origin: Option<PathBuf>,
    /// A cache directory to check [default: REELFS_CACHE_DIR, or the user's own]
    #[arg(long, value_name = "DIR[=SIZE]")]
    pub cache_dir: Vec<OsString>,
    /// Print the origin's findings alone, as JSON
    #[arg(long, hide = true)]
    pub time_origin: bool,
}

/// Takes a flag's path from the caller's folder, which the daemon leaves.
fn absolute() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(std::path::absolute)
}

fn head(text: &str) -> Result<Bytes, String> {
    match text.parse::<Bytes>().map_err(|error| error.to_string())? {
        Bytes(0) => Err("a head of no bytes keeps nothing; give a size like 32MiB".into()),
        size => Ok(size),
    }
}

#[derive(Clone, Copy)]
struct Ttl(Option<Duration>);

fn ttl(text: &str) -> Result<Ttl, String> {
    match text {
        "never" => Ok(Ttl(None)),
        _ => duration(text).map(|ttl| Ttl(Some(ttl))).map_err(|error| error + ", or never"),
    }
}

#[cfg(test)]
mod tests {
    use reelfs::SsdConfig;

    use super::*;

    #[test]
    fn no_flag_gives_the_librarys_defaults() {
        let Command::Mount(args) = Cli::parse_from(["reelfs", "mount", "a", "b"]).command else {
            panic!("not a mount");
        };
        let mut defaults = Config::default();
        defaults.ssd = Some(SsdConfig::new("c".into()));
        defaults.trusts_playing_titles = true;
        assert_eq!(
            format!("{:?}", args.config(&[CacheDir::at("c".into())])),
            format!("{defaults:?}")
        );
    }
}
