//! The `reelfs` program: parses the command line and runs one command.

mod cache_dir;
mod checks;
mod cli;
mod control;
mod daemon;
mod device;
mod drop_behind;
mod filesystem;
mod mount;
mod mount_table;
mod passthrough;
mod reply;
mod status;
mod unmount;
mod upkeep;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

use cli::{Cli, Command};

fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Mount(args) => mount::run(&args),
        Command::Unmount { mountpoint } => unmount::run(&mountpoint),
        Command::Status { path, json } => status::run(&path, json),
        Command::Warm { paths } => upkeep::warm(&paths),
        Command::Evict { paths } => upkeep::evict(&paths),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            say(format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

/// Tells the user something. Unlike `eprintln!`, it survives a closed pipe.
fn say(message: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "reelfs: {message}");
}

/// Writes a command's result. A reader that has seen enough, like `head`, is no error.
fn print(text: &str) -> std::io::Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}
