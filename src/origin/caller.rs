//! Makes a call on the origin as the user who asked for it, so that the origin decides what is
//! allowed and whose a new file is.

use std::cell::Cell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use nix::sched::{CloneFlags, unshare};
use rustix::fs::{Gid, Mode, Uid};
use rustix::process::{getegid, geteuid, getgroups, umask};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use crate::error::{Error, Result, origin_error};
use crate::text::printable;

/// Who asks for a change, or opens a file.
#[derive(Clone, Debug)]
pub struct Caller {
    uid: u32,
    gid: u32,
    pid: u32,
    groups: Option<Vec<Gid>>,
}

impl Caller {
    /// Its further groups are those of the process `pid`, and none if that is zero.
    pub fn new(uid: u32, gid: u32, pid: u32) -> Self {
        Self { uid, gid, pid, groups: None }
    }

    /// Its process, in place of its thread. A player may open a file on a thread that then ends.
    pub(crate) fn process(self) -> Self {
        Self { pid: self.status_numbers("Tgid:").first().copied().unwrap_or(0), ..self }
    }

    /// The names of its user and of its program. The latter is empty once that has ended.
    pub(crate) fn names(&self) -> (String, String) {
        let user = nix::unistd::User::from_uid(self.uid.into()).ok().flatten();
        let program = std::fs::read(format!("/proc/{}/comm", self.pid)).unwrap_or_default();
        let program = printable(OsStr::from_bytes(program.trim_ascii_end()));
        (user.map_or_else(|| self.uid.to_string(), |user| printable(user.name)), program)
    }

    fn status_numbers(&self, label: &str) -> Vec<u32> {
        let status = std::fs::read(format!("/proc/{}/status", self.pid)).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let numbers = |label: &str| -> Vec<u32> {
            let line = status.lines().find_map(|line| line.strip_prefix(label));
            line.unwrap_or("").split_whitespace().filter_map(|it| it.parse().ok()).collect()
        };
        // The id may have passed to another user's process.
        if numbers("Uid:").get(3) == Some(&self.uid) { numbers(label) } else { Vec::new() }
    }

    /// Reads the groups now, for calls that come when the process may have gone.
    pub(crate) fn remember_groups(&mut self) {
        self.groups = Some(self.groups());
    }

    fn groups(&self) -> Vec<Gid> {
        let read = || self.status_numbers("Groups:").into_iter().map(Gid::from_raw).collect();
        self.groups.clone().unwrap_or_else(read)
    }

    /// Only root can act for another user.
    pub(crate) fn act<T>(&self, call: impl FnOnce() -> rustix::io::Result<T>) -> Result<T> {
        let own = (geteuid(), getegid());
        if self.uid == own.0.as_raw() && (self.gid == own.1.as_raw() || !own.0.is_root()) {
            return call().map_err(origin_error);
        } else if !own.0.is_root() || [self.uid, self.gid].contains(&u32::MAX) {
            return Err(Error::Origin(libc::EACCES));
        }
        let own_groups = getgroups().map_err(origin_error)?;
        // These change the calling thread alone. Leaving uid 0 also drops its capabilities.
        let result = set_thread_groups(&self.groups())
            .and_then(|()| set_thread_res_gid(None, Gid::from_raw(self.gid), None))
            .and_then(|()| set_thread_res_uid(None, Uid::from_raw(self.uid), None))
            .and_then(|()| call());
        let restored =
            set_thread_res_uid(None, own.0, None).and(set_thread_res_gid(None, own.1, None));
        restored.expect("the saved ids are root's");
        let _ = set_thread_groups(&own_groups);
        result.map_err(origin_error)
    }
}

/// Makes this thread's next new file obey `mask`, which the origin ignores under a default ACL.
/// Returns the mode to ask for.
pub(super) fn masked(mode: u32, mask: u32) -> Mode {
    thread_local!(static HAS_OWN_MASK: Cell<bool> = const { Cell::new(false) });
    if HAS_OWN_MASK.get() || unshare(CloneFlags::CLONE_FS).is_ok() {
        HAS_OWN_MASK.set(true);
        umask(Mode::from_raw_mode(mask));
        return Mode::from_raw_mode(mode);
    }
    Mode::from_raw_mode(mode & !mask)
}
