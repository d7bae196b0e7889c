//! What ten times the streams, the files or the cache's size costs the daemon for each unit of work.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use crate::report::{judged, median, ratio, row, table};
use crate::support::{self, KIB, MIB, Mount, Sandbox, open_direct};

const ROUNDS: usize = 5;
const READ: u64 = 128 * KIB;

fn hole(sandbox: &Sandbox, name: &str, size: u64) {
    File::create(sandbox.origin.join(name)).unwrap().set_len(size).unwrap();
}

fn read(file: &File, offset: u64) {
    file.read_exact_at(&mut [0; READ as usize], offset).unwrap();
}

/// `work` is given the mount, its scale and the round, and returns how many units it did.
fn compare(name: &str, mounts: [(Mount, u64); 2], work: impl Fn(&Mount, u64, usize) -> u64) {
    let mut costs = [Vec::new(), Vec::new()];
    for round in 0..ROUNDS {
        for ((mount, scale), costs) in mounts.iter().zip(&mut costs) {
            let before = mount.daemon.cpu_time();
            let units = work(mount, *scale, round);
            mount.settled();
            costs.push((mount.daemon.cpu_time() - before).as_secs_f64() * 1e6 / units as f64);
        }
    }
    let growth = ratio(&costs[1], &costs[0]);
    let [small, large] = costs.map(|it| format!("{:.0}", median(it)));
    row(name, [small, large, judged(format!("{growth:.2}"), growth <= 1.2)]);
}

pub fn run() {
    let sandbox = Sandbox::new();
    let mount = |name: &str, scale: u64, flags: &str| {
        let flags = format!(
            "--cache-dir {} {flags}",
            sandbox.path(&format!("{name}{scale}-cache")).display()
        );
        (Mount::start(&sandbox.origin, &sandbox.folder(&format!("{name}{scale}")), &flags), scale)
    };
    table(
        &format!("The daemon's CPU in µs, medians of {ROUNDS}"),
        &["small", "ten times", "ratio (target 1.2)"],
    );

    (0..500).for_each(|number| hole(&sandbox, &format!("film{number}"), 100 * MIB));
    let mounts = [50, 500].map(|streams| mount("streams", streams, "--ram 1GiB --cache-size 8MiB"));
    compare("a MiB that misses, with 50 streams", mounts, |mount, streams, round| {
        let files =
            Vec::from_iter((0..streams).map(|it| open_direct(&mount.path(format!("film{it}")))));
        let (each, before) = (10 * MIB, mount.status().origin_bytes);
        for offset in (0..each).step_by(READ as usize) {
            files.iter().for_each(|file| read(file, round as u64 * each + offset));
        }
        (mount.settled().origin_bytes - before) / MIB
    });

    let mounts = [200, 2000].map(|mib| {
        let flags = format!(
            "--ram 16MiB --cache-size {mib}MiB --segment-size 256KiB --write-budget unlimited"
        );
        let (mount, scale) = mount("size", mib, &flags);
        (0..mib / 100).for_each(|it| {
            _ = support::reelfs("warm", &mount.path(format!("film{}", 100 + it))).output()
        });
        (mount, scale)
    });
    compare("a MiB offered to a full cache of 800 segments", mounts, |mount, _, round| {
        for _ in 0..4 {
            let file = open_direct(&mount.path(format!("film{round}")));
            (0..100 * MIB).step_by(READ as usize).for_each(|offset| read(&file, offset));
        }
        400
    });

    for (files, folder) in
        [10_000, 100_000].into_iter().flat_map(|it| (0..it / 100).map(move |n| (it, n)))
    {
        let folder = sandbox.folder(&format!("origin/{files}/{folder}"));
        (0..100).for_each(|number| fs::write(folder.join(number.to_string()), "").unwrap());
    }
    let mounts = [10_000, 100_000].map(|files| mount("files", files, "--ttl 1s"));
    compare("a file in a walk of 10,000", mounts, |mount, files, _| {
        std::thread::sleep(std::time::Duration::from_secs(1));
        let found = support::run(
            Command::new("find")
                .arg(mount.path(files.to_string()))
                .args(["-type", "f", "-printf", "%s"]),
        );
        found.len() as u64
    });
}
