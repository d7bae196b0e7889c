//! Streams, read-ahead and ABM, as `status` shows them.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use crate::support::{
    KIB, MIB, REELFS, Sandbox, drop_kernel_pages, eventually, open_direct, reelfs, run,
};

const READ: u64 = 128 * KIB;

#[test]
fn a_first_play_is_no_hit_and_a_second_is_all_hits() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 32 * MIB);
    let mount = sandbox.mount("");
    for plays in 1..=2 {
        film.check_in(mount.point());
        eventually("the close", || mount.status().files.is_empty());
        let json = run(Command::new(REELFS).args(["status", "--json"]).arg(mount.point()));
        let status: serde_json::Value = serde_json::from_str(&json).unwrap();
        let keys = ["requested", "ram_hit", "ssd_hit", "peer", "origin", "ssd_written"];
        let counts = keys.map(|key| status[format!("{key}_bytes")].as_u64().unwrap() / MIB);
        assert_eq!(counts, [32 * plays, 32 * (plays - 1), 0, 0, 32, 0]);
    }
}

#[test]
fn a_player_that_reopens_every_two_mebibytes_is_one_stream() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 64 * MIB);
    let origin = sandbox.slow_origin("--latency 5ms");
    let mount = origin.mount("");
    for range in 0..15 {
        film.play(
            &File::open(mount.path("film")).unwrap(),
            range * 2 * MIB..(range + 1) * 2 * MIB,
            64 * KIB,
        );
    }
    let _last = File::open(mount.path("film")).unwrap();
    let file = mount.open_file("film");
    assert_eq!((file.streams, file.delta), (1, 0.0));
    assert!(origin.count("most_reads_in_flight") >= 8);
}

#[test]
fn a_probe_of_head_and_tail_fetches_at_most_four_mebibytes() {
    let sandbox = Sandbox::new();
    let origin = sandbox.slow_origin("");
    let mount = origin.mount("");
    for step in [4 * KIB, 32 * KIB, MIB] {
        let film = sandbox.film(&step.to_string(), 40 * MIB + 12_345);
        let before = origin.count("read_bytes");
        let file = File::open(mount.path(&film.name)).unwrap();
        film.play(&file, 0..MIB, step);
        film.play(&file, film.size - MIB..film.size, step);
        mount.settled();
        let fetched = origin.count("read_bytes") - before;
        assert!(fetched <= 4 * MIB, "reads of {step}: {fetched}");
    }
}

#[test]
fn a_follower_hits_under_abm_and_not_under_lru() {
    const SIZE: u64 = 96 * MIB;
    const LAG: u64 = 16 * MIB;
    let sandbox = Sandbox::new();
    let films = [0, 1, 2, 3].map(|n| sandbox.film(&n.to_string(), SIZE));
    let hits = ["abm", "lru"].map(|policy| {
        let mount = sandbox.mount(&format!("--ram 32MiB --ram-policy {policy}"));
        let viewers = [(0, 0), (1, 0), (2, 0), (3, 0), (0, LAG)];
        let files = viewers.map(|(film, _)| open_direct(&mount.path(&films[film].name)));
        for clock in (0..SIZE + LAG).step_by(READ as usize) {
            for ((film, lag), file) in viewers.into_iter().zip(&files) {
                if let Some(offset) = clock.checked_sub(lag).filter(|&offset| offset < SIZE) {
                    films[film].play(file, offset..offset + READ, READ);
                }
            }
        }
        mount.status().ram_hit_bytes
    });
    assert!(hits[0] >= SIZE - LAG && hits[1] < LAG, "{hits:?}");
}

