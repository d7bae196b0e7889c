//! What has been released stays: the library's API, the programs' flags and output, and what they
//! left on users' disks. Anything may be added. See docs/formats.md.

mod api;
mod caches;
mod flags;
mod output;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use serde_json::Value;

use crate::support::{MIB, Mount, REELFS, Sandbox, eventually, reelfs, run};

/// Names a folder with a release's programs. The snapshots are then taken of those, and written.
const SNAPSHOT_OF: &str = "SNAPSHOT_OF";

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/released").join(name)
}

fn program(name: &str) -> Command {
    let built = || Path::new(REELFS).with_file_name("");
    Command::new(env::var_os(SNAPSHOT_OF).map_or_else(built, PathBuf::from).join(name))
}

/// Fails if a line of the snapshot is not among those `found`.
#[track_caller]
fn assert_kept(snapshot: &str, found: &BTreeSet<String>) {
    if env::var_os(SNAPSHOT_OF).is_some() {
        let lines = String::from_iter(found.iter().map(|line| format!("{line}\n")));
        fs::write(fixture(snapshot), lines).unwrap();
    }
    let released = fs::read_to_string(fixture(snapshot)).unwrap();
    assert!(!released.is_empty(), "{snapshot} is empty");
    let gone = Vec::from_iter(released.lines().filter(|line| !found.contains(*line)));
    assert!(gone.is_empty(), "users rely on these lines of {snapshot}; bring them back: {gone:#?}");
}
