//! What the environment chooses: the origins, the scenarios and the program under test.

use std::env;
use std::path::PathBuf;

use crate::origin::ORIGINS;
use crate::scenarios;
use crate::support::REELFS;
use crate::trial::Trial;

/// One origin of each kind, and the two inode modes of mergerfs that differ most.
const SHORT_RUN: &str = "ext4 mergerfs mergerfs-hybrid-hash rclone-off sshfs nfs4 smb";
/// What that has of the scenarios in the guest, where all of them take ten minutes.
const SHORT_RUN_IN_GUEST: [&str; 12] = [
    "append_then_read",
    "case_made",
    "copy_sets_size_first",
    "deleted_while_open",
    "ffmpeg",
    "held_file_written",
    "kept_over_restart",
    "model_ttl_never",
    "overwritten",
    "same_number_in_subvolumes",
    "touched",
    "withdrawn",
];

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

/// A pattern is a whole name, or the start of one and then `*`.
fn matches(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == name, |start| name.starts_with(start))
}

fn choose<T>(setting: &str, default: &str, all: Vec<T>, name: fn(&T) -> &str) -> Vec<T> {
    let text = variable(setting).unwrap_or(default.into());
    let patterns = Vec::from_iter(text.split([' ', ',']).filter(|it| !it.is_empty()));
    let names = Vec::from_iter(all.iter().map(name));
    for pattern in &patterns {
        let is_known = names.iter().any(|name| matches(pattern, name));
        assert!(is_known, "{setting}: {pattern} is none of {}", names.join(" "));
    }
    all.into_iter().filter(|it| patterns.iter().any(|pattern| matches(pattern, name(it)))).collect()
}

pub fn trials() -> Vec<Trial> {
    let origins = choose("CONFORMANCE_ORIGINS", SHORT_RUN, ORIGINS.iter().collect(), |it| it.name);
    let scenarios = choose("CONFORMANCE_SCENARIOS", "*", scenarios::all().collect(), |it| it.name);
    let trials = scenarios
        .into_iter()
        .flat_map(|scenario| origins.iter().map(move |&origin| Trial { scenario, origin }))
        .filter(|trial| (trial.scenario.is_for)(trial.origin.kind));
    let is_short = ["CONFORMANCE_ORIGINS", "CONFORMANCE_SCENARIOS"].map(variable) == [None, None];
    let trials = Vec::from_iter(trials.filter(|Trial { scenario, origin }| {
        !is_short || !origin.kind.is_share() || SHORT_RUN_IN_GUEST.contains(&scenario.name)
    }));
    assert!(!trials.is_empty(), "none of these scenarios is for any of these origins");
    trials
}

pub fn reelfs() -> PathBuf {
    let path = variable("CONFORMANCE_REELFS").unwrap_or(REELFS.into());
    std::fs::canonicalize(&path).unwrap_or_else(|error| panic!("{path}: {error}"))
}

/// How many trials run side by side. They mostly wait, so it is many times the cores.
pub fn jobs() -> usize {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    variable("CONFORMANCE_JOBS")
        .map_or((cores * 16).min(48), |jobs| jobs.parse().expect("CONFORMANCE_JOBS is a number"))
}

/// Where to keep each trial's logs, if anywhere.
pub fn log_folder() -> Option<PathBuf> {
    variable("CONFORMANCE_LOGS").map(PathBuf::from)
}

/// How many sequences each scenario of random calls makes.
pub fn model_seeds() -> u64 {
    variable("MODEL_SEEDS").map_or(1, |count| count.parse().expect("MODEL_SEEDS is a number"))
}
