//! Fetching from a slow and faulty origin. Each test runs on io_uring, and again with
//! io_uring blocked as Docker blocks it.

use std::fs::{self, File};
use std::thread;

use crate::namespace::{block_io_uring, on_own_thread};
use crate::support::{KIB, MIB, Mount, Sandbox, TestOrigin, errno, eventually, open_direct};

const PAGE: u64 = 256 * KIB;

macro_rules! on_both_engines {
    ($($test:ident),* $(,)?) => {
        mod io_uring {
            $(#[test] fn $test() { super::$test("io_uring") })*
        }
        mod pread {
            $(#[test] fn $test() {
                super::on_own_thread(|| {
                    super::block_io_uring();
                    super::$test("pread");
                });
            })*
        }
    };
}

on_both_engines!(
    opening_fetches_nothing,
    concurrent_misses_share_one_fetch,
    hits_and_status_answer_while_many_reads_are_stuck,
    with_every_page_busy_reads_queue,
    time_in_the_queue_is_no_timeout,
    demand_reads_pass_read_ahead,
    short_reads_are_completed,
    an_origin_that_refuses_direct_io_is_read_without_it,
    giving_up_direct_io_does_not_open_the_file_that_has_taken_the_name,
    an_early_end_is_an_error,
    an_origin_error_reaches_the_reader_and_is_not_cached,
    a_hang_ends_in_an_error_and_the_late_bytes_do_no_harm,
);

fn mount_on(origin: &TestOrigin, engine: &str, flags: &str) -> Mount {
    let mount = origin.mount(flags);
    assert_eq!(mount.status().origin.engine, engine);
    mount
}

fn opening_fetches_nothing(engine: &str) {
    let sandbox = Sandbox::new();
    sandbox.film("film", MIB);
    let origin = sandbox.slow_origin("");
    let mount = mount_on(&origin, engine, "");
    let _file = File::open(mount.path("film")).unwrap();
    assert_eq!((mount.settled().origin_bytes, origin.count("read")), (0, 0));
}

fn concurrent_misses_share_one_fetch(engine: &str) {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", MIB);
    let origin = sandbox.slow_origin("--hang reads");
    let mount = mount_on(&origin, engine, "");
    thread::scope(|scope| {
        for _ in 0..16 {
            scope.spawn(|| film.play(&open_direct(&mount.path("film")), 0..4096, 4096));
        }
        eventually("16 waiting reads", || mount.status().ram.waiting_reads == 16);
        origin.set("--latency 0s");
    });
    assert_eq!((origin.count("read"), origin.count("read_bytes")), (1, PAGE));
}

fn hits_and_status_answer_while_many_reads_are_stuck(engine: &str) {
    let sandbox = Sandbox::new();
    let (whole, part) = (sandbox.film("whole", 3 * MIB + 1), sandbox.film("part", 8 * MIB));
    let cold: Vec<_> = (0..64).map(|n| sandbox.film(&format!("cold{n}"), 4096)).collect();
    let origin = sandbox.slow_origin("--ttl 0s");
    let mount = mount_on(&origin, engine, "--ttl 1h --origin-timeout 1h");
    whole.check_in(mount.point());
    part.play(&File::open(mount.path("part")).unwrap(), 0..4096, 4096);
    let files: Vec<_> =
        cold.iter().map(|film| File::open(mount.path(&film.name)).unwrap()).collect();
    let (reads, lookups) = (origin.set("--hang all")["read"], origin.count("lookup"));
    thread::scope(|scope| {
        for (film, file) in cold.iter().zip(&files) {
            scope.spawn(|| film.play(file, 0..4096, 4096));
        }
        eventually("64 reads in flight", || origin.count("read") == reads + 64);
        for n in 0..16 {
            let path = mount.path(format!("absent{n}"));
            scope.spawn(|| assert_eq!(errno(fs::metadata(path)), libc::ENOENT));
        }
        eventually("stuck lookups", || origin.count("lookup") == lookups + 16);
        whole.check_in(mount.point());
        part.play(&File::open(mount.path("part")).unwrap(), 0..4096, 4096);
        assert_eq!(mount.status().origin.in_flight, 64);
        origin.set("--latency 0s");
    });
}

fn with_every_page_busy_reads_queue(engine: &str) {
    let sandbox = Sandbox::new();
    let films: Vec<_> = (0..24).map(|n| sandbox.film(&n.to_string(), 3 * MIB)).collect();
    let origin = sandbox.slow_origin("--hang reads");
    let mount = mount_on(&origin, engine, "--ram 2MiB");
    thread::scope(|scope| {
        for film in &films {
            scope.spawn(|| film.play(&open_direct(&mount.path(&film.name)), 1..film.size, MIB));
        }
        eventually("24 waiting reads", || mount.status().ram.waiting_reads >= 24);
        assert!((6..=8).contains(&mount.status().ram.busy_pages));
        origin.set("--latency 1ms");
    });
    assert_eq!(mount.settled().origin.failed_reads, 0);
}

