//! One handle gets one version, however a change on a share falls among its reads.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::thread;

use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::support::{Film, KIB, MIB, Sandbox, drop_kernel_pages, errno, eventually, open_direct};

const SIZE: u64 = 4 * MIB;
const PAGE: u64 = 256 * KIB;

#[test]
fn an_overwrite_is_seen_past_the_origins_own_attribute_cache_or_the_read_fails() {
    let sandbox = Sandbox::new();
    for (conditions, error) in [("", libc::ESTALE), ("--fail metadata", libc::EIO)] {
        let old = sandbox.film("film", SIZE);
        let origin = sandbox.slow_origin("--ttl 1h");
        let mount = origin.mount("--origin-timeout 1s");
        let handle = open_direct(&mount.path("film"));
        old.play(&handle, 0..4096, 4096);
        origin.set(conditions);
        sandbox.film("film", SIZE);
        assert_eq!(errno(old.try_check(&handle, 2 * MIB..2 * MIB + 4096)), error);
    }
}

#[test]
fn an_overwrite_in_the_middle_of_a_page_is_seen() {
    let sandbox = Sandbox::new();
    let old = sandbox.film("film", SIZE);
    let origin = sandbox.slow_origin("--ttl 1h");
    let mount = origin.mount("");
    let handle = open_direct(&mount.path("film"));
    old.play(&handle, 0..4096, 4096);
    let reads = origin.set("--short-reads 4KiB --latency 50ms")["read"];
    thread::scope(|scope| {
        let reader = scope.spawn(|| old.try_check(&handle, 2 * MIB..2 * MIB + PAGE));
        eventually("a part of the page", || origin.count("read") > reads + 2);
        origin.set("--hang reads");
        sandbox.film("film", SIZE);
        origin.set("--latency 0s");
        assert_eq!(errno(reader.join().unwrap()), libc::ESTALE);
    });
}

#[test]
fn a_change_that_the_origins_cache_hides_or_that_precedes_the_first_read_is_no_error() {
    let sandbox = Sandbox::new();
    sandbox.film("film", MIB);
    let origin = sandbox.slow_origin("--ttl 1h");
    let mount = origin.mount("");
    assert!(mount.path("film").exists());
    sandbox.film("film", MIB / 2).check_in(mount.point());

    sandbox.film("subtitles", 9);
    let handle = File::open(mount.path("subtitles")).unwrap();
    sandbox.film("subtitles", 9).play(&handle, 0..9, 9);
}

#[test]
fn a_first_read_that_an_overwrite_overtakes_gets_the_new_version_alone() {
    let sandbox = Sandbox::new();
    for (size, is_page_cached) in [(SIZE, false), (SIZE, true), (SIZE + 1, false), (SIZE + 1, true)]
    {
        let old = sandbox.film("film", SIZE);
        let origin = sandbox.slow_origin("--ttl 0s");
        let mount = origin.mount("");
        if is_page_cached {
            old.play(&open_direct(&mount.path("film")), 0..4096, 4096);
            // Its source lingers, and has samples.
            eventually("the descriptor's close", || {
                origin.count("open") == origin.count("closed_files")
            });
        }
        let (handle, range) = (open_direct(&mount.path("film")), PAGE - 4096..PAGE + 4096);
        let new = Film::new("film", size);
        origin.set("--hang reads");
        thread::scope(|scope| {
            scope.spawn(|| new.play(&handle, range, 8192));
            eventually("a stuck read", || origin.count("held") > 0);
            fs::write(sandbox.origin.join("film"), new.bytes(0..size)).unwrap();
            origin.set("--latency 0s");
        });
        new.play(&handle, 0..size, PAGE);
    }
}

#[test]
fn a_first_read_does_not_chase_a_file_that_never_rests() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", SIZE);
    let origin = sandbox.slow_origin("--ttl 0s --latency 20ms");
    let mount = origin.mount("");
    let handle = open_direct(&mount.path("film"));
    let writer = File::options().write(true).open(sandbox.origin.join("film")).unwrap();
    let write = || writer.write_all_at(&film.bytes(MIB..MIB + 8), MIB).unwrap();
    write();
    thread::scope(|scope| {
        let reader = scope.spawn(|| film.try_check(&handle, 0..4096));
        eventually("the read's end", || {
            write();
            reader.is_finished()
        });
    });
}

#[test]
fn a_longer_file_that_takes_the_name_is_not_taken_for_growth() {
    let sandbox = Sandbox::new();
    let (old, _) = (sandbox.film("film", 3 * SIZE), sandbox.film("other", 2 * SIZE));
    let mut recorder = File::options().append(true).open(sandbox.origin.join("film")).unwrap();
    recorder.set_len(SIZE).unwrap();
    let origin = sandbox.slow_origin("--ttl 1h");
    let mount = origin.mount("--origin-timeout 500ms");
    let handle = open_direct(&mount.path("film"));
    old.play(&handle, 0..4096, 4096);
    recorder.write_all(&old.bytes(SIZE..old.size)).unwrap();
    let [one, other] = ["film", "other"].map(|name| sandbox.origin.join(name));
    renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE).unwrap();
    // The second read makes it open the name again.
    let outcomes =
        [(1, "--latency 0s"), (2, "--fail reads"), (3, "--latency 0s")].map(|(mib, it)| {
            origin.set(it);
            old.try_check(&handle, mib * MIB..mib * MIB + 4096).map_err(|it| it.raw_os_error())
        });
    assert_eq!(outcomes, [Err(Some(libc::ESTALE)); 3]);
}

#[test]
fn the_kernels_pages_of_an_old_version_never_reach_a_new_handle() {
    let sandbox = Sandbox::new();
    let old = sandbox.film("film", MIB);
    let origin = sandbox.slow_origin("--ttl 0s");
    let mount = origin.mount("--ttl 200ms");
    let (path, first) = (mount.path("film"), File::open(mount.path("film")).unwrap());
    old.play(&first, 0..MIB, MIB);
    let new = sandbox.film("film", MIB);
    let time = |path| fs::metadata(path).map(|it| (it.mtime(), it.mtime_nsec())).unwrap();
    eventually("the new time", || time(path.clone()) == time(sandbox.origin.join("film")));

    // Nothing can tell the first handle now that its version has gone.
    origin.set("--fail all");
    let _second = File::open(&path).unwrap();
    drop_kernel_pages(&first, 0..MIB);
    old.play(&first, 0..MIB / 2, MIB);
    drop(first);
    eventually("the close", || mount.status().files.len() == 1);
    let third = File::open(&path).unwrap();
    origin.set("--latency 0s");
    new.play(&third, 0..MIB, MIB);
}
