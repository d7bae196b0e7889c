//! The `unmount` command, and the clearing of dead mounts.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use reelfs::printable;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{PidfdFlags, pidfd_open};

use crate::control::{self, Connection, Outcome};
use crate::kernel::mount_table::Mounted;

/// Time for the daemon to sync its cache and end. A thread of it may be stuck on the origin.
const EXIT_WAIT: Timespec = Timespec { tv_sec: 15, tv_nsec: 0 };

pub fn run(given: &Path) -> Result<()> {
    let (mounted, within) = Mounted::holding(given)?;
    if Path::new("/").join(within) != mounted.root {
        bail!(
            "{} is inside a mount; give the mount point {}",
            printable(given),
            printable(&mounted.point)
        );
    }
    if control::is_dead(&mounted) {
        return clear_dead(&mounted);
    }
    // Afterwards its socket may be gone, or be that of the next mount with this device number.
    let daemon = Connection::to(&mounted);
    let pid = daemon.as_ref().and_then(Connection::process);
    let process = pid.and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
    unmount(&mounted.point, MntFlags::empty())?;
    let Some(daemon) = daemon.filter(|_| mounted.is_listed().is_ok_and(|is_listed| !is_listed))
    else {
        return Ok(());
    };
    let has_ended =
        |process| poll(&mut [PollFd::new(process, PollFlags::IN)], Some(&EXIT_WAIT)) != Ok(0);
    let state = match daemon.hand_over(None) {
        Some(Outcome::LivesOn) => {
            "lives on for a container or an open file that still uses it, and ends with the last \
             of them; it has given up its cache and its ports, so you can mount again"
        }
        Some(Outcome::Kept) => {
            "is still mounted in the namespace where it runs, and keeps its cache"
        }
        _ if process.as_ref().is_none_or(has_ended) => return Ok(()),
        Some(Outcome::Ending) => {
            "has closed its cache, and is slow to end; see whether the origin hangs"
        }
        None => {
            "has not ended, and may still have its cache; stop the containers that use it, or kill it"
        }
    };
    let pid = pid.map(|pid| format!(" (process {})", pid.as_raw_nonzero())).unwrap_or_default();
    crate::say(format_args!(
        "{} is unmounted, but its daemon{pid} {state}",
        printable(&mounted.point)
    ));
    Ok(())
}

/// Detaches a mount whose daemon is gone, whoever still has files open on it.
pub fn clear_dead(mounted: &Mounted) -> Result<()> {
    // Either of these fails the readers that still wait: the first is for an ordinary user.
    let _ = mounted.abort();
    unmount(&mounted.point, MntFlags::MNT_DETACH | MntFlags::MNT_FORCE)
}

fn unmount(point: &Path, flags: MntFlags) -> Result<()> {
    let name = printable(point);
    let cause = match umount2(point, flags | MntFlags::UMOUNT_NOFOLLOW) {
        Ok(()) => return Ok(()),
        Err(Errno::EPERM) => {
            let lazy = flags.contains(MntFlags::MNT_DETACH);
            let helper = Command::new("fusermount3")
                .args([if lazy { "-uz" } else { "-u" }, "--"])
                .arg(point)
                .env("LC_ALL", "C")
                .output()
                .context("cannot run fusermount3; install the fuse3 package")?;
            if helper.status.success() {
                return Ok(());
            }
            printable(String::from_utf8_lossy(&helper.stderr).trim())
        }
        Err(errno) => errno.desc().to_owned(),
    };
    if cause.ends_with(Errno::EBUSY.desc()) {
        bail!(
            "{name} is busy; stop the programs that use it (`fuser -vm` lists them) and try again"
        );
    }
    bail!("cannot unmount {name}: {cause}; run this as the user who mounted it, or as root")
}
