//! A slow and faulty origin for tests and benchmarks: a FUSE view of a folder, in which files
//! that exist can be written to.
//!
//! It prints its counts as one line of JSON when it serves, and again for each line of
//! standard input. Such a line holds new conditions, in the flags of the command line, or
//! is empty to keep them. At the end of its input it unmounts.

mod conditions;
mod filesystem;
mod link;
#[path = "../../cli/origin_flags.rs"]
mod origin_flags;

use std::io;
use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use fuser::{MountOption, SessionACL};

use conditions::Conditions;
use filesystem::{Disguise, Mirror};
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
    /// Add this to every inode number, as a share may when it is mounted anew
    #[arg(long, default_value_t = 0)]
    inode_shift: u64,
    /// Give every file the same times, as if the clock were too coarse to move
    #[arg(long)]
    no_times: bool,
    #[command(flatten)]
    conditions: Conditions,
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    let link = Link::start(cli.conditions);
    let mut config = fuser::Config::default();
    config.mount_options = vec![MountOption::FSName("reelfs-test-origin".into())];
    if nix::unistd::Uid::effective().is_root() {
        config.acl = SessionACL::All;
    }
    let disguise = Disguise { inode_shift: cli.inode_shift, has_times: !cli.no_times };
    let mirror = Mirror::new(cli.backing.canonicalize()?, (cli.ttl, disguise), link.clone());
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
