//! The reelfs mount under test.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use reelfs::Status;

use crate::selection;
use crate::stage::{output_of, until};
use crate::support::Daemon;
use crate::trial::TRIAL_LIMIT;

/// The short read-ahead leaves most of a small film to be fetched after a scenario's change.
const FLAGS: &str = "--foreground --allow-other --ram 32MiB --read-ahead 256KiB \
    --cache-size 128MiB --segment-size 1MiB --write-budget unlimited --no-next-episode";

pub struct Cache {
    pub point: PathBuf,
    origin: PathBuf,
    folder: PathBuf,
    ttl: &'static str,
    daemon: Mutex<Option<Daemon>>,
}

impl Cache {
    pub fn start(origin: &Path, folder: &Path, ttl: &'static str) -> Self {
        let point = folder.join("mount");
        fs::create_dir(&point).unwrap();
        let cache =
            Self { point, origin: origin.into(), folder: folder.into(), ttl, daemon: None.into() };
        cache.mount().unwrap();
        cache
    }

    pub fn mount(&self) -> Result<()> {
        let log = File::options().create(true).append(true).open(self.folder.join("reelfs.log"))?;
        let mut command = Command::new(selection::reelfs());
        command.arg("mount").args([&self.origin, &self.point]).args(FLAGS.split_whitespace());
        command.args(["--ttl", self.ttl, "--cache-dir"]).arg(self.folder.join("cache")).stderr(log);
        *self.daemon.lock() = Some(Daemon::start_for(TRIAL_LIMIT, &mut command, &self.point));
        until(|| self.status().map(drop))
    }

    pub fn unmount(&self) -> Result<()> {
        // The kernel closes files in the background, and until then the mount is busy.
        until(|| self.command("unmount", &self.point))?;
        let status = self.daemon.lock().take().expect("a mount").child.wait()?;
        ensure!(status.success(), "the daemon ended with {status}");
        Ok(())
    }

    pub fn has_died(&self) -> bool {
        self.daemon.lock().as_mut().is_some_and(|it| it.child.try_wait().unwrap().is_some())
    }

    pub fn command(&self, name: &str, path: &Path) -> Result<()> {
        let output = output_of(Command::new(selection::reelfs()).arg(name).arg(path));
        output.map(drop).with_context(|| format!("reelfs {name}"))
    }

    pub fn status(&self) -> Result<Status> {
        let mut command = Command::new(selection::reelfs());
        let json = output_of(command.args(["status", "--json"]).arg(&self.point));
        Ok(serde_json::from_str(&json.context("reelfs status")?)?)
    }
}
