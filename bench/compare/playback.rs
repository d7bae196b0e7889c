//! What a player with a one-second buffer sees: beside bulk readers, from a sleeping disk, and at
//! the end of a recording.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crate::peers;
use crate::player::Player;
use crate::report::{judged, median, row, table};
use crate::support::{Film, MIB, Sandbox, reelfs, run};

/// The seconds until it starts, and those spent stalled after.
pub fn play(film: &Film, point: &Path, bytes_a_second: u64) -> (f64, f64) {
    let (opened, player) = (Instant::now(), Player::of(bytes_a_second));
    let file = File::open(point.join(&film.name)).unwrap();
    player.play(opened, film.size, |offset| {
        film.try_check(&file, offset..film.size.min(offset + player.read_bytes)).unwrap();
        true
    })
}

fn cells((start, stalled): (f64, f64), is_judged: bool) -> [String; 2] {
    [format!("{start:.2}"), judged(format!("{stalled:.2}"), !is_judged || stalled == 0.0)]
}

/// The viewer and the bulk readers each begin after their delay, in milliseconds.
fn contend(
    (film, rate): (&Film, u64),
    bulk: &[Film],
    point: &Path,
    [ours, theirs]: [u64; 2],
) -> (f64, f64) {
    let is_over = &AtomicBool::new(false);
    thread::scope(|scope| {
        for film in bulk {
            scope.spawn(move || {
                thread::sleep(Duration::from_millis(theirs));
                let file = File::open(point.join(&film.name)).unwrap();
                let starts =
                    (0..film.size).step_by(MIB as usize).take_while(|_| !is_over.load(Relaxed));
                starts.for_each(|start| film.play(&file, start..start + MIB, MIB));
            });
        }
        thread::sleep(Duration::from_millis(ours));
        let outcome = play(film, point, rate);
        is_over.store(true, Relaxed);
        outcome
    })
}

pub fn priority() {
    const LINK: &str = "--latency 5ms --bandwidth 20MB";
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 96 * MIB);
    sandbox.folder("origin/bulk");
    let bulk = Vec::from_iter((0..6).map(|n| sandbox.film(&format!("bulk/{n}"), 192 * MIB)));
    table(
        "A 12 s clip at 8 MiB/s beside six flat-out readers, on 20 MB/s",
        &["starts after, s", "stalls, s (target 0)"],
    );
    let lighter = sandbox.film("lighter", 30_000_000);
    let (fast, usual) = ((&film, 8 * MIB), (&lighter, 2_500_000));
    for (name, viewer, delays) in [
        ("starting after them", fast, [2000, 0]),
        ("starting before them", fast, [0, 2000]),
        ("starting with them, as the last", fast, [20, 0]),
        ("the same at 20 Mbit/s", usual, [20, 0]),
    ] {
        let origin = sandbox.slow_origin(LINK);
        let mount = origin.mount("");
        row(&format!("reelfs, {name}"), cells(contend(viewer, &bulk, mount.point(), delays), true));
    }
    let origin = sandbox.slow_origin(LINK);
    let mount = origin.cached("--cache-size 2GiB");
    let mut warm = reelfs("warm", &mount.path("bulk")).stdout(Stdio::null()).spawn().unwrap();
    row("reelfs, beside `warm` instead", cells(contend(fast, &[], mount.point(), [2000, 0]), true));
    warm.kill().and_then(|()| warm.wait()).unwrap();
    drop(mount);
    let rclone = peers::rclone(&sandbox, "rclone", origin.point(), "");
    row(
        "rclone, starting after them",
        cells(contend(fast, &bulk, &rclone.point, [2000, 0]), false),
    );
}

pub fn spin_up() {
    const RATE: u64 = 2_500_000;
    let sandbox = Sandbox::new();
    let film = sandbox.film("film.mkv", 18 * RATE);
    table(
        "A film of 20 Mbit/s, from a disk that takes 8 s to spin up",
        &["starts after, s", "stalls, s (target 0)"],
    );
    for (name, ttl, is_pinned) in [
        ("head pinned, --ttl never", "never", true),
        ("head pinned", "10s", true),
        ("not pinned", "10s", false),
    ] {
        let (origin, flags) = (sandbox.slow_origin("--ttl 0s"), format!("--ttl {ttl}"));
        let mount = origin.cached(&flags);
        is_pinned.then(|| run(reelfs("pin", mount.point()).args(["--heads", "32MiB"])));
        mount.unmount();
        let mount = origin.cached(&flags);
        // Under a short ttl, a start looks at the origin.
        thread::sleep(Duration::from_secs(2));
        origin.set("--spin-up 8s --bandwidth 100MB");
        row(name, cells(play(&film, mount.point(), RATE), is_pinned));
        mount.unmount();
        std::fs::remove_dir_all(sandbox.path("cache")).unwrap();
    }
}

pub fn recording() {
    let sandbox = Sandbox::new();
    table(
        "From an append to a recording until its follower has it, of 15",
        &["median, s", "longest, s (target 1)"],
    );
    for (name, is_remote) in [("a local origin", false), ("a 20 ms origin", true)] {
        sandbox.film("live.ts", 8 * MIB + 1);
        let origin = is_remote.then(|| sandbox.slow_origin("--latency 20ms"));
        let mount = origin.as_ref().map_or_else(|| sandbox.mount(""), |origin| origin.mount(""));
        let mut recorder =
            File::options().append(true).open(sandbox.origin.join("live.ts")).unwrap();
        let mut follower = File::open(mount.path("live.ts")).unwrap();
        follower.read_to_end(&mut Vec::new()).unwrap();
        let lags = [(); 15].map(|()| {
            recorder.write_all(&[1; 100_000]).unwrap();
            let (appended, mut read) = (Instant::now(), Vec::new());
            while follower.read_to_end(&mut read).is_ok_and(|_| read.len() < 100_000) {
                thread::sleep(Duration::from_millis(2));
            }
            assert_eq!(read, [1; 100_000]);
            appended.elapsed().as_secs_f64()
        });
        let longest = lags.into_iter().fold(0.0, f64::max);
        row(
            name,
            [format!("{:.2}", median(lags)), judged(format!("{longest:.2}"), longest <= 1.0)],
        );
    }
}
