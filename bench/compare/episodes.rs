//! For how much of an evening the origin is read.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use crate::peers;
use crate::playback::play;
use crate::report::{judged, row, table};
use crate::support::{Mount, Sandbox, TestOrigin};

const RATE: u64 = 2_500_000;
const EPISODE_SECONDS: u64 = 60;

/// The share of the seconds in which the origin's count rises, in percent, while `watch` runs.
fn busy_seconds(origin: &TestOrigin, watch: impl FnOnce()) -> [usize; 2] {
    let is_over = AtomicBool::new(false);
    let sample = || {
        let mut counts = vec![[0, 0]];
        while !is_over.load(Relaxed) {
            thread::sleep(Duration::from_secs(1));
            counts.push([origin.count("read"), origin.calls()]);
        }
        let rises = |k: usize| counts.windows(2).filter(|it| it[1][k] > it[0][k]).count();
        [0, 1].map(|k| (100 * rises(k)).div_ceil(counts.len() - 1))
    };
    thread::scope(|scope| {
        let sampler = scope.spawn(sample);
        watch();
        is_over.store(true, Relaxed);
        sampler.join().unwrap()
    })
}

/// The rows run at once, each on an origin of its own, since they mostly wait.
pub fn run() {
    let sandbox = &Sandbox::new();
    sandbox.folder("origin/Show");
    let episodes =
        &[1, 2, 3].map(|it| sandbox.film(&format!("Show/S01E0{it}.mkv"), EPISODE_SECONDS * RATE));
    let measure = |number: usize, flags: Option<&str>| {
        let disk = sandbox.folder(&format!("disk{number}"));
        let origin = TestOrigin::start(&sandbox.origin, &disk, "--seek 12ms --disk-speed 150MB");
        let ours =
            flags.map(|it| Mount::start(&disk, &sandbox.folder(&format!("mnt{number}")), it));
        let theirs =
            ours.is_none().then(|| peers::rclone(sandbox, "rclone", &disk, "--vfs-read-ahead 1G"));
        let point =
            ours.as_ref().map(Mount::point).or(theirs.as_ref().map(|it| &*it.point)).unwrap();
        busy_seconds(&origin, || episodes.iter().for_each(|it| _ = play(it, point, RATE)))
    };
    let subjects = [
        ("reelfs", Some("")),
        ("reelfs --no-next-episode", Some("--no-next-episode")),
        ("reelfs --no-store-ahead", Some("--no-store-ahead")),
        ("rclone, reading 1 GiB ahead", None),
    ];
    let figures = thread::scope(|scope| {
        let all: [_; 4] = std::array::from_fn(|n| scope.spawn(move || measure(n, subjects[n].1)));
        all.map(|it| it.join().unwrap())
    });
    table(
        "Three episodes back to back",
        &["seconds with a read, % (target 15)", "with any call, %"],
    );
    for ((name, _), [reads, calls]) in subjects.into_iter().zip(figures) {
        row(name, [judged(reads, name != "reelfs" || reads <= 15), calls.to_string()]);
    }
}
