//! Files that no cache has seen, on an origin with a 20 ms round trip and 100 MB/s.

use std::fs::File;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use crate::peers;
use crate::report::{judged, median, row, table};
use crate::support::{Film, KIB, MIB, Sandbox, TestOrigin, eventually};

const ROUNDS: usize = 3;
const LINK_BYTES_PER_SECOND: f64 = 100e6;
const ROUND_TRIP_MS: f64 = 20.0;
const READ: u64 = 16 * KIB;
const SIZE: u64 = 128 * MIB;

/// The origin's bytes so far, once it has gone quiet.
fn settled_bytes(origin: &TestOrigin) -> u64 {
    eventually("a quiet origin", || {
        let before = origin.count("read_bytes");
        thread::sleep(Duration::from_millis(300));
        origin.count("read_bytes") == before
    });
    origin.count("read_bytes")
}

/// The percentage of the link, from the open to the last byte, and the first read in ms.
fn play(film: &Film, point: &Path) -> (f64, f64) {
    let started = Instant::now();
    let file = File::open(point.join(&film.name)).unwrap();
    let opened = Instant::now();
    film.play(&file, 0..READ, READ);
    let first_byte = opened.elapsed().as_secs_f64() * 1e3;
    film.play(&file, READ..film.size, READ);
    (100.0 * film.size as f64 / started.elapsed().as_secs_f64() / LINK_BYTES_PER_SECOND, first_byte)
}

/// The MiB fetched for reading so much of the head and of the tail.
fn probe(origin: &TestOrigin, film: &Film, point: &Path, len: u64) -> f64 {
    let before = settled_bytes(origin);
    let file = File::open(point.join(&film.name)).unwrap();
    film.play(&file, 0..len, 64 * KIB);
    film.play(&file, film.size - len..film.size, 64 * KIB);
    drop(file);
    (settled_bytes(origin) - before) as f64 / MIB as f64
}

pub fn run() {
    let sandbox = Sandbox::new();
    let films: Vec<_> = (0..ROUNDS + 2).map(|n| sandbox.film(&format!("film{n}"), SIZE)).collect();
    rustix::fs::sync();
    let origin = sandbox.slow_origin("--latency 20ms --bandwidth 100MB");
    let reelfs = origin.cached("");
    let rclone = peers::rclone(&sandbox, "rclone", origin.point(), "");
    let parallel =
        peers::rclone(&sandbox, "rclone-parallel", origin.point(), peers::RCLONE_PARALLEL);
    let mergerfs = peers::mergerfs(&sandbox, origin.point());
    let subjects = [
        ("reelfs", reelfs.point()),
        ("rclone", &rclone.point),
        ("rclone, 16 chunk streams", &parallel.point),
        ("mergerfs", &mergerfs.point),
    ];
    let rounds: Vec<_> =
        films[..ROUNDS].iter().map(|film| subjects.map(|(_, point)| play(film, point))).collect();

    table(
        &format!("One cold reader, 16 KiB reads of 128 MiB, medians of {ROUNDS}"),
        &[
            "% of the link (target 85)",
            "first byte, ms",
            "head and tail of 64 KiB, MiB",
            "of 1 MiB, MiB (target 4)",
        ],
    );
    for (subject, (name, point)) in subjects.into_iter().enumerate() {
        let link = median(rounds.iter().map(|round| round[subject].0));
        let first_byte = median(rounds.iter().map(|round| round[subject].1));
        let small = probe(&origin, &films[ROUNDS], point, 64 * KIB);
        let large = probe(&origin, &films[ROUNDS + 1], point, MIB);
        let is_peer = subject > 0;
        row(
            name,
            [
                judged(format!("{link:.0}"), is_peer || link >= 85.0),
                judged(format!("{first_byte:.0}"), is_peer || first_byte < 1.5 * ROUND_TRIP_MS),
                judged(format!("{small:.2}"), is_peer || small <= 4.0),
                judged(format!("{large:.2}"), is_peer || large <= 4.0),
            ],
        );
    }
}
