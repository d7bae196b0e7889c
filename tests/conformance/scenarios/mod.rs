//! Every scenario, in groups.

mod arriving;
mod attributes;
mod file_handles;
mod held_files;
mod held_folders;
mod keeping;
mod metadata_changes;
mod model;
mod numbers;
mod outages;
mod overwriting;
mod playback;
mod reexport;
mod replacing;
mod spelling;
mod squashing;
mod writing;

use crate::scenario::Scenario;

/// They start in this order, so the longest come first.
pub fn all() -> impl Iterator<Item = &'static Scenario> {
    [
        playback::SCENARIOS,
        model::SCENARIOS,
        held_folders::SCENARIOS,
        held_files::SCENARIOS,
        replacing::SCENARIOS,
        numbers::SCENARIOS,
        keeping::SCENARIOS,
        file_handles::SCENARIOS,
        reexport::SCENARIOS,
        spelling::SCENARIOS,
        metadata_changes::SCENARIOS,
        arriving::SCENARIOS,
        overwriting::SCENARIOS,
        outages::SCENARIOS,
        writing::SCENARIOS,
        squashing::SCENARIOS,
        attributes::SCENARIOS,
    ]
    .into_iter()
    .flatten()
}
