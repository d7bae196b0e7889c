//! The `reelfs` program: parses the command line and runs one command.

mod cache_dir;
mod cache_flags;
mod capabilities;
mod checks;
mod cli;
mod control;
mod daemon;
mod device;
mod drop_behind;
mod filesystem;
mod growth;
mod mount;
mod mount_table;
mod notices;
mod opening;
mod output;
mod passthrough;
mod reply;
mod status;
mod unmount;
mod upkeep;

use std::process::ExitCode;

use clap::Parser;

use cli::{Cli, Command};
use output::{print, say};

fn main() -> ExitCode {
    output::exit_with(match Cli::parse().command {
        Command::Mount(args) => mount::run(&args),
        Command::Unmount { mountpoint } => unmount::run(&mountpoint),
        Command::Status { path, json } => status::run(&path, json),
        Command::Warm { paths } => upkeep::warm(&paths),
        Command::Pin { paths, heads } => upkeep::pin(&paths, heads),
        Command::Unpin { paths } => upkeep::unpin(&paths),
        Command::Refresh { paths } => upkeep::refresh(&paths),
        Command::Evict { paths } => upkeep::evict(&paths),
    })
}
