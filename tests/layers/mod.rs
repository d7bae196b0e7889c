//! Checks the library's imports: each part uses only the parts below it, and the files of a part do
//! not use each other in a circle. It reads the sources, and needs no mount.

mod examples;
mod modules;
mod rules;

use std::fs;
use std::path::Path;

use modules::Library;
use rules::Rules;

const RULES: Rules = Rules {
    layers: &[
        "lib", "sim", "engine", "status", "preload", "fs", "read", "config", "recorder", "cluster",
        "catalog", "ssd", "buffer", "origin", "clock", "policy", "threads", "recent", "error",
        "text", "units",
    ],
    without_circles: &["origin", "read", "fs", "preload", "status"],
};

#[test]
fn no_import_runs_upward_or_in_a_circle() {
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let library = Library::parse(&|file| fs::read_to_string(sources.join(file)).ok());
    let faults = RULES.faults(&library);
    assert!(faults.is_empty(), "in src/:\n{}", faults.join("\n"));
}
