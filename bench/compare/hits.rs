//! fio on a file that every filesystem holds in memory, with no kernel pages at the start.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use rustix::fs::{major, minor};

use crate::peers;
use crate::report::{judged, median, ratio, row, table};
use crate::support::{self, Film, MIB, Mount, REELFS, Sandbox, drop_kernel_pages};

const JOBS: [&str; 4] = ["seq-1m", "seq-16k", "random-4k", "8-streams-128k"];
const ROUNDS: usize = 11;
/// For these, the kernel's pages are the file in memory, so they are not dropped.
const IN_KERNEL_PAGES: [&str; 2] = ["passthrough", "native file"];

/// MiB/s.
fn fio(job: &str, file: &Path, direct: bool, keeps_pages: bool) -> f64 {
    if !keeps_pages {
        drop_kernel_pages(&File::open(file).unwrap(), 0..0);
    }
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

/// A name, the folder that shows the film, and whether fio opens it with O_DIRECT.
type Subject<'a> = (&'a str, &'a Path, bool);

/// Prints each subject's speed, and the ratios of some pairs of them with their targets.
fn compare(title: &str, film: &Film, subjects: &[Subject<'_>], pairs: &[(usize, usize, f64)]) {
    for (_, point, _) in subjects {
        film.check_in(point);
    }
    rustix::fs::sync();
    let results = JOBS.map(|job| {
        let mut rounds = vec![Vec::new(); subjects.len()];
        // Each round starts with another subject, so none always has the same turn.
        for turn in (0..ROUNDS).flat_map(|round| round..round + subjects.len()) {
            let (name, point, direct) = subjects[turn % subjects.len()];
            let keeps_pages = IN_KERNEL_PAGES.contains(&name);
            rounds[turn % subjects.len()].push(fio(
                job,
                &point.join(&film.name),
                direct,
                keeps_pages,
            ));
        }
        rounds
    });

    table(&format!("{title}, MiB/s, medians of {ROUNDS}"), &JOBS);
    for (subject, (name, ..)) in subjects.iter().enumerate() {
        row(name, results.iter().map(|rounds| format!("{:.0}", median(rounds[subject].clone()))));
    }
    for &(ours, theirs, target) in pairs {
        let goal = if target > 0.0 { format!(" (target {target})") } else { String::new() };
        let ratios = results.iter().map(|rounds| ratio(&rounds[ours], &rounds[theirs]));
        row(
            &format!("{} ÷ {}{goal}", subjects[ours].0, subjects[theirs].0),
            ratios.map(|ratio| judged(format!("{ratio:.2}"), ratio >= target)),
        );
    }
}

pub fn ram() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 512 * MIB);
    let file = sandbox.origin.join(&film.name);
    // A mount for each subject, so that each frees its own kernel pages just before its run.
    let [reelfs, unprivileged, direct] = ["mnt", "unprivileged", "direct"]
        .map(|name| Mount::start(&sandbox.origin, &sandbox.folder(name), ""));
    set_kernel_read_ahead(unprivileged.point(), "128");
    let rclone = peers::rclone(&sandbox, "rclone", &sandbox.origin, peers::RCLONE_WARM);
    let mergerfs = peers::mergerfs(&sandbox, &sandbox.origin);
    let [floor, direct_floor] = [false, true].map(|direct| peers::floor(&sandbox, &file, direct));
    let subjects = [
        ("reelfs", reelfs.point(), false),
        ("buffered floor", &floor.point, false),
        ("reelfs as without root", unprivileged.point(), false),
        ("reelfs with O_DIRECT", direct.point(), true),
        ("direct floor", &direct_floor.point, false),
        ("rclone", &rclone.point, false),
        ("mergerfs", &mergerfs.point, false),
    ];
    compare(
        "RAM hits",
        &film,
        &subjects,
        &[(0, 5, 2.0), (0, 1, 0.85), (2, 1, 0.85), (0, 4, 0.0), (3, 4, 0.0)],
    );
    let status = reelfs.status();
    assert_eq!(
        (status.origin_bytes, status.ssd_hit_bytes),
        (film.size, 0),
        "not all were RAM hits"
    );
}

pub fn ssd() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 512 * MIB);
    let [reelfs, passthrough] =
        [("mnt", ""), ("passthrough", "--passthrough")].map(|(name, flag)| {
            let flags = format!(
                "--ram 16MiB --cache-dir {}=1GiB {flag}",
                sandbox.path(&format!("{name}-cache")).display()
            );
            let mount = Mount::start(&sandbox.origin, &sandbox.folder(name), &flags);
            support::run(Command::new(REELFS).arg("warm").arg(mount.point()));
            mount
        });
    let rclone = peers::rclone(&sandbox, "rclone", &sandbox.origin, peers::RCLONE_WARM);
    let floor = peers::floor(&sandbox, &sandbox.origin.join(&film.name), false);
    let subjects = [
        ("reelfs", reelfs.point(), false),
        ("buffered floor", &floor.point, false),
        ("rclone", &rclone.point, false),
        ("passthrough", passthrough.point(), false),
        ("native file", &sandbox.origin, false),
    ];
    compare("SSD hits, --ram 16MiB", &film, &subjects, &[(0, 2, 2.0), (0, 1, 0.85), (3, 4, 0.85)]);
    let status = reelfs.status();
    assert!(
        status.origin_bytes == film.size && status.ram_hit_bytes < status.ssd_hit_bytes / 20,
        "{status:?}"
    );
    assert_eq!(passthrough.status().requested_bytes, 0, "the kernel refused passthrough");
}
