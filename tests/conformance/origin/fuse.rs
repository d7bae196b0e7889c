//! Starts mergerfs, rclone and sshfs.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};

use super::Kind;
use crate::support::Daemon;
use crate::trial::TRIAL_LIMIT;

pub fn start(kind: Kind, disks: &[&Path], point: &Path, folder: &Path, logs_calls: bool) -> Daemon {
    let mut command = match kind {
        Kind::Mergerfs { inodecalc } => mergerfs(inodecalc, disks),
        Kind::Rclone { vfs_cache_mode } => rclone(vfs_cache_mode, disks[0], folder),
        Kind::Sshfs => sshfs(disks[0], folder),
        _ => unreachable!("{kind:?} has no daemon"),
    };
    if logs_calls {
        command.arg(if kind.is_rclone() { "-vv" } else { "-d" });
    }
    let log = File::options().create(true).append(true).open(folder.join("origin.log")).unwrap();
    command.arg(point).stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
    Daemon::start_for(TRIAL_LIMIT, &mut command, point)
}

fn mergerfs(inodecalc: Option<&str>, disks: &[&Path]) -> Command {
    let mut command = Command::new("mergerfs");
    // New files go to the first disk, where the scenarios look for them.
    command.args(["-f", "-o", "allow_other,minfreespace=1M,category.create=ff"]);
    if let Some(inodecalc) = inodecalc {
        command.args(["-o", &format!("use_ino,inodecalc={inodecalc}")]);
    }
    command.arg(std::env::join_paths(disks).unwrap());
    command
}

fn rclone(vfs_cache_mode: &str, disk: &Path, folder: &Path) -> Command {
    // Debian's, and not the newer one that the benchmarks put on the PATH.
    let mut command = Command::new("/usr/bin/rclone");
    command.args(["mount", "--allow-other", "--vfs-cache-mode", vfs_cache_mode]);
    command.args(["--dir-cache-time", "1s", "--vfs-write-back", "1s"]);
    command.arg("--config").arg(folder.join("rclone.conf"));
    command.arg("--cache-dir").arg(folder.join("rclone-cache")).arg(disk);
    command
}

fn sshfs(disk: &Path, folder: &Path) -> Command {
    // It stands in for ssh, so there is no network and no sshd.
    let script = folder.join("ssh");
    fs::write(&script, "exec /usr/lib/openssh/sftp-server\n").unwrap();
    let mut command = Command::new("sshfs");
    command.args(["-f", "-o", "allow_other,dcache_timeout=1", "-o"]);
    command.arg(format!("ssh_command=sh {}", script.display()));
    command.arg(format!("localhost:{}", disk.display()));
    command
}
