//! What a user installs, starts at boot and looks at.

mod boot;
mod doctor;
mod package;
mod status;
mod web;

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};

use crate::namespace::with_private_mounts;
use crate::support::{
    MIB, Mount, REELFS, Sandbox, Unmounts, errno, eventually, is_mounted, reelfs, refused, run,
};

fn status_of(path: &Path) -> reelfs::Status {
    serde_json::from_str(&run(reelfs("status", path).arg("--json"))).unwrap()
}

fn within_a_minute(program: &str) -> Command {
    let mut command = Command::new("timeout");
    command.args(["60", program]);
    command
}

/// Within [`with_private_mounts`]: shows the files of `upper` in `folder` too.
fn overlay(upper: &Path, folder: &str) {
    let layers = format!("lowerdir={}:{folder}", upper.display());
    run(Command::new("mount").args(["-t", "overlay", "overlay", "-o", &layers, folder]));
}
