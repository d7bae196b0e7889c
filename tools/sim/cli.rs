//! The command line.

use clap::builder::PossibleValuesParser;
use clap::{CommandFactory, FromArgMatches, Parser};
use reelfs::sim::BELADY;
use reelfs::{Config, SsdConfig};

use crate::{advise, fit, generate, paper, play, replay};

/// Runs the policies of a reelfs mount on traces, in virtual time.
#[derive(Parser)]
#[command(name = "reelfs-sim", version)]
#[command(after_help = "Sizes read as 512MiB, 2G or 1.5TB, and durations as 3s or 7d.")]
pub enum Command {
    /// Play a trace through both tiers and the budget
    Replay(replay::Flags),
    /// Find out whether viewers stall on a disk, a share or a cloud mount
    Play(play::Flags),
    /// Write a synthetic trace
    Generate(generate::Flags),
    /// Estimate the Shot Noise Model's parameters from a trace
    Fit(fit::Flags),
    /// Rerun a paper's experiments, and write tables and plots
    Paper(paper::Flags),
    /// Recommend a RAM size, a cache size and a budget for a trace
    Advise(advise::Flags),
    #[command(flatten)]
    Manual(crate::manual::Manual),
}

pub fn parse() -> Command {
    Command::from_arg_matches(&command().get_matches()).unwrap_or_else(|error| error.exit())
}

pub fn command() -> clap::Command {
    let with_belady = |replay: clap::Command| {
        let names =
            |known: Vec<&'static str>| PossibleValuesParser::new([known, vec![BELADY]].concat());
        replay
            .mut_arg("ram_policy", |it| it.value_parser(names(Config::ram_policies().collect())))
            .mut_arg("ssd_policy", |it| it.value_parser(names(SsdConfig::policies().collect())))
    };
    let size = |it: clap::Arg| it.help("The size of the SSD cache [default: 256GiB]");
    let folder = |it: clap::Arg| it.help("As for a mount; only its size and its budget count here");
    Command::command()
        .mut_subcommand("replay", |it| {
            with_belady(it).mut_arg("cache_size", size).mut_arg("cache_dir", folder)
        })
        .mut_subcommand("advise", |it| it.mut_arg("cache_dir", folder))
}
