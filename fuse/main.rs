//! The `reelfs` program: parses the command line and runs one command.

mod announcement;
mod appends;
mod cache_dir;
#[path = "../cli/cache_flags.rs"]
mod cache_flags;
mod capabilities;
mod checks;
mod cli;
mod cluster_flags;
mod coherence;
mod control;
mod daemon;
mod device;
mod doctor;
mod drop_behind;
mod editing;
mod entries;
mod environment;
mod filesystem;
mod fstab;
#[cfg(test)]
#[path = "../tests/support/fuzz.rs"]
mod fuzz;
mod growth;
mod interrupts;
mod log;
#[path = "../cli/manual.rs"]
mod manual;
mod mount;
mod mount_table;
mod notices;
mod opening;
#[path = "../cli/output.rs"]
mod output;
mod passthrough;
mod permissions;
mod process;
mod reading;
mod reply;
mod session;
mod status;
mod unmount;
mod upkeep;
mod web;
mod writing;
mod xattrs;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};

use cli::{Cli, Command};
use output::{print, say};

fn main() -> ExitCode {
    output::exit_with(run())
}

fn run() -> Result<()> {
    let words = Vec::from_iter(std::env::args_os());
    if fstab::is_called(&words) {
        return fstab::run(&words);
    }
    match Cli::parse_from(environment::add_flags(words)?).command {
        Command::Mount(args) => mount::run(&args),
        Command::Doctor(args) => doctor::run(&args),
        Command::Manual(page) => page.write(Cli::command()),
        Command::Unmount { mountpoint } => unmount::run(&mountpoint),
        Command::Status { path, json, watch } => status::run(&path, json, watch),
        Command::Warm { paths } => upkeep::warm(&paths),
        Command::Pin { paths, heads } => upkeep::pin(&paths, heads),
        Command::Unpin { paths } => upkeep::unpin(&paths),
        Command::Refresh { paths } => upkeep::refresh(&paths),
        Command::Evict { paths } => upkeep::evict(&paths),
    }
}
