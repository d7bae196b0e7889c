//! Starting, stopping and crashing, as root and as an ordinary user.

use std::fs::{self, File};
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::mount::{MntFlags, umount2};
use rustix::process::{Pid, Signal, kill_process};

use crate::namespace::{
    NOBODY, as_nobody, reelfs_as_nobody, set_up_fuse_for_users, with_private_mounts,
};
use crate::support::{
    Daemon, Film, MIB, REELFS, Sandbox, Unmounts, errno, eventually, is_mounted, open_direct,
    refused, run,
};

fn reelfs(command: &str, path: &Path) -> Command {
    let mut reelfs = Command::new("timeout");
    reelfs.args(["60", REELFS, command]).arg(path).args((command == "mount").then_some("--no-ssd"));
    reelfs
}

fn socket_of(point: &Path) -> PathBuf {
    let device = rustix::fs::stat(point).unwrap().st_dev;
    format!("/run/reelfs/{}-{}.sock", rustix::fs::major(device), rustix::fs::minor(device)).into()
}

#[test]
fn mount_returns_once_it_serves_and_unmount_once_the_daemon_is_gone() {
    let sandbox = Sandbox::new();
    let film = Film::write(&sandbox.folder("my, films"), "film", MIB);
    let point = Unmounts(sandbox.folder("my mount"));
    // This also shows that the daemon lets go of the pipes, or `run` would never return.
    run(reelfs("mount", "my, films".as_ref()).arg("my mount/").current_dir(sandbox.path("")));
    film.check_in(&point.0);
    let socket = socket_of(&point.0);
    assert!(socket.exists());

    let open = File::open(point.0.join("film")).unwrap();
    refused(&mut reelfs("unmount", &point.0), &["busy", "fuser"]);
    refused(&mut reelfs("unmount", &point.0.join("film")), &["inside a mount"]);
    refused(reelfs("mount", &sandbox.origin).arg(&point.0), &["already mounted"]);
    film.play(&open, 0..MIB, MIB);
    drop(open);
    eventually("the unmount", || reelfs("unmount", &point.0).status().unwrap().success());
    assert!(!is_mounted(&point.0) && !socket.exists());
    refused(&mut reelfs("unmount", &point.0), &["not in a reelfs mount"]);
    refused(&mut reelfs("status", &point.0), &["not in a reelfs mount"]);
}

#[test]
fn a_signal_unmounts_cleanly_with_a_file_open() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", MIB);
    for signal in [Signal::INT, Signal::TERM] {
        let mut mount = sandbox.mount("");
        let (open, socket) = (open_direct(&mount.path("film")), socket_of(mount.point()));
        kill_process(Pid::from_child(&mount.daemon.child), signal).unwrap();
        assert!(mount.daemon.child.wait().unwrap().success());
        assert!(!is_mounted(mount.point()) && !socket.exists());
        assert_eq!(errno(film.try_check(&open, 0..4096)), libc::ENOTCONN);
    }
}

#[test]
fn a_signal_frees_readers_that_wait_on_a_hung_origin() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", MIB);
    let origin = sandbox.slow_origin("--hang reads");
    let mount = origin.mount("--origin-timeout 1h");
    let file = open_direct(&mount.path("film"));
    let reader = std::thread::spawn(move || film.try_check(&file, 0..4096));
    eventually("a stuck read", || origin.count("held") == 1);
    kill_process(Pid::from_child(&mount.daemon.child), Signal::TERM).unwrap();
    eventually("the reader's error", || reader.is_finished());
    assert!(reader.join().unwrap().is_err() && !is_mounted(mount.point()));
    origin.set("--latency 0s");
}

