//! With `--ttl never`, what is known is served without the origin, and stays true.

use std::fs;
use std::process::Command;

use crate::namespace::{as_nobody, mount_tmpfs, with_private_mounts};
use crate::support::{MIB, Mount, Sandbox, errno, eventually, names, reelfs, run};

fn saved(mount: &Mount) {
    eventually("the saved metadata", || !mount.ssd().unsaved);
}

#[test]
fn browsing_and_cached_files_make_no_origin_call_after_a_restart_or_a_crash() {
    let sandbox = Sandbox::new();
    sandbox.folder("origin/tv/season");
    let film = sandbox.film("tv/season/e1.mkv", 3 * MIB + 1);
    sandbox.film("tv/season/e2.mkv", MIB);
    std::os::unix::fs::symlink("tv", sandbox.origin.join("link")).unwrap();
    let origin = sandbox.slow_origin("--ttl 0s");
    let browse = |mount: &Mount, absent: &str| {
        run(as_nobody("ls").arg("-lR").arg(mount.point()));
        run(as_nobody("cat")
            .arg(mount.path("link/season/e1.mkv"))
            .stdout(std::process::Stdio::null()));
        run(Command::new("df").arg(mount.point()));
        assert_eq!(names(mount.point()), names(&sandbox.origin));
        assert_eq!(errno(fs::metadata(mount.path("tv/season").join(absent))), libc::ENOENT);
        film.check_in(mount.point());
    };
    let mut mount = origin.cached("--ttl never --allow-other");
    run(&mut reelfs("pin", &mount.path(&film.name)));
    browse(&mount, "e1.srt");
    saved(&mount);
    let calls = origin.calls();
    for (absent, crashes) in [("poster.jpg", false), ("e1.nfo", true)] {
        if crashes {
            mount.crash();
            drop(mount);
        } else {
            mount.unmount();
        }
        mount = origin.cached("--ttl never --allow-other");
        browse(&mount, absent);
        assert_eq!(origin.calls(), calls, "{:?}", origin.set(""));
    }
}

#[test]
fn changes_through_the_mount_are_not_forgotten_by_the_next() {
    let sandbox = Sandbox::new();
    sandbox.folder("origin/a/sub");
    sandbox.folder("origin/b/sub");
    let mut mount = sandbox.cached("--ttl never");
    for (round, ttl) in ["never", "never", "10s", "never"].into_iter().enumerate() {
        assert_eq!(names(mount.point()), names(&sandbox.origin));
        saved(&mount);
        mount.unmount();
        mount = sandbox.cached(&format!("--ttl {ttl}"));
        fs::write(mount.path(format!("a/sub/{round}")), "new").unwrap();
        fs::write(mount.path("a/sub/log"), "x".repeat(round + 1)).unwrap();
        for (from, to) in [("a", "c"), ("b", "a"), ("c", "b")] {
            fs::rename(mount.path(from), mount.path(to)).unwrap();
        }
        if round == 1 {
            mount.crash();
            drop(mount);
        } else {
            mount.unmount();
        }
        mount = sandbox.cached("--ttl never");
        assert_eq!(fs::metadata(mount.path("b/sub/log")).unwrap().len(), round as u64 + 1);
    }
    assert_eq!(names(mount.point()), names(&sandbox.origin));
}

#[test]
fn saved_metadata_that_is_damaged_or_of_another_origin_is_asked_for_again() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", MIB);
    let mount = sandbox.cached("--ttl never");
    assert_eq!(names(mount.point()), ["film"]);
    mount.unmount();
    let saved = fs::read(sandbox.path("cache/notes.db")).unwrap();
    let at = saved.windows(4).rposition(|window| window == b"film").unwrap();
    for damaged in [[&saved[..at], b"milk", &saved[at + 4..]].concat(), vec![7; saved.len()]] {
        fs::write(sandbox.path("cache/notes.db"), damaged).unwrap();
        let mount = sandbox.cached("--ttl never");
        assert_eq!(names(mount.point()), ["film"]);
        film.check_in(mount.point());
        mount.unmount();
    }
    fs::write(sandbox.folder("other").join("song"), "").unwrap();
    assert_eq!(names(Mount::beside(&sandbox.path("other"), true, "--ttl never").point()), ["song"]);
}

#[test]
fn saved_metadata_keeps_to_its_share_of_a_small_cache_and_the_top_of_the_library_stays() {
    let sandbox = Sandbox::new();
    for folder in 0..100 {
        let folder = sandbox.folder(&format!("origin/{folder}"));
        (0..100).for_each(|n| fs::write(folder.join(format!("{n:0100}")), "").unwrap());
    }
    let mount = sandbox.cached("--cache-size 4MiB --write-budget unlimited");
    assert_eq!(names(mount.point()).len(), 10_100);
    mount.unmount();
    assert!(fs::metadata(sandbox.path("cache/notes.db")).unwrap().len() <= MIB / 2);
    fs::rename(&sandbox.origin, sandbox.path("away")).unwrap();
    let mount = sandbox.cached("");
    let folders = fs::read_dir(mount.point())
        .unwrap()
        .map(|it| fs::read_dir(it.unwrap().path()).map(Iterator::count));
    let (known, unknown): (Vec<_>, Vec<_>) = folders.partition(Result::is_ok);
    assert!(known.len() >= 10 && known.len() + unknown.len() == 100);
    assert!(known.into_iter().all(|count| count.unwrap() == 100), "one looks empty");
}

/// Its device has the major number 0, as those of btrfs and ZFS have.
#[test]
fn a_new_file_on_a_tmpfs_shows_after_a_restart() {
    let sandbox = Sandbox::new();
    with_private_mounts(|| {
        mount_tmpfs(&sandbox.origin);
        sandbox.folder("origin/tv");
        let mount = sandbox.cached("--ttl never");
        run(Command::new("ls").arg("-lR").arg(mount.point()));
        saved(&mount);
        mount.unmount();
        let mount = sandbox.cached("--ttl never");
        assert!(names(&mount.path("tv")).is_empty());
        sandbox.film("tv/new", 1);
        eventually("the new file", || names(&mount.path("tv")) == ["new"]);
    });
}
