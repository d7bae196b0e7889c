//! Makes a call on the origin as the user who asked for it, so that the origin decides what is
//! allowed and whose a new file is.

use std::cell::Cell;
use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use nix::sched::{CloneFlags, unshare};
use rustix::fs::{Gid, Mode, Uid};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid, getgroups, umask};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use super::Credentials;
use crate::error::{Error, Result, origin_error};
use crate::text::printable;

/// Who asks for a change, or opens a file.
#[derive(Clone, Debug)]
pub struct Caller {
    uid: u32,
    gid: u32,
    pid: u32,
    groups: Option<Vec<u32>>,
    is_checked: bool,
    interest: Option<Interest>,
}

/// A file that a call needs rights on.
pub(crate) trait Protected {
    /// The groups that its ACL names, and its own.
    fn groups_with_rights(&self) -> Vec<u32>;
}

/// Tells whether a caller still waits for its change.
#[derive(Clone)]
struct Interest(Arc<dyn Fn() -> bool + Send + Sync + RefUnwindSafe>);

impl fmt::Debug for Interest {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("Interest")
    }
}

impl From<&Credentials> for Caller {
    fn from(who: &Credentials) -> Self {
        Self { groups: Some(who.groups.clone()), ..Self::new(who.uid, who.gid, 0) }
    }
}

impl Caller {
    /// Its further groups are those of the process `pid`, and none if that is zero.
    pub fn new(uid: u32, gid: u32, pid: u32) -> Self {
        Self { uid, gid, pid, groups: None, is_checked: false, interest: None }
    }

    /// Says that the kernel has checked its rights, as under `default_permissions`. If its process
    /// cannot be seen, as from another pid namespace, it is then taken to be in the groups that the
    /// change needs.
    pub fn checked(self) -> Self {
        Self { is_checked: true, ..self }
    }

    /// Its change is not begun once `waits` is false. One that a killed process has left behind could
    /// otherwise land on top of the next.
    pub fn only_while(
        self,
        waits: impl Fn() -> bool + Send + Sync + RefUnwindSafe + 'static,
    ) -> Self {
        Self { interest: Some(Interest(Arc::new(waits))), ..self }
    }

    /// Its process, in place of its thread. A player may open a file on a thread that then ends.
    pub(crate) fn process(self) -> Self {
        Self {
            pid: self.status_numbers("Tgid:").and_then(|it| it.first().copied()).unwrap_or(0),
            ..self
        }
    }

    /// The names of its user and of its program. The latter is empty once that has ended.
    pub(crate) fn names(&self) -> (String, String) {
        let user = nix::unistd::User::from_uid(self.uid.into()).ok().flatten();
        let program = std::fs::read(format!("/proc/{}/comm", self.pid)).unwrap_or_default();
        let program = printable(OsStr::from_bytes(program.trim_ascii_end()));
        (user.map_or_else(|| self.uid.to_string(), |user| printable(user.name)), program)
    }

    /// `None` if its process cannot be seen.
    fn status_numbers(&self, label: &str) -> Option<Vec<u32>> {
        let status = std::fs::read(format!("/proc/{}/status", self.pid)).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let numbers = |label: &str| -> Vec<u32> {
            let line = status.lines().find_map(|line| line.strip_prefix(label));
            line.unwrap_or("").split_whitespace().filter_map(|it| it.parse().ok()).collect()
        };
        // The id may have passed to another user's process.
        (numbers("Uid:").get(3) == Some(&self.uid)).then(|| numbers(label))
    }

    /// For calls that come after its request, when the process may have gone.
    pub(crate) fn lasting(&self) -> Self {
        Self { groups: Some(self.groups().unwrap_or_default()), interest: None, ..*self }
    }

    fn groups(&self) -> Option<Vec<u32>> {
        self.groups.clone().or_else(|| self.status_numbers("Groups:"))
    }

    pub(super) fn may_lack_groups(&self) -> bool {
        self.is_checked && self.uid != 0 && self.groups().is_none()
    }

    pub(crate) fn credentials(&self) -> Credentials {
        Credentials { uid: self.uid, gid: self.gid, groups: self.groups().unwrap_or_default() }
    }

    /// Makes a call that needs rights on these files.
    pub(crate) fn act<T>(
        &self,
        on: &[&dyn Protected],
        call: impl Fn() -> rustix::io::Result<T>,
    ) -> Result<T> {
        self.act_with(on, None, call)
    }

    /// The same, for a call that may need it to be in `group`.
    pub(super) fn act_with<T>(
        &self,
        on: &[&dyn Protected],
        group: Option<u32>,
        call: impl Fn() -> rustix::io::Result<T>,
    ) -> Result<T> {
        if self.interest.as_ref().is_some_and(|Interest(waits)| !waits()) {
            return Err(Error::Origin(libc::EINTR));
        }
        let result = self.assume(|| self.groups().unwrap_or_default(), &call)?;
        let is_refused = matches!(result, Err(Errno::ACCESS | Errno::PERM));
        if !is_refused || !self.may_lack_groups() {
            return result.map_err(origin_error);
        }
        let groups = on.iter().flat_map(|file| file.groups_with_rights());
        let groups = Vec::from_iter(groups.chain(group));
        self.assume(|| groups, &call)?.map_err(origin_error)
    }

    /// Only root can act for another user.
    fn assume<T>(
        &self,
        groups: impl FnOnce() -> Vec<u32>,
        call: impl FnOnce() -> rustix::io::Result<T>,
    ) -> Result<rustix::io::Result<T>> {
        let own = (geteuid(), getegid());
        if self.uid == own.0.as_raw() && (self.gid == own.1.as_raw() || !own.0.is_root()) {
            return Ok(call());
        } else if !own.0.is_root() || [self.uid, self.gid].contains(&u32::MAX) {
            return Err(Error::Origin(libc::EACCES));
        }
        let own_groups = getgroups().map_err(origin_error)?;
        // These change the calling thread alone. Leaving uid 0 also drops its capabilities.
        let result = set_thread_groups(&Vec::from_iter(groups().into_iter().map(Gid::from_raw)))
            .and_then(|()| set_thread_res_gid(None, Gid::from_raw(self.gid), None))
            .and_then(|()| set_thread_res_uid(None, Uid::from_raw(self.uid), None))
            .and_then(|()| call());
        let restored =
            set_thread_res_uid(None, own.0, None).and(set_thread_res_gid(None, own.1, None));
        restored.expect("the saved ids are root's");
        let _ = set_thread_groups(&own_groups);
        Ok(result)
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
