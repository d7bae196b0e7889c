//! The `unmount` command, and the clearing of dead mounts.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use reelfs::printable;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{PidfdFlags, pidfd_open};

use crate::control;
use crate::mount_table::Mounted;

/// Time for the daemon to sync its cache. It lives on while another namespace has the mount,
/// so the wait is bounded.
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
    let daemon =
        control::daemon(&mounted).and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
    unmount(&mounted.point, MntFlags::empty())?;
    if let Some(daemon) = daemon
        && !mounted.is_listed()?
    {
        let _ = poll(&mut [PollFd::new(&daemon, PollFlags::IN)], Some(&EXIT_WAIT));
    }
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
