//! The other filesystems, each tuned for the job.

use std::path::Path;
use std::process::{Command, Stdio};

use crate::support::{Daemon, Sandbox};

/// Without the fingerprint and checksum flags rclone hashes a local origin on every open.
pub const RCLONE: &str = "--vfs-cache-mode full --vfs-fast-fingerprint --no-checksum --read-only";
/// Its read-ahead buffer only slows it down once the file is cached.
pub const RCLONE_WARM: &str = "--buffer-size 0";
/// rclone's way to fill a long link.
pub const RCLONE_PARALLEL: &str = "--vfs-read-chunk-streams 16 --vfs-read-chunk-size 1M";
/// For many viewers at once: 64 buffers take 256 MiB, little is fetched for one who quits, and the
/// cache's size is kept to within seconds.
pub const RCLONE_CROWDED: &str = "--buffer-size 4M --vfs-read-chunk-size 4M --vfs-cache-poll-interval 2s --vfs-cache-max-age 1000h";

pub fn rclone(sandbox: &Sandbox, name: &str, origin: &Path, flags: &str) -> Daemon {
    let point = sandbox.folder(name);
    let mut command = Command::new("rclone");
    command
        .arg("mount")
        .args([origin, &point])
        .args(RCLONE.split(' ').chain(flags.split_whitespace()));
    command.arg("--cache-dir").arg(sandbox.folder(&format!("{name}-cache")));
    Daemon::start(command.stderr(Stdio::null()), &point)
}

pub fn mergerfs(sandbox: &Sandbox, origin: &Path) -> Daemon {
    let point = sandbox.folder("mergerfs");
    let mut command = Command::new("mergerfs");
    Daemon::start(
        command.args(["-f", "-o", "cache.files=auto-full"]).args([origin, &point]),
        &point,
    )
}

pub fn floor(sandbox: &Sandbox, file: &Path, direct: bool) -> Daemon {
    let point = sandbox.folder(if direct { "floor-direct" } else { "floor" });
    let mut command = Command::new(env!("CARGO_BIN_EXE_reelfs-floor"));
    Daemon::start(command.args([file, &point]).args(direct.then_some("--direct")), &point)
}
