//! fio on a file that every filesystem holds in memory, with no kernel pages at the start.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rustix::fs::{major, minor};

use crate::peers;
use crate::report::{judged, median, ratio, row, table};
use crate::support::{self, Daemon, Film, MIB, Mount, REELFS, Sandbox, drop_kernel_pages};

const JOBS: [&str; 5] = ["seq-1m", "seq-16k", "random-4k", "8-streams-128k", "8-streams-1m"];
const ROUNDS: usize = 11;
/// For these, the kernel's pages are the file in memory, so they are not dropped.
const IN_KERNEL_PAGES: [&str; 2] = ["passthrough", "native file"];

/// Its MiB/s, and the daemon's milliseconds of CPU for a GiB.
fn fio(job: &str, (name, point, daemon): Subject<'_>, film: &Film) -> [f64; 2] {
    let (file, direct) = (&point.join(&film.name), name.contains("O_DIRECT"));
    let keeps_pages = IN_KERNEL_PAGES.contains(&name);
    if !keeps_pages {
        drop_kernel_pages(&File::open(file).unwrap(), 0..0);
    }
    let mut command = Command::new("fio");
    command.env("FILE", file).env("DIRECT", if direct { "1" } else { "0" });
    command.args(["--readonly", "--output-format=json", "--section", job]);
    let cpu = || daemon.map_or(0.0, |it| it.cpu_time().as_secs_f64());
    let before = cpu();
    let output =
        support::run(command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/bench/fio/hits.fio")));
    let report: serde_json::Value = serde_json::from_str(&output).unwrap();
    let mib = |key: &str| report["jobs"][0]["read"][key].as_f64().unwrap() / MIB as f64;
    [mib("bw_bytes"), (cpu() - before) * 1e3 / (mib("io_bytes") / 1024.0)]
}

fn set_kernel_read_ahead(point: &Path, kib: &str) {
    let device = fs::metadata(point).unwrap().dev();
    fs::write(format!("/sys/class/bdi/{}:{}/read_ahead_kb", major(device), minor(device)), kib)
        .unwrap();
}

/// A name, the folder that shows the film, and the daemon that serves it.
type Subject<'a> = (&'a str, &'a Path, Option<&'a Daemon>);

