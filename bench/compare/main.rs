//! reelfs beside rclone, mergerfs and the floor, through real mounts. Prints Markdown.
//!
//! Arguments choose sections by name. Runs are interleaved, because a machine's speed
//! drifts, and each target is judged on the median of the ratios within a round.

mod cluster;
mod cold;
mod episodes;
mod footprint;
mod hits;
mod index;
mod load;
mod origins;
mod peers;
mod playback;
mod player;
mod plots;
mod replay;
mod report;
mod scale;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/support/mod.rs"]
mod support;
mod viewers;
mod walks;

const SECTIONS: &[(&str, fn())] = &[
    ("origins", origins::run),
    ("episodes", episodes::run),
    ("hits", hits::ram),
    ("ssd", hits::ssd),
    ("index", index::run),
    ("cold", cold::run),
    ("follower", viewers::follower),
    ("loop", viewers::looping),
    ("priority", playback::priority),
    ("spin-up", playback::spin_up),
    ("recording", playback::recording),
    ("walk", walks::second_walk),
    ("million", walks::million),
    ("footprint", footprint::run),
    ("replay", replay::run),
    ("cluster", cluster::run),
    ("load", load::run),
    ("scale", scale::run),
    ("plots", plots::run),
];

fn main() {
    let chosen: Vec<String> =
        std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let names: Vec<_> = SECTIONS.iter().map(|(name, _)| *name).collect();
    if let Some(unknown) = chosen.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("there is no section {unknown:?}; choose from {}", names.join(", "));
        std::process::exit(2);
    }
    for (name, run) in SECTIONS {
        if chosen.is_empty() || chosen.iter().any(|chosen| chosen == name) {
            run();
        }
    }
}
