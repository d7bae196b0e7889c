//! Disks, cloud mounts and shares are each read as they want to be. Speeds are for the benchmarks, and
//! these count seeks, requests and calls.

use std::fs::File;
use std::process::Command;
use std::thread;
use std::time::Duration;

use reelfs::DeviceStatus;

use crate::support::{
    Daemon, Film, KIB, MIB, Mount, RECIPE, Sandbox, Store, eventually, open_direct, reelfs,
    refused, run,
};

const PAGE: u64 = 256 * KIB;

fn device(mount: &Mount) -> DeviceStatus {
    mount.status().origin.devices.pop().expect("a device")
}

fn over_rclone(sandbox: &Sandbox, flags: &str) -> (Mount, Daemon, Store) {
    let store = Store::start(&sandbox.origin);
    let rclone = store.mount((sandbox, "cloud"), "/usr/bin/rclone", RECIPE);
    (Mount::beside(&rclone.point, true, &format!("--ttl 5m {flags}")), rclone, store)
}

#[test]
fn a_cold_reader_and_warm_each_cost_a_cloud_store_few_requests() {
    let sandbox = Sandbox::new();
    let (film, warmed) = (sandbox.film("film", 100 * MIB), sandbox.film("warmed", 24 * MIB));
    let (mount, _rclone, store) = over_rclone(&sandbox, "--ram 512MiB");
    film.check_in(mount.point());
    let (requests, device) = (store.requests(), device(&mount));
    assert!(requests <= 10, "{requests}");
    assert_eq!((&*device.kind, &*device.basis), ("cloud", "timed"));
    assert_eq!(mount.settled().origin_bytes, film.size);
    run(&mut reelfs("warm", &mount.path(&warmed.name)));
    assert_eq!(store.requests(), requests + 1);
}

#[test]
fn a_reader_of_stripes_reads_on_when_the_file_is_deleted_from_the_store() {
    let sandbox = Sandbox::new();
    // Within rclone's first chunk, as far as a bare reader would get.
    let film = sandbox.film("film", 126 * MIB);
    let (mount, _rclone, store) = over_rclone(&sandbox, "--ram 512MiB --read-ahead 80MiB");
    let file = open_direct(&mount.path("film"));
    film.play(&file, 0..40 * MIB, MIB);
    mount.settled();
    let requests = store.requests();
    std::fs::remove_file(sandbox.origin.join("film")).unwrap();
    film.play(&file, 40 * MIB..film.size, MIB);
    assert_eq!((store.requests(), mount.status().origin.failed_reads), (requests, 0));
}

#[test]
fn two_readers_of_one_cloud_file_do_not_take_each_others_stream() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 64 * MIB);
    let (mount, _rclone, store) = over_rclone(&sandbox, "--read-ahead 0");
    let files = [(); 2].map(|()| open_direct(&mount.path("film")));
    // Enough pages in order that a busy machine cannot hide what a request costs.
    film.play(&files[0], 0..4 * PAGE, PAGE);
    for offset in (4..36).map(|page| page * PAGE) {
        for (file, start) in files.iter().zip([offset, 40 * MIB + offset]) {
            film.play(file, start..start + PAGE, PAGE);
        }
    }
    assert!(store.requests() <= 4, "{}", store.requests());
}

#[test]
fn further_handles_give_no_byte_of_a_file_that_has_taken_the_name() {
    let sandbox = Sandbox::new();
    let (film, successor) = (sandbox.film("film", 48 * MIB), sandbox.film("new", 47 * MIB));
    let origin = sandbox.slow_origin("--request 150ms --ttl 0s");
    let mount = origin.mount("--origin-kind cloud --read-ahead 0 --ttl 1h");
    let files = [(); 2].map(|()| open_direct(&mount.path("film")));
    film.play(&files[0], 0..4 * PAGE, PAGE);
    std::fs::rename(sandbox.origin.join(successor.name), sandbox.origin.join("film")).unwrap();
    film.play(&files[1], 32 * MIB..34 * MIB, PAGE);
    assert!(origin.count("open") > 1);
    film.play(&files[0], 4 * PAGE..8 * PAGE, PAGE);
}

#[test]
fn copiers_on_a_disk_get_runs_of_many_pages() {
    let sandbox = Sandbox::new();
    let films = [0, 1, 2, 3].map(|n| sandbox.film(&n.to_string(), 48 * MIB + n));
    let origin = sandbox.slow_origin("--seek 12ms --short-reads 1000000");
    let mount = origin.mount("--origin-kind disk --ram 512MiB");
    thread::scope(|scope| {
        films.iter().for_each(|film| _ = scope.spawn(|| film.check_in(mount.point())));
    });
    let (pages, seeks) = (mount.settled().origin_bytes / PAGE, origin.count("disk_seeks"));
    assert!(pages == 4 * 192 && seeks <= pages / 4, "{seeks} seeks for {pages} pages");
    let device = device(&mount);
    assert_eq!((&*device.kind, &*device.basis), ("disk", "flag"));
}