/// Prints each subject's speed, and the ratios of some pairs of them with their targets.
fn compare(
    (title, film): (&str, &Film),
    (subjects, baseline): (&[Subject<'_>], Option<Mount>),
    pairs: &[(usize, usize, f64)],
) {
    let (mut subjects, mut pairs) = (subjects.to_vec(), pairs.to_vec());
    if let Some(mount) = &baseline {
        pairs.push((0, subjects.len(), 0.0));
        subjects.push(("baseline", mount.point(), Some(&mount.daemon)));
    }
    for (_, point, _) in &subjects {
        film.check_in(point);
    }
    rustix::fs::sync();
    let random = &mut StdRng::seed_from_u64(1);
    let results = JOBS.map(|job| {
        let mut rounds = vec![Vec::new(); subjects.len()];
        // How fast a run gets memory depends on the run before it, so each round has another order.
        let mut order = Vec::from_iter(0..subjects.len());
        for _ in 0..ROUNDS {
            order.shuffle(random);
            order.iter().for_each(|&it| rounds[it].push(fio(job, subjects[it], film)));
        }
        rounds
    });
    let column = |subject: usize, figure: usize| {
        results.each_ref().map(|rounds| Vec::from_iter(rounds[subject].iter().map(|it| it[figure])))
    };
    let medians = |subject, figure| column(subject, figure).map(|it| format!("{:.0}", median(it)));
    let ratios = |ours, theirs, figure| {
        column(ours, figure).into_iter().zip(column(theirs, figure)).map(|(a, b)| ratio(&a, &b))
    };

    table(&format!("{title}, MiB/s, medians of {ROUNDS}"), &JOBS);
    subjects.iter().enumerate().for_each(|(subject, (name, ..))| row(name, medians(subject, 0)));
    for (ours, theirs, target) in pairs {
        let goal = if target > 0.0 { format!(" (target {target})") } else { String::new() };
        row(
            &format!("{} ÷ {}{goal}", subjects[ours].0, subjects[theirs].0),
            ratios(ours, theirs, 0).map(|ratio| judged(format!("{ratio:.2}"), ratio >= target)),
        );
    }
    table(&format!("{title}, the daemon's CPU in ms a GiB"), &JOBS);
    let rclone = subjects.iter().position(|it| it.0 == "rclone").expect("rclone among them");
    let shown = [0, 1, rclone].into_iter().chain(baseline.as_ref().map(|_| subjects.len() - 1));
    shown.for_each(|subject| row(subjects[subject].0, medians(subject, 1)));
    let shares =
        ratios(0, rclone, 1).map(|ratio| judged(format!("{ratio:.2}"), ratio <= 1.0 / 3.0));
    row("reelfs ÷ rclone (goal 0.33)", shares);
}

/// Another build of reelfs, if `BENCH_BASELINE` names one.
fn baseline() -> Option<OsString> {
    std::env::var_os("BENCH_BASELINE")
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
        ("reelfs", reelfs.point(), Some(&reelfs.daemon)),
        ("buffered floor", &floor.point, Some(&floor)),
        ("reelfs as without root", unprivileged.point(), Some(&unprivileged.daemon)),
        ("reelfs with O_DIRECT", direct.point(), Some(&direct.daemon)),
        ("direct floor", &direct_floor.point, Some(&direct_floor)),
        ("rclone", &rclone.point, Some(&rclone)),
        ("mergerfs", &mergerfs.point, Some(&mergerfs)),
    ];
    let baseline = baseline().map(|program| {
        Mount::start_with(Command::new(program), &sandbox.origin, &sandbox.folder("baseline"), "")
    });
    compare(
        ("RAM hits", &film),
        (&subjects, baseline),
        &[(0, 5, 2.0), (0, 1, 0.85), (2, 1, 0.85), (0, 4, 0.8), (3, 4, 0.0)],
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
    let warmed = |program: OsString, name: &str, flag: &str| {
        let cache = sandbox.path(&format!("{name}-cache"));
        let flags = format!("--ram 16MiB --cache-dir {}=1GiB {flag}", cache.display());
        let mount = Mount::start_with(
            Command::new(&program),
            &sandbox.origin,
            &sandbox.folder(name),
            &flags,
        );
        support::run(Command::new(program).arg("warm").arg(mount.point()));
        mount
    };
    let [reelfs, passthrough] = [("mnt", ""), ("passthrough", "--passthrough")]
        .map(|(name, flag)| warmed(REELFS.into(), name, flag));
    let baseline = baseline().map(|program| warmed(program, "baseline", ""));
    let rclone = peers::rclone(&sandbox, "rclone", &sandbox.origin, peers::RCLONE_WARM);
    let floor = peers::floor(&sandbox, &sandbox.origin.join(&film.name), false);
    let subjects = [
        ("reelfs", reelfs.point(), Some(&reelfs.daemon)),
        ("buffered floor", &floor.point, Some(&floor)),
        ("rclone", &rclone.point, Some(&rclone)),
        ("passthrough", passthrough.point(), Some(&passthrough.daemon)),
        ("native file", &sandbox.origin, None),
    ];
    compare(
        ("SSD hits, --ram 16MiB", &film),
        (&subjects, baseline),
        &[(0, 2, 2.0), (0, 1, 0.85), (3, 4, 0.85)],
    );
    let status = reelfs.status();
    assert!(
        status.origin_bytes == film.size && status.ram_hit_bytes < status.ssd_hit_bytes / 20,
        "{status:?}"
    );
    assert_eq!(passthrough.status().requested_bytes, 0, "the kernel refused passthrough");
}
