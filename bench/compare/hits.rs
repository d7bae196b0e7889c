//! fio on a file that every filesystem holds in memory, with no kernel pages at the start.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use rustix::fs::{major, minor};

use crate::peers;
use crate::report::{judged, median, ratio, row, table};
use crate::support::{self, MIB, Mount, Sandbox, drop_kernel_pages};

const JOBS: [&str; 4] = ["seq-1m", "seq-16k", "random-4k", "8-streams-128k"];
const ROUNDS: usize = 11;

/// MiB/s.
fn fio(job: &str, file: &Path, direct: bool) -> f64 {
    drop_kernel_pages(&File::open(file).unwrap(), 0..0);
    let mut command = Command::new("fio");
    command.env("FILE", file).env("DIRECT", if direct { "1" } else { "0" });
    command.args(["--readonly", "--output-format=json", "--section", job]);
    let output =
        support::run(command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/bench/fio/hits.fio")));
    let report: serde_json::Value = serde_json::from_str(&output).unwrap();
    report["jobs"][0]["read"]["bw_bytes"].as_f64().unwrap() / MIB as f64
}

fn set_kernel_read_ahead(point: &Path, kib: &str) {
    let device = fs::metadata(point).unwrap().dev();
    fs::write(format!("/sys/class/bdi/{}:{}/read_ahead_kb", major(device), minor(device)), kib)
        .unwrap();
}

pub fn run() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 512 * MIB);
    let file = sandbox.origin.join(&film.name);
    let reelfs = sandbox.mount("");
    let unprivileged = Mount::start(&sandbox.origin, &sandbox.folder("unprivileged"), "");
    set_kernel_read_ahead(unprivileged.point(), "128");
    let rclone = peers::rclone(&sandbox, "rclone", &sandbox.origin, "--buffer-size 0");
    let mergerfs = peers::mergerfs(&sandbox, &sandbox.origin);
    let floor = peers::floor(&sandbox, &file, false);
    let direct_floor = peers::floor(&sandbox, &file, true);
    let subjects = [
        ("reelfs", reelfs.point(), false),
        ("floor, buffered", &floor.point, false),
        ("reelfs, kernel read-ahead as without root", unprivileged.point(), false),
        ("reelfs, fio with O_DIRECT", reelfs.point(), true),
        ("floor, direct I/O", &direct_floor.point, false),
        ("rclone, warm cache", &rclone.point, false),
        ("mergerfs", &mergerfs.point, false),
    ];
    for (_, point, _) in subjects {
        film.check_in(point);
    }
    rustix::fs::sync();

    let results = JOBS.map(|job| {
        let mut rounds = subjects.map(|_| Vec::new());
        // Each round starts with another subject, so none always follows the same one.
        for turn in (0..ROUNDS).flat_map(|round| round..round + subjects.len()) {
            let (_, point, direct) = subjects[turn % subjects.len()];
            rounds[turn % subjects.len()].push(fio(job, &point.join(&film.name), direct));
        }
        rounds
    });
    assert_eq!(reelfs.status().origin_bytes, film.size, "some reads were not hits");

    table(&format!("RAM hits, MiB/s, medians of {ROUNDS}"), &JOBS);
    for (subject, (name, ..)) in subjects.iter().enumerate() {
        row(name, results.iter().map(|rounds| format!("{:.0}", median(rounds[subject].clone()))));
    }
    for (name, ours, theirs, target) in [
        ("reelfs / rclone (target 2)", 0, 5, 2.0),
        ("reelfs / buffered floor (target 0.85)", 0, 1, 0.85),
        ("without root / buffered floor (target 0.85)", 2, 1, 0.85),
        ("reelfs / direct floor", 0, 4, 0.0),
        ("with O_DIRECT / direct floor", 3, 4, 0.0),
    ] {
        let ratios = results.iter().map(|rounds| ratio(&rounds[ours], &rounds[theirs]));
        row(name, ratios.map(|ratio| judged(format!("{ratio:.2}"), ratio >= target)));
    }
}
