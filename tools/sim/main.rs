//! The `reelfs-sim` program: runs the mount's policies on traces, in virtual time.

mod advise;
#[path = "../../cli/cache_flags.rs"]
mod cache_flags;
mod cli;
mod fit;
mod flags;
#[cfg(test)]
#[path = "../../tests/support/fuzz.rs"]
mod fuzz;
mod generate;
#[path = "../../cli/manual.rs"]
mod manual;
#[path = "../../cli/origin_flags.rs"]
mod origin_flags;
#[path = "../../cli/output.rs"]
mod output;
mod paper;
mod play;
mod progress;
mod replay;
mod report;
mod trace;
mod workload;

use std::process::ExitCode;

use cli::Command;

fn main() -> ExitCode {
    output::exit_with(match cli::parse() {
        Command::Replay(args) => replay::run(&args),
        Command::Play(args) => play::run(&args),
        Command::Generate(args) => generate::run(&args),
        Command::Fit(args) => fit::run(&args),
        Command::Paper(args) => paper::run(&args),
        Command::Manual(page) => page.write(cli::command()),
        Command::Advise(args) => advise::run(&args),
    })
}
