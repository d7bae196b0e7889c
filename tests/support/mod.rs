//! Real mounts for the tests and the benchmarks. Every daemon started here has a time limit,
//! and is killed and unmounted when its value is dropped.

mod content;
mod daemon;
mod disk;
mod etcd;
pub mod model;
mod mount;
mod origin;
mod store;

use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::PathBuf;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

pub use content::{Film, drop_kernel_pages, names, open_direct, open_direct_or_fail};
pub use daemon::{Daemon, Unmounts, is_mounted};
pub use disk::{Disk, allocated};
pub use etcd::{Etcd, free_port};
pub use mount::{Mount, REELFS, reelfs};
pub use origin::TestOrigin;
pub use store::{RECIPE, Store};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

/// Gives this thread, and all that it starts, descriptors and mounts of its own. Else a child that
/// one test forks, or a namespace that it makes, would keep another's mount busy.
fn isolate() {
    const SOCKETS: &str = "/run/reelfs";
    unshare(CloneFlags::CLONE_FILES).unwrap();
    make_mounts_private();
    // They are named by device numbers, which pass from one test's mount to another's.
    DirBuilder::new().recursive(true).mode(0o700).create(SOCKETS).unwrap();
    mount(Some("tmpfs"), SOCKETS, Some("tmpfs"), MsFlags::empty(), Some("mode=700")).unwrap();
}

/// Moves this thread to a mount namespace whose mounts all go when it ends.
pub fn make_mounts_private() {
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    let private = MsFlags::MS_REC | MsFlags::MS_PRIVATE;
    mount(None::<&str>, "/", None::<&str>, private, None::<&str>).unwrap();
}

/// A temporary folder that holds an empty `origin`. Make it before opening anything.
pub struct Sandbox {
    pub origin: PathBuf,
    root: tempfile::TempDir,
}

impl Sandbox {
    pub fn new() -> Self {
        assert!(nix::unistd::Uid::effective().is_root(), "these need root: run them through make");
        isolate();
        let root = tempfile::Builder::new().prefix("reelfs-test-").tempdir().unwrap();
        fs::set_permissions(&root, Permissions::from_mode(0o755)).unwrap();
        let origin = root.path().canonicalize().unwrap().join("origin");
        fs::create_dir(&origin).unwrap();
        Self { origin, root }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().canonicalize().unwrap().join(name)
    }

    pub fn folder(&self, name: &str) -> PathBuf {
        fs::create_dir_all(self.path(name)).unwrap();
        self.path(name)
    }

    pub fn film(&self, name: &str, size: u64) -> Film {
        Film::write(&self.origin, name, size)
    }

    /// Mounts `origin` on `mnt`, with RAM alone.
    pub fn mount(&self, flags: &str) -> Mount {
        Mount::beside(&self.origin, false, flags)
    }

    /// The same, with an SSD cache in `cache`.
    pub fn cached(&self, flags: &str) -> Mount {
        Mount::beside(&self.origin, true, flags)
    }

    /// Shows `origin` through the test origin, on `slow`.
    pub fn slow_origin(&self, conditions: &str) -> TestOrigin {
        TestOrigin::start(&self.origin, &self.folder("slow"), conditions)
    }
}

/// Waits for something that must happen. The limit only keeps a failure from hanging.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(30), "never happened: {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// A program that `tools/setup.sh` keeps in the checkout, with a time limit.
pub fn peer(name: &str) -> Command {
    let mut command = Command::new("timeout");
    command.arg("80").arg(format!("{}/target/peers/bin/{name}", env!("CARGO_MANIFEST_DIR")));
    command
}

/// The output of a command that must succeed.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Checks that a command fails, and that its message holds all of `words`.
#[track_caller]
pub fn refused(command: &mut Command, words: &[&str]) {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let message = String::from_utf8(output.stderr).expect("a message is text");
    assert!(
        matches!(output.status.code(), Some(1 | 2)),
        "{command:?}: {} {message}",
        output.status
    );
    assert!(words.iter().all(|word| message.contains(word)), "{command:?}: {message}");
}

#[track_caller]
pub fn errno<T>(result: std::io::Result<T>) -> i32 {
    result.err().and_then(|error| error.raw_os_error()).expect("an error")
}