#[test]
fn a_disk_is_found_out_by_its_times_and_remembered() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 64 * MIB);
    let origin = sandbox.slow_origin("--seek 30ms --disk-speed 1GB");
    let mount = origin.cached("--ram 2MiB --read-ahead 0 --write-budget unlimited");
    let (file, mut starts) = (open_direct(&mount.path("film")), (0..64).map(|it| it * MIB).cycle());
    film.play(&file, 0..1, 1);
    assert_eq!((&*device(&mount).kind, &*device(&mount).basis), ("share", "assumed"));
    eventually("a verdict", || {
        let start = starts.next().unwrap();
        run(&mut reelfs("evict", &mount.path("film")));
        film.play(&file, start..start + 2 * PAGE, PAGE);
        device(&mount).kind == "disk"
    });
    let text = run(&mut reelfs("status", mount.point()));
    assert!(text.contains("slow is read as a disk, as timed:"), "{text}");
    drop(file);
    mount.unmount();

    let mount = origin.cached("--read-ahead 0");
    film.play(&open_direct(&mount.path("film")), MIB - 1..MIB, 1);
    assert_eq!((&*device(&mount).kind, &*device(&mount).basis), ("disk", "remembered"));
    let mut typo = reelfs("mount", origin.point());
    refused(
        typo.arg(sandbox.folder("other")).args(["--origin-kind", "hdd"]),
        &["disk, cloud or share"],
    );
}

#[test]
fn each_branch_of_a_pool_is_a_device_and_one_that_hangs_holds_up_no_other() {
    let sandbox = Sandbox::new();
    let [(hung, stuck), (well, film)] = ["a", "b"].map(|name| {
        let folder = sandbox.folder(&format!("{name}-files"));
        let film = Film::write(&folder, name, 8 * MIB);
        (crate::support::TestOrigin::start(&folder, &sandbox.folder(name), "--seek 1ms"), film)
    });
    let (pool, mut mergerfs) = (sandbox.folder("pool"), Command::new("mergerfs"));
    mergerfs
        .args(["-f", "-o", "threads=8"])
        .arg(std::env::join_paths([hung.point(), well.point()]).unwrap());
    let _pool = Daemon::start(mergerfs.arg(&pool), &pool);
    let mount = Mount::beside(&pool, false, "--origin-kind disk");
    let file = open_direct(&mount.path("a"));
    hung.set("--hang reads");
    thread::scope(|scope| {
        scope.spawn(|| stuck.play(&file, 0..1, 1));
        eventually("the stuck read", || hung.count("held") > 0);
        film.check_in(mount.point());
        hung.set("--latency 0s");
    });
    let paths = Vec::from_iter(mount.status().origin.devices.into_iter().map(|it| it.path));
    assert_eq!(paths, [hung, well].map(|it| it.point().display().to_string()));
}

/// Plays 8 MiB with pauses, as a viewer does.
fn begin_to_watch(mount: &Mount, film: &Film) -> File {
    let file = open_direct(&mount.path(&film.name));
    for start in (0..8 * MIB).step_by(128 * KIB as usize) {
        film.play(&file, start..start + 128 * KIB, 128 * KIB);
        mount.settled();
        thread::sleep(Duration::from_millis(50));
    }
    file
}

#[test]
fn a_viewer_plays_on_from_its_buffer_while_the_share_hangs() {
    for has_ssd in [false, true] {
        let sandbox = Sandbox::new();
        let film = sandbox.film("film", 64 * MIB);
        let origin = sandbox.slow_origin("--latency 1ms");
        let mount = Mount::beside(origin.point(), has_ssd, "--ram 256MiB --origin-timeout 2s");
        let file = begin_to_watch(&mount, &film);
        let counts = origin.set("--hang all");
        assert!(counts["getattr"] < counts["read"] * 3 / 4, "runs share a question: {counts:?}");
        film.play(&file, 8 * MIB..19 * MIB, 128 * KIB);
        origin.set("--latency 0s");
        film.play(&file, 19 * MIB..film.size, MIB);
        assert_eq!(mount.settled().origin_bytes, film.size);
    }
}

#[test]
fn an_explicit_read_ahead_bounds_the_buffer() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 32 * MIB);
    let mount = sandbox.mount("--read-ahead 3MiB --origin-kind disk");
    let _file = begin_to_watch(&mount, &film);
    assert!((9 * MIB..=11 * MIB).contains(&mount.settled().origin_bytes));
}
