//! Runs trials in the QEMU guest, whose kernel has NFS, SMB and btrfs. This same program runs
//! inside it, and prints the reports of each trial as a line of JSON.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::outcome::Report;
use crate::trial::Trial;
use crate::{runner, selection, table};

pub const INSIDE_FLAG: &str = "--inside-guest";
const TOOLS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tools/guest");

pub fn is_inside() -> bool {
    std::env::var_os("GUEST").is_some_and(|value| value == "inside")
}

pub fn run(trials: &[&Trial]) -> Vec<Report> {
    if trials.is_empty() {
        return Vec::new();
    }
    let mut command = Command::new(format!("{TOOLS}/run.sh"));
    command.env("GUEST_SECONDS", (600 + 15 * trials.len()).to_string());
    command.arg(format!("{TOOLS}/with_servers.sh")).arg("env");
    command.arg(format!("CONFORMANCE_REELFS={}", selection::reelfs().display()));
    command.arg(format!("MODEL_SEEDS={}", selection::model_seeds()));
    // An emulated core is some ten times slower, so fewer trials fill it.
    command.arg(format!("CONFORMANCE_JOBS={}", selection::jobs().div_ceil(3)));
    if let Some(folder) = selection::log_folder() {
        std::fs::create_dir_all(&folder).unwrap();
        let folder = folder.canonicalize().unwrap();
        command
            .env("GUEST_WRITABLE", &folder)
            .arg(format!("CONFORMANCE_LOGS={}", folder.display()));
    }
    command.arg(std::env::current_exe().unwrap()).arg(INSIDE_FLAG);
    command.args(trials.iter().map(|trial| trial.name()));
    let mut guest = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut all = Vec::new();
    for line in BufReader::new(guest.stdout.take().unwrap()).split(b'\n').map(Result::unwrap) {
        match serde_json::from_slice::<Vec<Report>>(&line) {
            Ok(reports) => {
                table::print_progress(&reports);
                all.extend(reports);
            }
            Err(_) => eprintln!("guest: {}", String::from_utf8_lossy(&line)),
        }
    }
    // The table shows the trials that never reported as broken.
    let status = guest.wait().unwrap();
    if !status.success() {
        eprintln!("guest: {status}");
    }
    all
}

pub fn run_inside(names: &[&str]) {
    let trials = Vec::from_iter(names.iter().map(|name| Trial::named(name)));
    runner::run(&Vec::from_iter(&trials), selection::jobs(), |reports| {
        println!("{}", serde_json::to_string(reports).unwrap());
    });
}
