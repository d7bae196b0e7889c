//! A child process that serves a FUSE mount.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use nix::mount::{MntFlags, umount2};
use rustix::process::{
    Pid, PidfdFlags, Signal, WaitId, WaitIdOptions, kill_process, pidfd_open, pidfd_send_signal,
    waitid,
};

use super::eventually;

/// Killing a daemon fails every call that hangs on its mount. The benchmarks, which are
/// optimised builds, need longer.
const TIME_LIMIT: Duration = Duration::from_secs(if cfg!(debug_assertions) { 90 } else { 1800 });

/// Unmounts, and fails every call that waits on the mount.
fn abort(point: &Path) {
    let _ = umount2(point, MntFlags::MNT_DETACH | MntFlags::MNT_FORCE);
}

pub struct Daemon {
    pub child: Child,
    pub point: PathBuf,
    _watchdog: Sender<()>,
}

impl Daemon {
    /// Returns once something is mounted on `point`.
    pub fn start(command: &mut Command, point: &Path) -> Self {
        Self::start_for(TIME_LIMIT, command, point)
    }

    /// The same, with another time limit.
    pub fn start_for(limit: Duration, command: &mut Command, point: &Path) -> Self {
        let child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let process = pidfd_open(Pid::from_child(&child), PidfdFlags::empty()).unwrap();
        let ((watchdog, dropped), watched) = (mpsc::channel(), point.to_owned());
        thread::spawn(move || {
            if dropped.recv_timeout(limit) == Err(RecvTimeoutError::Timeout) {
                let _ = pidfd_send_signal(process, Signal::KILL);
                abort(&watched);
            }
        });
        let mut daemon = Self { child, point: point.to_owned(), _watchdog: watchdog };
        eventually("the mount", || {
            assert_eq!(daemon.child.try_wait().unwrap(), None, "{command:?} ended");
            is_mounted(point)
        });
        daemon
    }

    /// A figure from a file in `/proc/PID`, in the unit given there.
    pub fn proc_figure(&self, file: &str, name: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/{file}", self.child.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        line.unwrap().split_whitespace().next().unwrap().parse().unwrap()
    }

    /// Whether it does so within a second.
    fn comes_to(&self, state: WaitIdOptions) -> bool {
        let (pid, state) = (Pid::from_child(&self.child), state | WaitIdOptions::NOHANG);
        let has_come = || waitid(WaitId::Pid(pid), state).unwrap().is_some();
        let mut tries = (0..1000).inspect(|_| thread::sleep(Duration::from_millis(1)));
        tries.any(|_| has_come())
    }

    /// kill -9, which leaves it unreaped. A thread that is stuck in the kernel gets the remedy
    /// that `reelfs unmount` has for it.
    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        eventually("its end", || {
            let has_ended = self.comes_to(WaitIdOptions::EXITED | WaitIdOptions::NOWAIT);
            if !has_ended {
                abort(&self.point);
            }
            has_ended
        });
    }

    /// Runs `look` while every thread of the daemon is stopped.
    pub fn paused<T>(&self, look: impl FnOnce() -> T) -> T {
        let pid = Pid::from_child(&self.child);
        // A thread that waits in the kernel for one of the mount's own reads cannot stop.
        eventually("a pause", || {
            kill_process(pid, Signal::CONT).unwrap();
            kill_process(pid, Signal::STOP).unwrap();
            self.comes_to(WaitIdOptions::STOPPED)
        });
        let seen = look();
        kill_process(pid, Signal::CONT).unwrap();
        seen
    }

    /// The CPU time of all its threads so far.
    pub fn cpu_time(&self) -> Duration {
        let clock =
            nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(self.child.id() as i32));
        clock.unwrap().now().unwrap().into()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        abort(&self.point);
        // A daemon ends by itself once it is unmounted, and then clears up after itself.
        for _ in 0..20 {
            if let Ok(None) = self.child.try_wait() {
                thread::sleep(Duration::from_millis(5));
            }
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Ends a daemon that is no child of ours, should the test fail.
pub struct Unmounts(pub PathBuf);

impl Drop for Unmounts {
    fn drop(&mut self) {
        abort(&self.0);
    }
}

/// In the calling thread's namespace. `point` must need no escaping but for spaces.
pub fn is_mounted(point: &Path) -> bool {
    let escaped = point
        .as_os_str()
        .as_bytes()
        .split(|&byte| byte == b' ')
        .collect::<Vec<_>>()
        .join(&b"\\040"[..]);
    let table = fs::read("/proc/thread-self/mountinfo").unwrap();
    table
        .split(|&byte| byte == b'\n')
        .any(|line| line.split(|&byte| byte == b' ').nth(4) == Some(&escaped))
}
