//! An origin that fails, hangs or is unmounted.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;
use std::thread;

use crate::namespace::{bind, mount_tmpfs, with_private_mounts};
use crate::support::{
    Disk, Film, MIB, Mount, Sandbox, errno, eventually, names, open_direct, reelfs, refused, run,
};

/// Every name is out of date by the time that it is asked for.
const FLAGS: &str = "--ttl 0s --origin-timeout 1s --ram 16MiB";

struct Library {
    cached: Film,
    cold: Film,
    names: Vec<String>,
}

impl Library {
    fn new(sandbox: &Sandbox) -> Self {
        sandbox.folder("origin/tv/season");
        std::os::unix::fs::symlink("tv", sandbox.origin.join("link")).unwrap();
        let [cached, cold] =
            ["tv/season/cached", "tv/cold"].map(|name| sandbox.film(name, 20 * MIB));
        Self { cached, cold, names: names(&sandbox.origin) }
    }

    fn learn(&self, mount: &Mount) {
        run(&mut reelfs("warm", &mount.path(&self.cached.name)));
        self.is_whole(mount);
    }

    fn is_whole(&self, mount: &Mount) {
        assert_eq!(names(mount.point()), self.names);
        assert_eq!(errno(fs::metadata(mount.path("link/absent.srt"))), libc::ENOENT);
        run(Command::new("df").arg(mount.point()).current_dir(mount.path("tv")));
        self.cached.check_in(mount.point());
    }

    fn outlasts_the_outage(&self, mount: &Mount) {
        self.is_whole(mount);
        assert_eq!(errno(fs::read(mount.path(&self.cold.name))), libc::EIO);
        let refusal = errno(fs::write(mount.path("tv/film.srt"), "subtitles"));
        assert!([libc::EIO, libc::EHOSTDOWN, libc::ETIMEDOUT].contains(&refusal), "{refusal}");
        refused(&mut reelfs("refresh", mount.point()), &["in the origin"]);
        assert_eq!(mount.status().origin.state, "away");
        assert!(run(&mut reelfs("status", mount.point())).contains("AWAY"));
        self.is_whole(mount);
    }

    fn is_picked_up(&self, sandbox: &Sandbox, mount: &Mount) {
        eventually("the origin's return", || mount.status().origin.away_cause.is_none());
        let fetched = mount.settled().origin_bytes;
        self.is_whole(mount);
        assert_eq!(mount.settled().origin_bytes, fetched, "something was purged");
        self.cold.play(&File::open(mount.path(&self.cold.name)).unwrap(), 0..MIB, MIB);
        assert_eq!(mount.status().origin.state, "ok");
        sandbox.film("tv/new", 1).check_in(mount.point());
        fs::remove_file(sandbox.origin.join("tv/new")).unwrap();
        run(&mut reelfs("evict", &mount.path(&self.cold.name)));
        run(&mut reelfs("refresh", mount.point()));
    }
}

#[test]
fn the_library_stays_whole_while_the_origin_fails_or_hangs_and_across_a_restart() {
    let sandbox = Sandbox::new();
    let library = Library::new(&sandbox);
    let origin = sandbox.slow_origin("--ttl 0s");
    let mut mount = origin.cached(FLAGS);
    library.learn(&mount);
    for conditions in ["--fail all", "--hang all"] {
        origin.set(conditions);
        library.outlasts_the_outage(&mount);
        origin.set("--latency 0s");
        library.is_picked_up(&sandbox, &mount);

        mount.unmount();
        origin.set(conditions);
        mount = origin.cached(FLAGS);
        library.outlasts_the_outage(&mount);
        origin.set("--latency 0s");
        library.is_picked_up(&sandbox, &mount);
    }
}

#[test]
fn a_bare_mount_point_is_not_taken_for_an_empty_library() {
    let sandbox = Sandbox::new();
    let library = Library::new(&sandbox);
    let mut origin = sandbox.slow_origin("--ttl 0s");
    let (mut mount, point) = (origin.cached(FLAGS), origin.point().to_owned());
    library.learn(&mount);
    for restarts in [false, true] {
        drop(origin);
        if restarts {
            mount.unmount();
            mount = Mount::beside(&point, true, FLAGS);
        }
        library.outlasts_the_outage(&mount);
        assert_eq!(errno(fs::write(mount.path("new"), "")), libc::EHOSTDOWN);
        assert_eq!(fs::read_dir(&point).unwrap().count(), 0);
        origin = sandbox.slow_origin("--ttl 0s");
        library.is_picked_up(&sandbox, &mount);
    }
}

#[test]
fn a_folder_of_a_share_may_be_missing_at_the_start() {
    let sandbox = Sandbox::new();
    let library = Library::new(&sandbox);
    let mount = sandbox.cached(FLAGS);
    library.learn(&mount);
    mount.unmount();
    fs::rename(&sandbox.origin, sandbox.path("away")).unwrap();
    // A mistyped origin costs nothing of what is remembered.
    let mut mistyped = reelfs("mount", &sandbox.path("origni"));
    refused(
        mistyped.arg(sandbox.path("mnt")).arg("--cache-dir").arg(sandbox.path("cache")),
        &["does not exist"],
    );
    let mount = sandbox.cached(FLAGS);
    library.outlasts_the_outage(&mount);
    fs::rename(sandbox.path("away"), &sandbox.origin).unwrap();
    library.is_picked_up(&sandbox, &mount);
}

