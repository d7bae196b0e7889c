//! `warm`, `evict` and `status`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::*;
use crate::support::refused;

#[test]
fn warm_and_evict_take_files_and_folders_and_are_durable_on_return() {
    let sandbox = Sandbox::new();
    sandbox.folder("origin/tv/season");
    let [a, b, other] = ["tv/a", "tv/season/b", "other"].map(|name| sandbox.film(name, 5 * MIB));
    fs::write(sandbox.origin.join("tv").join(OsStr::from_bytes(b"empty\xff")), "").unwrap();
    std::os::unix::fs::symlink("../other", sandbox.origin.join("tv/link")).unwrap();
    let origin = sandbox.slow_origin("--latency 1ms --refuse-direct reads");
    let mut mount = origin.cached("--cache-size 64MiB");
    let both = run(reelfs("warm", &mount.path("tv")).arg(mount.path("tv/a")));
    assert_eq!(both, "Warmed 3 files: 10 MiB newly stored.\n");
    assert_eq!(
        warm(&mount.path("tv").join(OsStr::from_bytes(b"empty\xff"))),
        "Warmed 1 file: 0 B newly stored.\n"
    );
    assert_eq!(mount.status().requested_bytes, 0);
    mount.crash();
    drop(mount);

    let mount = origin.cached("");
    assert_eq!([&a, &b, &other].map(|film| fetched_for(&mount, film)), [0, 0, 5 * MIB]);
    assert_eq!(
        run(&mut reelfs("evict", &mount.path("tv/season"))),
        "Evicted 1 file: 5 MiB freed on the SSD.\n"
    );
    assert_eq!(title_files(&sandbox).len(), 2);
    assert_eq!([&a, &b].map(|film| fetched_for(&mount, film)), [0, 5 * MIB]);
    fs::remove_file(sandbox.origin.join("other")).unwrap();
    run(&mut reelfs("evict", mount.point()));
    assert_eq!((mount.ssd().used_bytes, title_files(&sandbox).len()), (0, 0));
}

#[test]
fn warm_displaces_favourites_and_then_outlasts_one_pass() {
    let sandbox = Sandbox::new();
    let [favourite, wanted, passing] =
        ["favourite", "wanted", "passing"].map(|name| sandbox.film(name, 28 * MIB));
    let mount = sandbox.cached(&format!(
        "{SMALL_RAM} --cache-size 32MiB --segment-size 1MiB --write-budget unlimited"
    ));
    (0..4).for_each(|_| watch(&mount, &favourite));
    warm(&mount.path("wanted"));
    watch(&mount, &passing);
    assert_eq!(fetched_for(&mount, &wanted), 0);
}

#[test]
fn warm_says_in_numbers_what_it_cannot_take_and_changes_nothing() {
    let sandbox = Sandbox::new();
    let [first, _, _] = [("first", 24), ("second", 24), ("long", 40)]
        .map(|(name, mib)| sandbox.film(name, mib * MIB));
    let mount = sandbox.cached("--cache-size 32MiB --write-budget 4MiB");
    warm(&mount.path("first"));
    refused(&mut reelfs("warm", &mount.path("long")), &["take 40 MiB", "holds 3", "--cache-size"]);
    refused(
        &mut reelfs("warm", &mount.path("second")),
        &["writes 24.4 MiB", "has 11.", "--write-budget"],
    );
    refused(&mut reelfs("warm", &mount.path("absent")), &["cannot find", "absent"]);
    refused(&mut reelfs("warm", &sandbox.origin), &["not in a reelfs mount"]);
    assert_eq!((stored(&mount, &first), mount.status().origin_bytes), (first.size, first.size));
    drop(mount);
    refused(&mut reelfs("warm", sandbox.mount("").point()), &["no SSD cache", "--no-ssd"]);
}

#[test]
fn warm_reports_an_origin_that_fails() {
    let sandbox = Sandbox::new();
    sandbox.film("film", MIB);
    let origin = sandbox.slow_origin("--fail reads");
    let mount = origin.cached("--cache-size 8MiB");
    refused(&mut reelfs("warm", mount.point()), &["cannot read film", "Input/output error"]);
}

#[test]
fn warm_draws_a_bar_on_a_terminal() {
    let sandbox = Sandbox::new();
    sandbox.film("film", 16 * MIB);
    let origin = sandbox.slow_origin("--bandwidth 40MB");
    let mount = origin.cached("--cache-size 32MiB");
    let line = format!("stty cols 100; {REELFS} warm {}", mount.point().display());
    let screen = run(Command::new("script")
        .args(["-qec", &line, "/dev/null"])
        .env("TERM", "xterm")
        .env("SHELL", "/bin/sh"));
    assert!(
        screen.contains("/16.00 MiB  0/1 files") && screen.contains("Warmed 1 file"),
        "{screen}"
    );
}

#[test]
fn status_shows_the_budget_the_partitions_and_the_rejections() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 24 * MIB);
    let mount = sandbox.cached("--cache-size 16MiB --write-budget 2MiB");
    watch(&mount, &film);
    let text = run(&mut reelfs("status", mount.point()));
    for part in [
        "of 16 MiB in",
        "primary 15",
        "secondary 0 B of 1.5 MiB",
        "0 B spent in 24 hours, 2 MiB left",
        "MiB unpopular",
    ] {
        assert!(text.contains(part), "{part}: {text}");
    }
}

#[test]
fn warm_stores_no_mixture_of_an_overwrite_that_the_origins_cache_hides() {
    let sandbox = Sandbox::new();
    let old = sandbox.film("film", 12 * MIB);
    let origin = sandbox.slow_origin("--ttl 1h --bandwidth 4MB");
    let mount = origin.cached(SMALL_RAM);
    let file = crate::support::open_direct(&mount.path("film"));
    old.play(&file, 0..4096, 4096);
    let mut warm = reelfs("warm", &mount.path("film")).spawn().unwrap();
    eventually("its start", || mount.open_file("film").ssd_bytes > MIB);
    let new = Film::new("film", old.size);
    let mut writer = open_to_damage(&sandbox.origin.join("film"));
    std::io::Write::write_all(&mut writer, &new.bytes(0..new.size)).unwrap();
    eventually("its end, or more than was in flight", || {
        warm.try_wait().unwrap().is_some() || mount.open_file("film").ssd_bytes > 9 * MIB
    });
    assert!(!warm.wait().unwrap().success());
    origin.set("--latency 0s");
    new.play(&file, 8 * MIB..9 * MIB, MIB);
    new.play(&file, 0..new.size, MIB);
}
