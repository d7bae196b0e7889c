//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::PossibleValuesParser;
use clap::{Args, Parser, Subcommand};
use reelfs::{Bytes, Config};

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
    Mount(MountArgs),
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
    /// Cache in RAM alone (as every mount does in this release)
    #[arg(long)]
    pub no_ssd: bool,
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
    /// How long attributes, listings and absent names are trusted
    #[arg(long, value_name = "DURATION|never", default_value = "10s", value_parser = ttl)]
    ttl: Ttl,
    /// How long a reader waits for the origin before it gets an error
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    origin_timeout: Duration,
}

impl MountArgs {
    pub fn config(&self) -> Config {
        let mut config = Config::default();
        config.ram = self.ram.unwrap_or(config.ram);
        config.page_size = self.page_size;
        config.read_ahead = self.read_ahead;
        config.ram_policy.clone_from(&self.ram_policy);
        config.ttl = self.ttl.0;
        config.origin_timeout = self.origin_timeout;
        config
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
        assert_eq!(format!("{:?}", args.config()), format!("{:?}", Config::default()));
    }
}
