//! Walks of large libraries, as a media server's scan makes them.

use std::fs::File;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use nix::mount::{MntFlags, MsFlags, mount, umount2};

use crate::peers;
use crate::report::{judged, median, ratio, row, table};
use crate::support::{KIB, MIB, Mount, REELFS, Sandbox, run};

const ROUNDS: usize = 7;

fn fill(sandbox: &Sandbox, prefix: &str, folders: usize, files: usize) {
    for folder in 0..folders {
        let folder = sandbox.folder(&format!("origin/{prefix} {folder}"));
        (0..files)
            .for_each(|n| drop(File::create(folder.join(format!("Episode {n}.mkv"))).unwrap()));
    }
}

/// The seconds that it takes to stat so many files.
fn walk(point: &Path, files: usize) -> f64 {
    let started = Instant::now();
    let sizes = run(Command::new("find").arg(point).args(["-type", "f", "-printf", "%s"]));
    assert_eq!(sizes.len(), files);
    started.elapsed().as_secs_f64()
}

pub fn second_walk() {
    const FILES: usize = 10_000;
    /// As long as rclone trusts a listing.
    const FLAGS: &str = "--ttl 5m";
    let sandbox = Sandbox::new();
    fill(&sandbox, "Series", 50, FILES / 50);
    let origin = sandbox.slow_origin("--latency 20ms");
    let rclone =
        peers::rclone(&sandbox, "rclone", origin.point(), "--attr-timeout 5m --checkers 16");
    let mut mount = origin.cached(FLAGS);
    let firsts = [&rclone.point, mount.point()].map(|point| walk(point, FILES));
    let (mut theirs, mut ours, mut restarted) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        theirs.push(walk(&rclone.point, FILES));
        ours.push(walk(mount.point(), FILES));
        mount.unmount();
        mount = origin.cached(FLAGS);
        restarted.push(walk(mount.point(), FILES));
    }
    table(
        &format!("10,000 files on a 20 ms origin, seconds, medians of {ROUNDS}"),
        &["first walk", "later walks", "first after a restart"],
    );
    let times = |walks: &[f64]| format!("{:.3}", median(walks.to_vec()));
    row("reelfs", [format!("{:.1}", firsts[1]), times(&ours), times(&restarted)]);
    row("rclone", [format!("{:.1}", firsts[0]), times(&theirs), "as the first".into()]);
    let slower = ratio(&ours, &theirs);
    row(
        "reelfs ÷ rclone's later walks (target 1)",
        [
            String::new(),
            judged(format!("{slower:.2}"), slower <= 1.0),
            format!("{:.2}", ratio(&restarted, &theirs)),
        ],
    );
}

pub fn million() {
    const FILES: usize = 1_000_000;
    let sandbox = Sandbox::new();
    mount(Some("tmpfs"), &sandbox.origin, Some("tmpfs"), MsFlags::empty(), Some("nr_inodes=2m"))
        .unwrap();
    fill(&sandbox, "Huge", 1, 100_000);
    fill(&sandbox, "Series", 9000, 100);
    table(
        "A million files, 100,000 of them in one folder, with 1,024 descriptors",
        &["walk, s", "peak RSS, MiB", "inodes held", "SSD written, MiB"],
    );
    for name in ["first", "after a restart, --ttl never"] {
        let mut command = Command::new("prlimit");
        command.args(["--nofile=1024", REELFS]).stderr(Stdio::null());
        let flags = format!(
            "--ttl never --cache-size 4GiB --cache-dir {}",
            sandbox.path("cache").display()
        );
        let mount = Mount::start_with(command, &sandbox.origin, &sandbox.folder("mnt"), &flags);
        let seconds = walk(mount.point(), FILES);
        let (peak, status) =
            (mount.daemon.proc_figure("status", "VmHWM") * KIB / MIB, mount.status());
        row(
            name,
            [
                format!("{seconds:.1}"),
                peak.to_string(),
                status.inodes.to_string(),
                (status.ssd_written_bytes / MIB).to_string(),
            ],
        );
        mount.unmount();
    }
    umount2(&sandbox.origin, MntFlags::MNT_DETACH).unwrap();
}
