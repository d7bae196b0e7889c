//! The `reelfs` program: parses the command line and runs one command.
//!
//! Each folder uses only those that are listed after it.
//!
//! | folder | job |
//! |---|---|
//! | `commands` | what each command does, and the checks before a mount |
//! | `daemon` | the mount's process: going into the background, signals, the log |
//! | `hooks` | answers to the kernel's FUSE requests |
//! | `control` | the socket through which commands reach the daemon |
//! | `flags` | the command line and its variables |
//! | `web` | metrics, the health check, the status page and the route for webhooks |
//! | `media` | asking a media server and telling it of changes, and acting on webhooks |
//! | `kernel` | the FUSE device, the mount table, and keeping the kernel's caches true |

#[path = "../cli/cache_flags.rs"]
mod cache_flags;
mod commands;
mod control;
mod daemon;
mod flags;
#[cfg(test)]
#[path = "../tests/support/fuzz.rs"]
mod fuzz;
mod hooks;
mod kernel;
#[path = "../cli/manual.rs"]
mod manual;
mod media;
#[path = "../cli/output.rs"]
mod output;
mod web;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};

use commands::{doctor, fstab, manage_cache, mount, status, unmount};
use flags::{Cli, Command, environment};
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
        Command::Warm { paths } => manage_cache::warm(&paths),
        Command::Pin { paths, heads } => manage_cache::pin(&paths, heads),
        Command::Unpin { paths } => manage_cache::unpin(&paths),
        Command::Refresh { paths } => manage_cache::refresh(&paths),
        Command::Evict { paths } => manage_cache::evict(&paths),
    }
}
