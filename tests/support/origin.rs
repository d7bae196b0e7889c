//! Drives `reelfs-test-origin`.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{ChildStdout, Command, Stdio};

use parking_lot::Mutex;

use super::{Daemon, Mount};

pub struct TestOrigin {
    daemon: Daemon,
    replies: Mutex<BufReader<ChildStdout>>,
}

impl TestOrigin {
    pub fn start(backing: &Path, point: &Path, conditions: &str) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_reelfs-test-origin"));
        command.args([backing, point]).args(conditions.split_whitespace());
        let mut daemon = Daemon::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()), point);
        let mut replies = BufReader::new(daemon.child.stdout.take().unwrap());
        replies.read_line(&mut String::new()).unwrap();
        Self { daemon, replies: Mutex::new(replies) }
    }

    pub fn point(&self) -> &Path {
        &self.daemon.point
    }

    /// Takes it out of sight, as `umount -l` does. Its calls go on, or hang on.
    pub fn detach(&mut self) {
        let point = std::mem::take(&mut self.daemon.point);
        nix::mount::umount2(&point, nix::mount::MntFlags::MNT_DETACH).unwrap();
    }

    /// Mounts reelfs over it, with RAM alone.
    pub fn mount(&self, flags: &str) -> Mount {
        Mount::beside(self.point(), false, flags)
    }

    /// The same, with an SSD cache.
    pub fn cached(&self, flags: &str) -> Mount {
        Mount::beside(self.point(), true, flags)
    }

    /// Replaces all conditions, and returns the counts. An empty text changes nothing.
    pub fn set(&self, conditions: &str) -> HashMap<String, u64> {
        let mut replies = self.replies.lock();
        writeln!(self.daemon.child.stdin.as_ref().unwrap(), "{conditions}").unwrap();
        let mut reply = String::new();
        replies.read_line(&mut reply).unwrap();
        serde_json::from_str(&reply).expect(&reply)
    }

    /// The calls of all kinds so far.
    pub fn calls(&self) -> u64 {
        let counts = self.set("").into_iter();
        counts
            .filter(|(name, _)| !name.contains('_') && name != "held")
            .map(|(_, count)| count)
            .sum()
    }

    pub fn count(&self, name: &str) -> u64 {
        self.set("").get(name).copied().unwrap_or(0)
    }
}
