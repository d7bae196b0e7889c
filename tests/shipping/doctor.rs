//! `doctor` on machines with something wrong.

use super::*;
use crate::namespace::{block_io_uring, mount_tmpfs, reelfs_as_nobody, set_up_fuse_for_users};

/// Whether it succeeded, and its findings with single spaces.
fn examine(mut command: Command, cache: &Path, origin: &Path) -> (bool, String) {
    let output = command.arg("doctor").arg(origin).arg("--cache-dir").arg(cache).output().unwrap();
    (
        output.status.success(),
        Vec::from_iter(String::from_utf8(output.stdout).unwrap().split_whitespace()).join(" "),
    )
}

#[track_caller]
fn finds((succeeds, report): (bool, String), is_well: bool, findings: &[&str]) {
    assert!(succeeds == is_well && findings.iter().all(|it| report.contains(it)), "{report}");
    assert_eq!(
        report.matches("warn ").count() + report.matches("FAIL ").count(),
        report.matches("remedy: ").count()
    );
}

#[test]
fn on_a_sound_machine_it_times_the_origin_and_leaves_nothing_behind() {
    let sandbox = Sandbox::new();
    sandbox.folder("origin/films");
    sandbox.film("films/film", 2 * MIB);
    let origin = sandbox.slow_origin("--bandwidth 2MB");
    let cache = sandbox.folder("ssd");
    let findings = [
        "ok /dev/fuse",
        "ok fusermount3",
        "ok io_uring",
        "ok passthrough",
        "holes can be punched",
        "a first byte takes",
        "warn origin one reader gets",
    ];
    finds(examine(Command::new(REELFS), &cache.join("new"), origin.point()), true, &findings);
    assert_eq!(fs::read_dir(cache).unwrap().count(), 0);
    origin.set("--fail reads");
    let mut without_tmp = Command::new(REELFS);
    without_tmp.env("TMPDIR", sandbox.path("absent"));
    let findings = ["warn origin cannot read", "remedy: set TMPDIR"];
    finds(examine(without_tmp, &sandbox.path("ssd"), origin.point()), true, &findings);
    let inside = sandbox.path("origin/films/cache");
    finds(examine(Command::new(REELFS), &inside, &sandbox.origin), false, &["inside the origin"]);
    origin.set("--fail all");
    finds(
        examine(Command::new(REELFS), &sandbox.path("ssd"), origin.point()),
        false,
        &["FAIL origin cannot read", "Input/output error"],
    );
}

#[test]
fn it_says_how_an_origin_is_read() {
    let sandbox = Sandbox::new();
    sandbox.film("film", 16 * MIB);
    let origin = sandbox.slow_origin("--request 300ms --stream-speed 1GB");
    let examined = examine(Command::new(REELFS), &sandbox.folder("ssd"), origin.point());
    finds(examined, true, &["slow is read as a cloud, as timed:", "ms a request"]);
}

#[test]
fn each_fault_gets_its_remedy() {
    let sandbox = Sandbox::new();
    with_private_mounts(|| {
        block_io_uring();
        let cache = sandbox.folder("cache");
        run(Command::new("mount").args(["-t", "ramfs", "ramfs"]).arg(&cache));
        let findings =
            ["seccomp profile", "holes cannot be punched", "is empty remedy: mount its disk"];
        finds(examine(Command::new(REELFS), &cache, &sandbox.origin), false, &findings);

        mount_tmpfs(&cache);
        finds(
            examine(Command::new(REELFS), &sandbox.path("cache=9PB"), &sandbox.origin),
            true,
            &["is in memory", "too little for a cache of"],
        );

        set_up_fuse_for_users(&sandbox, "600");
        let mut nobody = reelfs_as_nobody(&sandbox);
        nobody.env("PATH", "/absent");
        let findings = [
            "chmod 666 /dev/fuse",
            "install the fuse3 package",
            "add the line user_allow_other",
            "this user can write to",
            "FAIL origin",
        ];
        finds(examine(nobody, &cache, &sandbox.path("absent")), false, &findings);
    });
}
