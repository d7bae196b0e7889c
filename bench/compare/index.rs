//! Starting on an index of a million segments.

use std::time::Instant;

use rusqlite::{Connection, params};

use crate::report::{judged, median, row, table};
use crate::support::{KIB, MIB, Sandbox};

const SEGMENTS: u64 = 1_000_000;
const FLAGS: &str = "--ram 16MiB --cache-size 20TiB";

/// Adds rows as docs/formats.md lays them out. Their files and checksums are absent, which a
/// start does not look at.
fn add_rows(sandbox: &Sandbox, per_title: u64) {
    let mut index = Connection::open(sandbox.path("cache/index.db")).unwrap();
    let batch = index.transaction().unwrap();
    let run = |sql, values: &[&dyn rusqlite::ToSql]| {
        batch.prepare_cached(sql).unwrap().execute(values).unwrap()
    };
    for file in 2..2 + (SEGMENTS / per_title) as i64 {
        let name = file.wrapping_mul(0x5851_f42d_4c95_7f2d);
        let reach = [(1.0 + (name as u16) as f32 / 1e4).to_le_bytes(); 8];
        let size = (per_title * 16 * MIB) as i64;
        run(
            "INSERT INTO titles VALUES (?1, ?2, ?1, ?3, ?2, ?4, 0, NULL, NULL, NULL)",
            params![name, file, size, reach.as_flattened()],
        );
        for segment in 0..per_title as i64 {
            run("INSERT INTO segments VALUES (?, ?, NULL, 0, 1, 1, 0, 0)", params![file, segment]);
        }
    }
    batch.commit().unwrap();
}

/// The seconds from the start to a first read, and the resident bytes and segments then.
fn start(sandbox: &Sandbox) -> (f64, u64, u64) {
    let started = Instant::now();
    let mount = sandbox.cached(FLAGS);
    assert_eq!(std::fs::read(mount.path("film")).unwrap().len(), 1);
    let seconds = started.elapsed().as_secs_f64();
    let figures =
        (seconds, mount.daemon.proc_figure("status", "VmRSS") * KIB, mount.ssd().segments);
    mount.unmount();
    figures
}

pub fn run() {
    table(
        "A million segments indexed, medians of 3",
        &["serves after, s (target 2)", "RAM a segment, bytes (target 200)"],
    );
    for (name, per_title) in
        [("10,000 films of 100 segments", 100), ("a million files of one segment", 1)]
    {
        let sandbox = Sandbox::new();
        sandbox.film("film", 1);
        let (_, empty, _) = start(&sandbox);
        add_rows(&sandbox, per_title);
        let starts = [(); 3].map(|()| start(&sandbox));
        assert!(starts.iter().all(|&(.., segments)| segments > SEGMENTS));
        let seconds = median(starts.map(|(seconds, ..)| seconds));
        let bytes =
            median(starts.map(|(_, resident, _)| (resident - empty) as f64 / SEGMENTS as f64));
        row(
            name,
            [
                judged(format!("{seconds:.2}"), seconds <= 2.0),
                judged(format!("{bytes:.0}"), bytes < 200.0),
            ],
        );
    }
}
