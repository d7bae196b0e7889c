//! A reelfs mount.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use reelfs::{FileStatus, SsdStatus, Status};

use super::{Daemon, eventually, run};

pub const REELFS: &str = env!("CARGO_BIN_EXE_reelfs");

pub fn reelfs(command: &str, path: &Path) -> Command {
    let mut reelfs = Command::new(REELFS);
    reelfs.arg(command).arg(path);
    reelfs
}

pub struct Mount {
    pub daemon: Daemon,
}

impl Mount {
    /// The user's cache directory is `user-cache`, beside the mount point.
    pub fn start(origin: &Path, point: &Path, flags: &str) -> Self {
        let mut command = Command::new(REELFS);
        command.stderr(Stdio::null());
        Self::start_with(command, origin, point, flags)
    }

    /// `command` runs reelfs with the arguments that are added to it.
    pub fn start_with(mut command: Command, origin: &Path, point: &Path, flags: &str) -> Self {
        command
            .args(["mount", "--foreground"])
            .args([origin, point])
            .args(flags.split_whitespace());
        let daemon =
            Daemon::start(command.env("XDG_CACHE_HOME", point.with_file_name("user-cache")), point);
        let answers =
            || Command::new(REELFS).arg("status").arg(point).output().unwrap().status.success();
        eventually("the control socket", answers);
        Self { daemon }
    }

    /// On `mnt` beside the origin, with its SSD cache in `cache` there or with none.
    pub fn beside(origin: &Path, has_ssd: bool, flags: &str) -> Self {
        let (point, cache) = (origin.with_file_name("mnt"), origin.with_file_name("cache"));
        std::fs::create_dir_all(&point).unwrap();
        let ssd =
            if has_ssd { format!("--cache-dir {}", cache.display()) } else { "--no-ssd".into() };
        Self::start(origin, &point, &format!("{ssd} {flags}"))
    }

    pub fn point(&self) -> &Path {
        &self.daemon.point
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.point().join(name)
    }

    pub fn status(&self) -> Status {
        let json = run(Command::new(REELFS).args(["status", "--json"]).arg(self.point()));
        serde_json::from_str(&json).unwrap()
    }

    /// The status once no fetch or fill is under way and no page is held.
    pub fn settled(&self) -> Status {
        eventually("rest", || {
            let status = self.status();
            status.ram.busy_pages == 0 && status.ssd.is_none_or(|ssd| ssd.filling_pages == 0)
        });
        self.status()
    }

    pub fn ssd(&self) -> SsdStatus {
        self.settled().ssd.expect("an SSD tier")
    }

    pub fn open_file(&self, name: &str) -> FileStatus {
        self.status().files.into_iter().find(|file| file.path == name).expect("an open file")
    }

    pub fn unmount(mut self) {
        let unmounts = || {
            Command::new(REELFS).arg("unmount").arg(self.point()).output().unwrap().status.success()
        };
        eventually("the unmount", unmounts);
        assert!(self.daemon.child.wait().unwrap().success());
    }

    /// kill -9. Returns the bytes that the kernel has counted as written by the daemon.
    pub fn crash(&mut self) -> u64 {
        assert_eq!(self.daemon.child.try_wait().unwrap(), None, "it had died by itself");
        self.daemon.kill();
        self.daemon.proc_figure("io", "write_bytes")
    }
}
