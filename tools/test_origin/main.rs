//! A slow and faulty origin for tests and benchmarks: a read-only FUSE view of a folder.
//!
//! It prints its counts as one line of JSON when it serves, and again for each line of
//! standard input. Such a line holds new conditions, in the flags of the command line, or
//! is empty to keep them. At the end of its input it unmounts.

mod conditions;
mod filesystem;
mod link;

use std::io;
use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use fuser::{MountOption, SessionACL};

use conditions::Conditions;
use filesystem::Mirror;
use link::Link;

/// Shows a folder through a slow and faulty link, and counts the calls.
#[derive(Parser)]
struct Cli {
    /// The folder to show
    backing: PathBuf,
    /// Where to show it
    mountpoint: PathBuf,
    /// How long the kernel caches names and attributes
    #[arg(long, default_value = "1s", value_parser = humantime::parse_duration)]
    ttl: std::time::Duration,
    #[command(flatten)]
    conditions: Conditions,
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    let link = Link::start(cli.conditions);
    let mut config = fuser::Config::default();
    config.mount_options = vec![MountOption::RO, MountOption::FSName("reelfs-test-origin".into())];
    if nix::unistd::Uid::effective().is_root() {
        config.acl = SessionACL::All;
    }
    let mirror = Mirror::new(cli.backing.canonicalize()?, cli.ttl, link.clone());
    let mut session = fuser::Session::new(mirror, &cli.mountpoint, &config)?;
    let mut unmounter = session.unmount_callable();
    std::thread::spawn(move || session.run());

    println!("{}", link.counts());
    for line in io::stdin().lines().map_while(Result::ok) {
        if !line.trim().is_empty() {
            match Conditions::try_parse_from(
                ["conditions"].into_iter().chain(line.split_whitespace()),
            ) {
                Ok(conditions) => link.set(conditions),
                Err(error) => {
                    println!("{}", serde_json::json!({ "error": error.to_string() }));
                    continue;
                }
            }
        }
        println!("{}", link.counts());
    }
    Ok(unmounter.unmount()?)
}