#[test]
fn a_looping_viewer_flips_its_file_to_lru_and_back() {
    let sandbox = Sandbox::new();
    File::create(sandbox.origin.join("lecture")).unwrap().set_len(1024 * MIB).unwrap();
    let mount = sandbox.mount("--ram 64MiB");
    let file = File::open(mount.path("lecture")).unwrap();
    let play = |mib: std::ops::Range<u64>| {
        let mut buffer = vec![0; MIB as usize];
        for offset in mib.clone().map(|mib| mib * MIB) {
            std::os::unix::fs::FileExt::read_exact_at(&file, &mut buffer, offset).unwrap();
        }
        drop_kernel_pages(&file, mib.start * MIB..mib.end * MIB);
        mount.open_file("lecture")
    };
    assert_eq!(play(0..100).policy, "distance");
    play(90..100);
    let looping = play(90..100);
    assert!(looping.policy == "lru" && looping.delta >= 0.01, "{looping:?}");
    let after = play(100..1024);
    assert!(after.policy == "distance" && after.delta < 0.01, "{after:?}");
}

#[test]
fn the_kernel_does_not_hide_what_a_viewer_left_behind() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 64 * MIB);
    let mount = sandbox.mount("");
    let file = File::open(mount.path("film")).unwrap();
    film.play(&file, 0..film.size, READ);
    eventually("a read that reaches the daemon", || {
        film.play(&file, 8 * MIB..9 * MIB, READ);
        mount.status().ram_hit_bytes > 0
    });
}

#[test]
fn status_shows_the_open_files_under_a_path_as_text() {
    let sandbox = Sandbox::new();
    let odd = OsStr::from_bytes(b"bad\xff\nname");
    fs::write(sandbox.folder("origin/tv").join(odd), "x").unwrap();
    sandbox.film("tv2", 1);
    let mount = sandbox.mount("");
    let _open =
        [mount.path("tv").join(odd), mount.path("tv2")].map(|path| File::open(path).unwrap());
    assert_eq!(mount.open_file(r"tv/bad\xff\x0aname").policy, "distance");
    for path in [mount.path("tv"), mount.path("tv").join(odd)] {
        let text = run(Command::new(REELFS).arg("status").arg(path));
        let files: Vec<_> = text.lines().skip_while(|line| !line.contains('δ')).skip(1).collect();
        assert_eq!(
            files,
            [r"distance  0.0000        0         0 B         0 B         1 B  tv/bad\xff\x0aname"]
        );
    }
}

#[test]
fn warm_and_bulk_readers_leave_the_origins_queue_short_and_a_viewer_passes_them() {
    let sandbox = Sandbox::new();
    let bulk = Vec::from_iter((0..6).map(|n| sandbox.film(&format!("bulk{n}"), 64 * MIB)));
    let (film, _) = (sandbox.film("film", MIB), sandbox.film("warmed", 64 * MIB));
    let origin = sandbox.slow_origin("--bandwidth 20MB");
    let mount = origin.cached("--ram 128MiB --cache-size 1GiB");
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        for film in &bulk {
            let (file, is_over) = (File::open(mount.path(&film.name)).unwrap(), &is_over);
            let starts = (0..film.size).step_by(MIB as usize);
            scope.spawn(move || {
                starts
                    .take_while(|_| !is_over.load(Relaxed))
                    .for_each(|at| film.play(&file, at..at + MIB, MIB))
            });
        }
        let mut warm = reelfs("warm", &mount.path("warmed")).stdout(Stdio::null()).spawn().unwrap();
        eventually("the bulk to be under way", || mount.status().origin_bytes > 60 * MIB);
        let viewer = open_direct(&mount.path("film"));
        let _open = File::open(mount.path("warmed")).unwrap();
        let (warmed, fetched) = (mount.open_file("warmed").ssd_bytes, mount.status().origin_bytes);
        eventually("more of it", || mount.status().origin_bytes > fetched + 20 * MIB);
        assert!(mount.open_file("warmed").ssd_bytes - warmed < 5 * MIB);

        origin.set("--hang reads");
        let status = mount.status();
        thread::scope(|scope| {
            scope.spawn(|| film.play(&viewer, 0..4096, 4096));
            eventually("the viewer's read at the origin", || {
                mount.status().origin.in_flight > status.origin.in_flight
            });
            is_over.store(true, Relaxed);
            origin.set("--latency 0s");
        });
        // A quarter of a second of this link is 19 pages.
        assert!(status.origin.in_flight < 19, "{}", status.origin.in_flight);
        assert!(warm.wait().unwrap().success());
    });
}
