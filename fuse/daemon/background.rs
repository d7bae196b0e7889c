//! Moves `mount` into the background, and holds the command back until the mount serves.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::process;

use anyhow::{Context, Result, bail};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

/// The daemon's line to the command that started it. Until [`Daemon::ready`] the two share
/// a terminal, so the daemon reports its own refusals.
pub struct Daemon(PipeWriter);

impl Daemon {
    /// Returns in the daemon. The command exits here, with the outcome of the mount.
    pub fn fork() -> Result<Self> {
        let threads =
            std::fs::read_dir("/proc/self/task").context("cannot read /proc; mount it")?;
        assert_eq!(threads.count(), 1, "a fork must come before the first thread");
        let (mut outcome, report) = io::pipe()?;
        // SAFETY: the process has one thread, so the child inherits no lock that is held.
        match unsafe { unistd::fork() }.context("cannot start the daemon")? {
            ForkResult::Child => {
                unistd::setsid()?;
                Ok(Self(report))
            }
            ForkResult::Parent { child } => {
                drop(report);
                if outcome.read_exact(&mut [0]).is_ok() {
                    process::exit(0);
                }
                match waitpid(child, None)? {
                    WaitStatus::Exited(_, code @ 1..) => process::exit(code),
                    ended => bail!(
                        "the daemon ended early ({ended:?}); run with --foreground to see why"
                    ),
                }
            }
        }
    }

    /// Lets go of the terminal and lets the command return.
    pub fn ready(mut self) -> Result<()> {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        unistd::dup2_stdin(&null)?;
        unistd::dup2_stdout(&null)?;
        unistd::dup2_stderr(&null)?;
        // If the command was interrupted meanwhile, the mount serves all the same.
        let _ = self.0.write_all(&[0]);
        Ok(())
    }
}
