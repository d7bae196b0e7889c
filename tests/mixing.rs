//! A handle never gets old bytes after new ones, however a change on a share falls among its reads.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::thread;

use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::support::{Film, KIB, MIB, Sandbox, errno, eventually, open_direct};

const SIZE: u64 = 4 * MIB;
const PAGE: u64 = 256 * KIB;

#[test]
fn an_overwrite_is_seen_past_the_origins_own_attribute_cache_or_the_read_fails() {
    let sandbox = Sandbox::new();
    for conditions in ["--latency 0s", "--fail metadata"] {
        let old = sandbox.film("film", SIZE);
        let origin = sandbox.slow_origin("--ttl 1h");
        let mount = origin.mount("--origin-timeout 1s");
        let handle = open_direct(&mount.path("film"));
        old.play(&handle, 0..4096, 4096);
        mount.settled();
        origin.set(conditions);
        let new = sandbox.film("film", SIZE);
        if conditions.contains("fail") {
            assert_eq!(errno(new.try_check(&handle, 2 * MIB..2 * MIB + 4096)), libc::EIO);
        } else {
            [2 * MIB, 0].into_iter().for_each(|at| new.play(&handle, at..at + 4096, 4096));
        }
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
    mount.settled();
    let reads = origin.set("--short-reads 4KiB --latency 50ms")["read"];
    let new = Film::new("film", SIZE);
    thread::scope(|scope| {
        scope.spawn(|| new.play(&handle, 2 * MIB..2 * MIB + PAGE, PAGE));
        eventually("a part of the page", || origin.count("read") > reads + 2);
        origin.set("--hang reads");
        fs::write(sandbox.origin.join("film"), new.bytes(0..SIZE)).unwrap();
        origin.set("--latency 0s");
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
fn a_first_read_that_an_overwrite_overtakes_leaves_nothing_old_behind() {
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
            scope.spawn(|| {
                let mut read = [0; 8192];
                handle.read_exact_at(&mut read, range.start).unwrap();
                // The read is under way during the write, so each page may be of either.
                for (at, part) in [range.start, PAGE].into_iter().zip(read.chunks(4096)) {
                    assert!([&old, &new].iter().any(|film| film.bytes(at..at + 4096) == part));
                }
            });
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
    // The second read must not make it open the name again.
    let outcomes =
        [(1, "--latency 0s"), (2, "--fail reads"), (3, "--latency 0s")].map(|(mib, it)| {
            origin.set(it);
            old.try_check(&handle, mib * MIB..mib * MIB + 4096).map_err(|it| it.raw_os_error())
        });
    assert_eq!(outcomes, [Ok(()), Err(Some(libc::EIO)), Ok(())]);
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

    origin.set("--fail all");
    let second = File::open(&path).unwrap();
    origin.set("--latency 0s");
    [second, first].iter().for_each(|handle| new.play(handle, 0..MIB, MIB));
}

#[test]
fn a_cold_first_read_waits_for_no_confirmation_and_nothing_is_kept_without_one() {
    let sandbox = Sandbox::new();
    let old = sandbox.film("film", SIZE);
    let origin = sandbox.slow_origin("--ttl 1h");
    let mount = origin.cached("");
    let handle = open_direct(&mount.path("film"));
    origin.set("--hang metadata");
    old.play(&handle, 0..4096, 4096);
    let new = sandbox.film("film", SIZE);
    origin.set("--latency 0s");
    assert_eq!(mount.ssd().segments, 0);
    new.play(&handle, 0..SIZE, PAGE);
}

#[test]
fn a_file_that_is_cut_under_a_reader_ends_there_and_shows_no_zeros() {
    let sandbox = Sandbox::new();
    for origin in [None, Some(sandbox.slow_origin("--ttl 1h"))] {
        let film = sandbox.film("film", 4 * SIZE);
        let mount = origin.as_ref().map_or_else(|| sandbox.mount(""), |it| it.mount(""));
        let mut handle = File::open(mount.path("film")).unwrap();
        handle.read_exact(&mut [0; 4096]).unwrap();
        mount.settled();
        let size = 2 * SIZE + 1000;
        File::options()
            .write(true)
            .open(sandbox.origin.join("film"))
            .unwrap()
            .set_len(size)
            .unwrap();
        // `read_to_end` would ask for the size first.
        let (mut at, mut buffer) = (4096, [0; 50_000]);
        while let len @ 1.. = handle.read(&mut buffer).unwrap() {
            film.verify(at..at + len as u64, &buffer[..len]);
            at += len as u64;
        }
        assert_eq!(at, size);
    }
}

#[test]
fn a_file_that_takes_the_name_during_an_open_is_not_read_beside_cached_pages() {
    let sandbox = Sandbox::new();
    let (film, successor) = (sandbox.film("film", SIZE), sandbox.film("new", SIZE));
    let origin = sandbox.slow_origin("");
    let mount = origin.mount("--read-ahead 0 --ttl 1h");
    film.play(&open_direct(&mount.path("film")), 0..PAGE, PAGE);
    eventually("the closing of its descriptor", || {
        origin.count("closed_files") == origin.count("open")
    });
    origin.set("--hang opens");
    let file = thread::scope(|scope| {
        let opening = scope.spawn(|| open_direct(&mount.path("film")));
        eventually("the open", || origin.count("held") > 0);
        fs::rename(sandbox.origin.join("new"), sandbox.origin.join("film")).unwrap();
        origin.set("--latency 0s");
        opening.join().unwrap()
    });
    let pages = [0, PAGE].map(|offset| {
        let mut page = vec![0; PAGE as usize];
        let read = file.read_exact_at(&mut page, offset).ok();
        read.map(|()| [&film, &successor].map(|it| page == it.bytes(offset..offset + PAGE)))
    });
    let is_of = |film: usize| pages.iter().flatten().all(|page| page[film]);
    assert!(is_of(0) || is_of(1), "{pages:?}");
}

#[test]
fn a_handle_that_was_opened_from_the_cache_follows_a_write_that_comes_before_its_descriptor() {
    let sandbox = Sandbox::new();
    let (old, new) = (sandbox.film("film", SIZE), Film::new("film", SIZE));
    let origin = sandbox.slow_origin("--ttl 0s");
    // Under this ttl it gets none until something has changed.
    let mount = origin.mount("--ttl 1h");
    old.play(&open_direct(&mount.path("film")), 0..SIZE, PAGE);
    eventually("the closing of its descriptor", || {
        origin.count("closed_files") == origin.count("open")
    });
    let handle = open_direct(&mount.path("film"));
    old.play(&handle, 0..PAGE, PAGE);
    let writer = File::options().write(true).open(origin.point().join("film")).unwrap();
    writer.write_all_at(&new.bytes(0..SIZE), 0).unwrap();
    eventually("the new bytes", || {
        let mut page = vec![0; PAGE as usize];
        handle.read_exact_at(&mut page, 0).unwrap();
        page == new.bytes(0..PAGE)
    });
    new.play(&handle, 0..SIZE, PAGE);
}
