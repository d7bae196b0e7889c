//! What was asked to be durable is on the origin's disk when the power goes.

use std::fs::{self, File, Permissions};
use std::io::IoSlice;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, symlink};
use std::process::Command;

use rustix::io::{ReadWriteFlags, pwritev2};

use crate::support::{Disk, MIB, REELFS, Sandbox, Unmounts, run};

const TEXT: &[u8] = b"subtitles";

/// Makes a change in a mount with these options, and checks the disk as a power cut would leave it.
fn outlasts_a_power_cut(options: &str, change: fn(&Sandbox), check: fn(&Sandbox) -> bool) {
    let sandbox = Sandbox::new();
    let disk = Disk::new(&sandbox, "origin", 32 * MIB);
    // Nothing is committed by the way.
    run(Command::new("mount").args(["-o", "remount,commit=600"]).arg(&disk.point));
    fs::write(sandbox.origin.join("file"), "").unwrap();
    run(Command::new("sync").arg("--file-system").arg(&disk.point));
    let (helper, point) = (sandbox.path("mount.fuse.reelfs"), Unmounts(sandbox.folder("mnt")));
    symlink(REELFS, &helper).unwrap();
    run(Command::new(helper).args([&sandbox.origin, &point.0]).args(["-o", options]));
    change(&sandbox);
    run(Command::new("cp").args([&disk.image, &sandbox.path("cut.image")]));
    let _after = Disk::mount(&sandbox.path("cut.image"), &sandbox.folder("after"));
    assert!(check(&sandbox), "{options}");
}

fn open(sandbox: &Sandbox, flags: i32) -> File {
    File::options().write(true).custom_flags(flags).open(sandbox.path("mnt/file")).unwrap()
}

fn has_text(sandbox: &Sandbox) -> bool {
    fs::read(sandbox.path("after/file")).unwrap() == TEXT
}

#[test]
fn a_write_that_is_to_be_synchronous_outlasts_a_power_cut() {
    outlasts_a_power_cut("no-ssd,sync", |it| open(it, 0).write_all_at(TEXT, 0).unwrap(), has_text);
    outlasts_a_power_cut(
        "no-ssd",
        |it| open(it, libc::O_DSYNC).write_all_at(TEXT, 0).unwrap(),
        has_text,
    );
    outlasts_a_power_cut(
        "no-ssd",
        |it| _ = pwritev2(open(it, 0), &[IoSlice::new(TEXT)], 0, ReadWriteFlags::DSYNC).unwrap(),
        has_text,
    );
}

#[test]
fn names_under_dirsync_and_modes_under_sync_outlast_a_power_cut() {
    outlasts_a_power_cut(
        "no-ssd,dirsync",
        |it| fs::create_dir(it.path("mnt/folder")).unwrap(),
        |it| it.path("after/folder").exists(),
    );
    outlasts_a_power_cut(
        "no-ssd,dirsync",
        |it| fs::rename(it.path("mnt/file"), it.path("mnt/renamed")).unwrap(),
        |it| it.path("after/renamed").exists(),
    );
    outlasts_a_power_cut(
        "no-ssd,sync",
        |it| fs::set_permissions(it.path("mnt/file"), Permissions::from_mode(0o400)).unwrap(),
        |it| fs::metadata(it.path("after/file")).unwrap().mode() & 0o777 == 0o400,
    );
}
