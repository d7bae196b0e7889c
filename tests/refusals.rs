//! Bad input gets a message with the cause and the remedy, and mounts nothing.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use crate::namespace::{
    bind, mount_tmpfs, reelfs_as_nobody, set_up_fuse_for_users, with_private_mounts,
};
use crate::support::{REELFS, Sandbox, is_mounted, refused};

#[track_caller]
fn mount_is_refused(origin: &Path, point: &Path, flags: &str, words: &[&str]) {
    let mut command = Command::new("timeout");
    command
        .args(["20", REELFS, "mount", "--no-ssd"])
        .args([origin, point])
        .args(flags.split_whitespace());
    // In the foreground, a mount that is wrongly accepted ends with the time limit.
    refused(command.arg("--foreground").stdin(std::process::Stdio::inherit()), words);
    assert!(!is_mounted(point));
}

#[test]
fn bad_paths() {
    let sandbox = Sandbox::new();
    let (origin, point) = (&sandbox.origin, sandbox.folder("mnt"));
    let file = sandbox.path("file");
    std::fs::write(&file, "").unwrap();
    symlink(sandbox.folder("origin/inner"), sandbox.path("alias")).unwrap();
    let missing = origin.join(OsStr::from_bytes(b"gone\xff"));
    for (origin, point, words) in [
        (&missing, &point, [r"gone\xff does not exist", "check the path"]),
        (&file, &point, ["not a directory", "give the folder"]),
        (origin, &sandbox.path("absent"), ["does not exist", "mkdir"]),
        (origin, &file, ["not a directory", "give an empty folder"]),
        (origin, origin, ["inside the origin", "choose"]),
        (origin, &origin.join("inner"), ["inside the origin", "choose"]),
        (origin, &sandbox.path("alias"), ["inside the origin", "choose"]),
        (&sandbox.folder("mnt/media"), &point, ["inside the mount point", "choose"]),
    ] {
        mount_is_refused(origin, point, "", &words);
    }
    with_private_mounts(|| {
        bind(origin, &sandbox.folder("bound"));
        mount_is_refused(origin, &sandbox.path("bound/inner"), "", &["inside the origin"]);
    });
}

#[test]
fn bad_settings() {
    let sandbox = Sandbox::new();
    for (flags, words) in [
        ("--ram lots", ["--ram", "512MiB"]),
        ("--ram -1G", ["--ram", "zero or more"]),
        ("--read-ahead 3XB", ["unit", "512MiB"]),
        ("--ram 999PiB", ["memory available", "lower --ram"]),
        ("--ram 0", ["too little", "raise --ram to 2 MiB"]),
        ("--ram 8MiB --page-size 4MiB", ["too little", "raise --ram to 32 MiB"]),
        ("--page-size 100KB", ["100000 bytes", "power of two"]),
        ("--page-size 0", ["0 bytes", "power of two"]),
        ("--ram-policy fifo", ["fifo", "abm, lru, distance"]),
        ("--ttl soon", ["3s", "never"]),
        ("--origin-timeout 0s", ["zero", "raise --origin-timeout"]),
    ] {
        mount_is_refused(&sandbox.origin, &sandbox.folder("mnt"), flags, &words);
    }
}

#[test]
fn a_refusal_in_the_daemon_reaches_the_command() {
    let sandbox = Sandbox::new();
    let mut command = Command::new(REELFS);
    refused(
        command
            .args(["mount", "--no-ssd", "--ram", "1K"])
            .args([&sandbox.origin, &sandbox.folder("mnt")]),
        &["too little"],
    );
}

#[test]
fn no_usable_fuse_device() {
    let sandbox = Sandbox::new();
    let point = sandbox.folder("mnt");
    with_private_mounts(|| {
        set_up_fuse_for_users(&sandbox, "600");
        refused(
            reelfs_as_nobody(&sandbox).arg("mount").args([&sandbox.origin, &point]),
            &["chmod 666 /dev/fuse"],
        );
        mount_tmpfs("/dev".as_ref());
        mount_is_refused(&sandbox.origin, &point, "", &["no /dev/fuse", "modprobe fuse"]);
    });
}