#[test]
fn a_stub_beneath_an_unmounted_share_is_not_the_library_until_refresh_says_so() {
    let sandbox = Sandbox::new();
    with_private_mounts(|| {
        // Docker makes such folders for its volumes.
        sandbox.folder("share/media/films");
        mount_tmpfs(&sandbox.path("share"));
        Film::write(&sandbox.folder("share/media/films"), "film", 9);
        let flags = format!("{FLAGS} --cache-dir {}", sandbox.path("cache").display());
        let mount = Mount::start(&sandbox.path("share/media"), &sandbox.folder("mnt"), &flags);
        let before = names(mount.point());
        run(Command::new("umount").arg("-l").arg(sandbox.path("share")));
        assert_eq!((names(mount.point()), &*mount.status().origin.state), (before, "away"));
        run(&mut reelfs("refresh", mount.point()));
        assert_eq!(names(mount.point()), ["films"]);
    });
}

#[test]
fn a_first_mount_picks_up_an_origin_that_comes_later() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", MIB);
    let mount = Mount::beside(&sandbox.folder("slow"), true, "--ttl never");
    assert!(names(mount.point()).is_empty() && !mount.path("film").exists());
    let origin = sandbox.slow_origin("");
    eventually("the share", || names(mount.point()) == ["film"] && mount.path("film").exists());
    film.check_in(mount.point());
    mount.unmount();

    origin.set("--fail all");
    let mount = origin.mount("--ttl never");
    assert_eq!(errno(fs::read_dir(mount.point())), libc::EIO);
    origin.set("--latency 0s");
    film.check_in(mount.point());
}

#[test]
fn a_disk_within_the_library_may_be_unmounted_and_a_library_may_be_emptied() {
    let sandbox = Sandbox::new();
    with_private_mounts(|| {
        let disk = sandbox.folder("disk");
        mount_tmpfs(&disk);
        bind(&disk, &sandbox.folder("origin/disk"));
        let film = sandbox.film("disk/film", MIB);
        let mount = sandbox.cached(FLAGS);
        run(&mut reelfs("warm", mount.point()));
        run(Command::new("umount").arg("-l").arg(sandbox.origin.join("disk")));
        assert_eq!(names(mount.point()), ["disk", "disk/film"]);
        film.check_in(mount.point());
        assert_eq!(errno(fs::write(mount.path("disk/new"), "")), libc::EHOSTDOWN);
        fs::remove_dir(sandbox.origin.join("disk")).unwrap();
        eventually("the empty library", || names(mount.point()).is_empty());
    });
}

#[test]
fn a_read_waits_out_failures_and_a_share_that_is_mounted_anew() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 8 * MIB);
    let origin = sandbox.slow_origin("--fail reads");
    let mount = origin.mount("--origin-timeout 1m");
    let file = open_direct(&mount.path("film"));
    thread::scope(|scope| {
        scope.spawn(|| film.play(&file, 0..4096, 4096));
        eventually("a third try", || origin.count("read") >= 3);
        assert_ne!(mount.status().origin.state, "ok");
        origin.set("--latency 0s");
    });
    origin.set("--hang all");
    let _origin = thread::scope(|scope| {
        scope.spawn(|| film.play(&file, 4 * MIB..5 * MIB, 4096));
        eventually("a stuck read", || origin.count("held") > 0);
        drop(origin);
        sandbox.slow_origin("--inode-shift 77")
    });
    film.play(&file, 0..film.size, MIB);
    assert_eq!(mount.status().origin.failed_reads, 0);
}

#[test]
fn calls_that_never_return_from_the_old_share_do_not_hold_up_the_new_one() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 16 * MIB);
    let mut old = sandbox.slow_origin("");
    let mount = old.mount("--origin-timeout 3s");
    let file = open_direct(&mount.path("film"));
    film.play(&file, 0..4096, 4096);
    old.set("--hang all");
    assert!(film.try_check(&file, 4 * MIB..5 * MIB).is_err());
    old.detach();
    let _new = sandbox.slow_origin("--inode-shift 77");
    eventually("a read", || film.try_check(&file, 4 * MIB..5 * MIB).is_ok());
    film.play(&file, 0..film.size, MIB);
    assert!(old.count("held") > 0);
    eventually("an empty queue", || mount.status().origin.in_flight == 0);
    old.set("--latency 0s");
}

#[test]
fn the_origins_disk_can_be_unmounted_under_a_mount_at_rest() {
    let sandbox = Sandbox::new();
    let disk = Disk::new(&sandbox, "origin", 16 * MIB);
    let mount = sandbox.cached(FLAGS);
    File::create(mount.path("film.nfo")).unwrap().write_all(b"notes").unwrap();
    let before = names(mount.point());
    eventually("its last close", || {
        Command::new("umount").arg(&disk.point).output().unwrap().status.success()
    });
    assert_eq!(names(mount.point()), before);
    let _disk = Disk::mount(&disk.image, &disk.point);
    assert_eq!(fs::read(mount.path("film.nfo")).unwrap(), b"notes");
}
