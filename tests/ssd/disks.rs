//! A cache disk that is full, fails or hangs slows no reader, and is used again unaided.

use super::*;
use crate::support::{Disk, TestOrigin, refused};

const FLAGS: &str = "--ram 4MiB --cache-size 96MiB --write-budget unlimited";

fn recovers(mount: &Mount, film: &Film) {
    eventually("the whole film on the SSD", || {
        watch(mount, film);
        stored(mount, film) == film.size
    });
    eventually("hits", || fetched_for(mount, film) == 0);
}

#[test]
fn a_full_disk() {
    let sandbox = Sandbox::new();
    let disk = Disk::new(&sandbox, "disk", 128 * MIB);
    let film = sandbox.film("film", 40 * MIB);
    let flags = format!("{FLAGS} --cache-dir {}", disk.point.join("cache").display());
    let mount = Mount::start(&sandbox.origin, &sandbox.folder("mnt"), &flags);
    let free = rustix::fs::statvfs(&disk.point).unwrap().f_bavail * 4096;
    Film::write(&disk.point, "filler", free - 10 * MIB);
    watch(&mount, &film);
    let ssd = mount.ssd();
    assert!(ssd.rejected_bytes["disk_error"] > 20 * MIB && ssd.last_error.is_some(), "{ssd:?}");
    refused(&mut reelfs("warm", mount.point()), &["stopped after", "full"]);
    mount.unmount();

    let mount = Mount::start(&sandbox.origin, &sandbox.folder("mnt"), &flags);
    watch(&mount, &film);
    fs::remove_file(disk.point.join("filler")).unwrap();
    recovers(&mount, &film);
}

#[test]
fn a_disk_whose_writes_hang() {
    let sandbox = Sandbox::new();
    let disk = Disk::new(&sandbox, "cache", 192 * MIB);
    let (warmed, film) = (sandbox.film("warmed", 8 * MIB), sandbox.film("film", 64 * MIB));
    let mount = sandbox.cached(FLAGS);
    warm(&mount.path("warmed"));
    let frozen = disk.freeze();
    film.check_in(mount.point());
    warmed.check_in(mount.point());
    let status = mount.status();
    assert_eq!(
        (status.ssd_hit_bytes, status.ssd.unwrap().rejected_bytes["slow_disk"]),
        (8 * MIB, 40 * MIB)
    );
    drop(frozen);
    recovers(&mount, &film);
}

#[test]
fn a_disk_whose_reads_fail_or_hang_and_whose_writes_fail() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 40 * MIB);
    let mount = sandbox.cached(FLAGS);
    for fault in ["--fail reads", "--fail all", "--hang reads", "--hang all"] {
        run(&mut reelfs("evict", mount.point()));
        warm(mount.point());
        // The title files now come through the test origin, which is read-only.
        let copy = sandbox.path("copy");
        run(Command::new("cp").arg("-aT").args([&sandbox.path("cache/data"), &copy]));
        let faulty = TestOrigin::start(&copy, &sandbox.path("cache/data"), fault);
        film.check_in(mount.point());
        let status = mount.status();
        assert!(
            status.origin.failed_reads == 0 && status.ssd.unwrap().last_error.is_some(),
            "{fault}"
        );
        assert!(faulty.count("read") + faulty.count("lookup") > 0);
        drop(faulty);
        recovers(&mount, &film);
    }
}
