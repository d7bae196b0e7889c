//! A reelfs mount.

use std::path::{Path, PathBuf};
use std::process::Command;

use reelfs::{FileStatus, Status};

use super::{Daemon, eventually, run};

pub const REELFS: &str = env!("CARGO_BIN_EXE_reelfs");

pub struct Mount {
    pub daemon: Daemon,
}

impl Mount {
    pub fn start(origin: &Path, point: &Path, flags: &str) -> Self {
        let mut command = Command::new(REELFS);
        command
            .args(["mount", "--foreground"])
            .args([origin, point])
            .args(flags.split_whitespace());
        let daemon = Daemon::start(command.stderr(std::process::Stdio::null()), point);
        let answers =
            || Command::new(REELFS).arg("status").arg(point).output().unwrap().status.success();
        eventually("the control socket", answers);
        Self { daemon }
    }

    pub fn point(&self) -> &Path {
        &self.daemon.point
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.point().join(name)
    }

    pub fn status(&self) -> Status {
        serde_json::from_str(&run(Command::new(REELFS)
            .args(["status", "--json"])
            .arg(self.point())))
        .unwrap()
    }

    /// The status once no fetch is under way and no page is held.
    pub fn settled(&self) -> Status {
        eventually("rest", || self.status().ram.busy_pages == 0);
        self.status()
    }

    pub fn open_file(&self, name: &str) -> FileStatus {
        self.status().files.into_iter().find(|file| file.path == name).expect("an open file")
    }
}