#[test]
fn a_panic_frees_readers_that_wait_on_a_hung_origin() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 1 << 20);
    let origin = sandbox.slow_origin("--hang reads");
    let mount = origin.mount("--origin-timeout 1h");
    let file = std::fs::File::open(mount.path("film")).unwrap();
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| film.try_check(&file, 0..film.size));
        eventually("a stuck read", || origin.count("held") > 0);
        let control = std::os::unix::net::UnixStream::connect(socket_of(mount.point())).unwrap();
        std::io::Write::write_all(&mut &control, b"{\"command\":\"panic\"}\n").unwrap();
        eventually("the reader's release", || reader.is_finished());
        assert!(reader.join().unwrap().is_err());
    });
    origin.set("--latency 0s");
}

#[test]
fn a_dead_mount_is_cleared_by_the_next_mount_or_by_unmount() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", MIB);
    for remounts in [true, false] {
        let mut crashed = sandbox.mount("");
        let _still_open = File::open(crashed.path("film")).unwrap();
        crashed.daemon.child.kill().unwrap();
        crashed.daemon.child.wait().unwrap();
        refused(&mut reelfs("status", crashed.point()), &["no daemon", "reelfs unmount"]);
        if remounts {
            run(reelfs("mount", &sandbox.origin).arg(crashed.point()));
            film.check_in(crashed.point());
        }
        eventually("the unmount", || {
            reelfs("unmount", crashed.point()).status().unwrap().success()
        });
        assert!(!is_mounted(crashed.point()));
    }
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.origin.join("film"), "frames").unwrap();
    fs::write(sandbox.origin.join("secret"), "root's").unwrap();
    run(Command::new("chmod").arg("600").arg(sandbox.origin.join("secret")));
    with_private_mounts(|| {
        set_up_fuse_for_users(&sandbox, "666");
        let point = Unmounts(sandbox.folder("mnt"));
        chown(&point.0, Some(NOBODY), None).unwrap();
        let mount = || {
            let mut command = reelfs_as_nobody(&sandbox);
            command.args(["mount", "--no-ssd"]).args([&sandbox.origin, &point.0]);
            command
        };
        refused(mount().arg("--allow-other"), &["user_allow_other", "/etc/fuse.conf"]);

        let mut crashed = Daemon::start(mount().arg("--foreground"), &point.0);
        crashed.child.kill().unwrap();
        crashed.child.wait().unwrap();
        run(&mut mount());
        assert_eq!(run(as_nobody("cat").arg(point.0.join("film"))), "frames");
        refused(as_nobody("cat").arg(point.0.join("secret")), &["Permission denied"]);
        refused(as_nobody("test").arg("-r").arg(point.0.join("secret")), &[]);
        for mut asker in [reelfs_as_nobody(&sandbox), Command::new(REELFS)] {
            assert!(run(asker.arg("status").arg(&point.0)).contains("served    6 B"));
        }
        run(reelfs_as_nobody(&sandbox).arg("unmount").arg(&point.0));
        assert!(!is_mounted(&point.0));
    });
}

#[test]
fn a_daemon_killed_while_the_origin_hangs_is_cleared_too() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", MIB);
    let origin = sandbox.slow_origin("--hang reads");
    let mut mount = origin.mount("--origin-timeout 1h");
    let file = open_direct(&mount.path("film"));
    let reader = std::thread::spawn(move || film.try_check(&file, 0..4096));
    eventually("a stuck read", || origin.count("held") == 1);
    mount.daemon.child.kill().unwrap();
    eventually("the unmount", || {
        reelfs("unmount", mount.point()).output().unwrap().status.success()
    });
    assert!(reader.join().unwrap().is_err());
    origin.set("--latency 0s");
}

#[test]
fn a_signal_to_a_detached_daemon_spares_the_mount_in_its_place() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", MIB);
    let mut old = sandbox.mount("");
    let _keeps_it_alive = File::open(old.path("film")).unwrap();
    umount2(old.point(), MntFlags::MNT_DETACH).unwrap();
    let new = sandbox.mount("");
    kill_process(Pid::from_child(&old.daemon.child), Signal::TERM).unwrap();
    assert!(old.daemon.child.wait().unwrap().success());
    film.check_in(new.point());
}
