//! The `reelfs` program: parses the command line and runs one command.

mod cache_dir;
mod cache_flags;
mod checks;
mod cli;
mod control;
mod daemon;
mod device;
mod drop_behind;
mod filesystem;
mod mount;
mod mount_table;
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
        Command::Evict { paths } => upkeep::evict(&paths),
    })
}
