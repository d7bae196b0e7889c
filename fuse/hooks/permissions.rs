//! Who checks a caller's rights.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use fuser::{Errno, ReplyEmpty, Request};
use nix::unistd::Uid;
use reelfs::{Allowed, Caller, Engine, Inode, Question};

use super::interrupts::Pending;
use super::reply::errno;
use crate::kernel::mount_table;

/// `PROC_PID_INIT_INO`: the inode number of the first pid namespace, from which all processes show.
const FIRST_PID_NAMESPACE: u64 = 0xEFFF_FFFC;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Checker {
    /// Only the user who mounted can enter, and the origin checks that user.
    Origin,
    /// The kernel checks each caller against the origin's modes and ACLs.
    Kernel,
    /// The engine does, and asks the origin as the caller before it refuses. An NFS or SMB server may
    /// take the caller for another user, so its modes alone would refuse too much.
    Engine,
}

impl Checker {
    pub fn choose(origin: &Path, allow_other: bool) -> Self {
        // Asking as the caller takes root, and the caller's groups.
        let sees_callers = || {
            std::fs::metadata("/proc/self/ns/pid").is_ok_and(|it| it.ino() == FIRST_PID_NAMESPACE)
        };
        match allow_other {
            false => Self::Origin,
            true if Uid::effective().is_root()
                && sees_callers()
                && mount_table::has_share(origin) =>
            {
                Self::Engine
            }
            true => Self::Kernel,
        }
    }

    pub fn caller(self, request: &Request) -> Caller {
        let (uid, gid) = (request.uid().unwrap_or(u32::MAX), request.gid().unwrap_or(u32::MAX));
        let caller = Caller::new(uid, gid, request.pid());
        if self == Self::Kernel { caller.checked() } else { caller }
    }

    /// Tells `then` whether the caller has the rights in an `access(2)` mask, unless another checks that.
    pub fn check(
        self,
        engine: &Engine,
        (request, inode, mask): (&Request, Inode, i32),
        then: impl FnOnce(Result<Allowed, Errno>) + Send + 'static,
    ) {
        if self != Self::Engine || mask == 0 {
            return then(Ok(Allowed::Everyone));
        }
        engine.check_access(inode, (self.caller(request), mask as u32), |allowed| {
            then(allowed.map_err(errno))
        });
    }

    /// Answers an `access(2)` that has passed [`Self::check`].
    pub fn answer_access(
        self,
        engine: &Engine,
        (inode, mask): (Inode, i32),
        reply: Pending<ReplyEmpty>,
    ) {
        if self == Self::Engine {
            return reply.send(ReplyEmpty::ok);
        }
        engine.answer(inode, Question::Access(mask as u32), |allowed| match allowed {
            Ok(_) => reply.send(ReplyEmpty::ok),
            Err(error) => reply.error(errno(error)),
        });
    }
}
