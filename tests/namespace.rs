//! Changes to the machine that only one thread, and what it starts, can see.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::{panic, thread};

use nix::mount::{MsFlags, mount};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::support::{REELFS, Sandbox, make_mounts_private, run};

/// A user and group that own nothing.
pub const NOBODY: u32 = 65534;

pub fn on_own_thread(test: impl FnOnce() + Send) {
    thread::scope(|scope| scope.spawn(test).join())
        .unwrap_or_else(|cause| panic::resume_unwind(cause));
}

/// Runs `test` in a mount namespace of its own, whose mounts all go when it ends.
pub fn with_private_mounts(test: impl FnOnce() + Send) {
    on_own_thread(|| {
        make_mounts_private();
        test();
    });
}

pub fn mount_tmpfs(point: &Path) {
    mount(Some("tmpfs"), point, Some("tmpfs"), MsFlags::empty(), Some("mode=755")).unwrap();
}

pub fn bind(from: &Path, to: &Path) {
    mount(Some(from), to, None::<&str>, MsFlags::MS_BIND, None::<&str>).unwrap();
}

/// Within [`with_private_mounts`]: gives `/dev/fuse` this mode, and `/etc/fuse.conf` no line.
pub fn set_up_fuse_for_users(sandbox: &Sandbox, mode: &str) {
    let folder = sandbox.folder("private");
    mount_tmpfs(&folder);
    run(Command::new("mknod").args(["-m", mode]).arg(folder.join("fuse")).args(["c", "10", "229"]));
    bind(&folder.join("fuse"), "/dev/fuse".as_ref());
    fs::write(folder.join("fuse.conf"), "").unwrap();
    bind(&folder.join("fuse.conf"), "/etc/fuse.conf".as_ref());
}

pub fn as_nobody(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new(program.as_ref());
    command
        .uid(NOBODY)
        .gid(NOBODY)
        .current_dir("/")
        .env("PATH", "/usr/bin:/bin")
        .env("LC_ALL", "C");
    command
}

/// The checkout may lie where other users cannot reach, so this runs a copy.
pub fn reelfs_as_nobody(sandbox: &Sandbox) -> Command {
    let copy = sandbox.path("reelfs");
    if !copy.exists() {
        run(Command::new("install").arg(REELFS).arg(&copy));
    }
    as_nobody(copy)
}

/// For this thread and the processes that it starts.
pub fn block_io_uring() {
    let calls = [(libc::SYS_io_uring_setup, vec![])].into();
    let refuse = SeccompAction::Errno(libc::EPERM as u32);
    let filter = SeccompFilter::new(
        calls,
        SeccompAction::Allow,
        refuse,
        std::env::consts::ARCH.try_into().unwrap(),
    );
    seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
}