fn time_in_the_queue_is_no_timeout(engine: &str) {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 160 * PAGE);
    let origin = sandbox.slow_origin("--latency 150ms");
    let mount = mount_on(&origin, engine, "--ram 2MiB --origin-timeout 2s");
    let file = open_direct(&mount.path("film"));
    thread::scope(|scope| {
        for offset in (0..160).map(|page| page * PAGE) {
            let (film, file) = (&film, &file);
            scope.spawn(move || film.play(file, offset..offset + 4096, 4096));
        }
    });
    assert_eq!(mount.status().origin.failed_reads, 0);
}

fn demand_reads_pass_read_ahead(engine: &str) {
    let sandbox = Sandbox::new();
    let (bulk, other) = (sandbox.film("bulk", 160 * MIB), sandbox.film("other", MIB));
    let origin = sandbox.slow_origin("");
    let mount = mount_on(&origin, engine, "--read-ahead 64MiB --page-size 64KiB");
    bulk.play(&open_direct(&mount.path("bulk")), 0..32 * MIB, PAGE);
    let (bulk_file, other_file) =
        (open_direct(&mount.path("bulk")), open_direct(&mount.path("other")));
    let cached = mount.settled().origin_bytes;
    origin.set("--hang reads");
    // Hits up to the end of what is cached leave far more read-ahead wanted than may start.
    bulk.play(&bulk_file, 0..cached, PAGE);
    let in_flight = mount.status().origin.in_flight;
    eventually("read-ahead", || in_flight > 0 && origin.count("held") == in_flight);
    thread::scope(|scope| {
        scope.spawn(|| other.play(&other_file, 0..4096, 4096));
        eventually("the demand read at the origin", || origin.count("held") == in_flight + 1);
        origin.set("--latency 0s");
    });
    assert!(
        mount.settled().origin_bytes - cached > (in_flight + 1) * 64 * KIB,
        "none was left waiting"
    );
}

fn short_reads_are_completed(engine: &str) {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 2 * MIB + 3);
    let origin = sandbox.slow_origin("--short-reads 5000");
    let mount = mount_on(&origin, engine, "");
    film.check_in(mount.point());
    assert_eq!(origin.count("read_bytes"), film.size);
}

fn an_origin_that_refuses_direct_io_is_read_without_it(engine: &str) {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 8 * MIB + 3);
    for calls in ["metadata", "reads"] {
        let origin = sandbox.slow_origin(&format!("--refuse-direct {calls}"));
        let mount = mount_on(&origin, engine, "");
        film.check_in(mount.point());
        assert_eq!(mount.status().origin.failed_reads, 0);
    }
}

fn giving_up_direct_io_does_not_open_the_file_that_has_taken_the_name(engine: &str) {
    let sandbox = Sandbox::new();
    let (film, successor) = (sandbox.film("film", 4 * MIB), sandbox.film("new", 3 * MIB));
    let origin = sandbox.slow_origin("");
    let mount = mount_on(&origin, engine, "--read-ahead 0");
    let file = open_direct(&mount.path("film"));
    film.play(&file, 0..PAGE, PAGE);
    fs::rename(sandbox.origin.join(successor.name), sandbox.origin.join("film")).unwrap();
    origin.set("--refuse-direct reads");
    film.play(&file, PAGE..film.size, PAGE);
}

fn an_early_end_is_an_error(engine: &str) {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 2 * MIB);
    let origin = sandbox.slow_origin("--end-at 1100KiB");
    let mount = mount_on(&origin, engine, "");
    assert_eq!(errno(fs::read(mount.path("film"))), libc::EIO);
    assert_eq!(fs::metadata(mount.path("film")).unwrap().len(), film.size);
}

fn an_origin_error_reaches_the_reader_and_is_not_cached(engine: &str) {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 4 * MIB);
    let origin = sandbox.slow_origin("--fail reads");
    let mount = mount_on(&origin, engine, "--origin-timeout 1s");
    let file = File::open(mount.path("film")).unwrap();
    assert_eq!(errno(film.try_check(&file, 0..MIB)), libc::EIO);
    let status = mount.settled();
    assert!(status.origin.last_error.unwrap().starts_with("film: Input/output error"));
    assert_eq!(status.ram.used_bytes, 0);
    origin.set("--latency 0s");
    film.play(&file, 0..film.size, MIB);
}

fn a_hang_ends_in_an_error_and_the_late_bytes_do_no_harm(engine: &str) {
    let sandbox = Sandbox::new();
    let films = ["a", "b"].map(|name| sandbox.film(name, 6 * MIB));
    let origin = sandbox.slow_origin("");
    let mount = mount_on(&origin, engine, "--ram 2MiB --origin-timeout 1s");
    let file = open_direct(&mount.path("a"));
    origin.set("--hang all");
    assert_eq!(errno(films[0].try_check(&file, 0..4096)), libc::EIO);
    assert_eq!(errno(fs::metadata(mount.path("b"))), libc::EIO);
    let ram = mount.status().ram;
    assert_eq!((ram.waiting_reads, ram.busy_pages), (0, 1), "the origin still has the page");
    origin.set("--latency 0s");
    films.iter().for_each(|film| film.check_in(mount.point()));
    assert_eq!(mount.settled().ram.waiting_reads, 0);
}
