//! Other users get what the origin would give them, and no more.

use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use rustix::fs::{Mode, OFlags, XattrFlags, openat, setxattr};

use crate::namespace::{NOBODY, as_nobody, reelfs_as_nobody};
use crate::support::{Sandbox, eventually, refused, run};

fn write(path: &Path, mode: u32) {
    fs::write(path, "frames").unwrap();
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn nobody_reads(path: &Path) -> bool {
    let output = as_nobody("cat").arg(path).output().unwrap();
    assert!(
        output.status.success()
            || String::from_utf8_lossy(&output.stderr).contains("Permission denied")
    );
    output.stdout == b"frames"
}

#[test]
fn without_allow_other_nobody_else_gets_in() {
    let sandbox = Sandbox::new();
    write(&sandbox.origin.join("public"), 0o644);
    assert!(!nobody_reads(&sandbox.mount("").path("public")));
}

#[test]
fn modes_and_acls_hold_on_hits() {
    let sandbox = Sandbox::new();
    fs::set_permissions(sandbox.folder("origin/closed"), Permissions::from_mode(0o700)).unwrap();
    let files = [
        ("public", 0o644, None, true),
        ("private", 0o600, None, false),
        ("closed/inside", 0o644, None, false),
        ("granted", 0o600, Some("r"), true),
        ("denied", 0o644, Some("-"), false),
    ];
    for (name, mode, acl, _) in files {
        write(&sandbox.origin.join(name), mode);
        if let Some(rights) = acl {
            run(Command::new("setfacl")
                .args(["-m", &format!("u:{NOBODY}:{rights}")])
                .arg(sandbox.origin.join(name)));
        }
    }
    let mount = sandbox.mount("--allow-other --ttl 200ms");
    for (name, _, _, allowed) in files {
        assert_eq!(fs::read(mount.path(name)).unwrap(), b"frames");
        assert_eq!(nobody_reads(&mount.path(name)), allowed, "{name}");
    }
    run(Command::new("setfacl")
        .args(["-m", &format!("u:{NOBODY}:-")])
        .arg(sandbox.origin.join("public")));
    eventually("the new ACL", || !nobody_reads(&mount.path("public")));
}

#[test]
fn an_origin_without_acls_goes_by_its_modes() {
    let sandbox = Sandbox::new();
    write(&sandbox.origin.join("public"), 0o644);
    let origin = sandbox.slow_origin("");
    assert!(nobody_reads(&origin.mount("--allow-other").path("public")));
}

#[test]
fn trusted_attributes_are_listed_to_root_alone() {
    let sandbox = Sandbox::new();
    write(&sandbox.origin.join("film"), 0o644);
    for name in ["user.open", "trusted.hidden"] {
        setxattr(sandbox.origin.join("film"), name, b"1", XattrFlags::empty()).unwrap();
    }
    let mount = sandbox.mount("--allow-other");
    let names = |mut getfattr: Command| run(getfattr.args(["-m", "-"]).arg(mount.path("film")));
    assert!(names(Command::new("getfattr")).contains("trusted.hidden"));
    let others = names(as_nobody("getfattr"));
    assert!(others.contains("user.open") && !others.contains("trusted"));
}

#[test]
fn another_user_cannot_reach_the_daemon() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("--allow-other");
    refused(reelfs_as_nobody(&sandbox).arg("status").arg(mount.point()), &["belongs to user 0"]);
    refused(as_nobody("ls").arg("/run/reelfs"), &["Permission denied"]);
}

#[test]
fn a_swapped_symlink_or_fifo_is_never_opened() {
    let sandbox = Sandbox::new();
    let outside = sandbox.folder("outside");
    for name in ["film", "other"] {
        fs::write(outside.join(name), "secret").unwrap();
    }
    write(&sandbox.folder("origin/folder").join("film"), 0o644);
    write(&sandbox.origin.join("linked"), 0o644);
    write(&sandbox.origin.join("piped"), 0o644);
    let mount = sandbox.mount("--allow-other --ttl never");
    // These hold the kernel to the old inodes, as a fresh cache entry would.
    let hold = |name| {
        rustix::fs::open(mount.path(name), OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).unwrap()
    };
    let (folder, files) = (hold("folder"), ["folder/film", "linked", "piped"].map(hold));

    for name in ["folder", "linked", "piped"] {
        fs::rename(sandbox.origin.join(name), sandbox.path(name)).unwrap();
    }
    symlink(&outside, sandbox.origin.join("folder")).unwrap();
    symlink(outside.join("film"), sandbox.origin.join("linked")).unwrap();
    run(Command::new("mkfifo").arg(sandbox.origin.join("piped")));

    let reopened = files.iter().map(|fd| {
        File::open(format!("/proc/thread-self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(fd)))
    });
    let beneath = ["film", "other", "."]
        .map(|name| Ok(File::from(openat(&folder, name, OFlags::CLOEXEC, Mode::empty())?)));
    for opened in reopened.chain(beneath) {
        let read = opened.and_then(|mut file| file.read(&mut [0; 6]));
        assert_eq!(crate::support::errno(read), libc::ESTALE);
    }
    assert_eq!(mount.status().origin_bytes, 0);
}
