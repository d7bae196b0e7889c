//! A command's end of the control socket.

use std::fs;
use std::io::BufReader;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::Uid;
use reelfs::{Coverage, Progress, Status, printable};
use rustix::io::Errno;
use rustix::process::Pid;

use super::{
    Answer, Outcome, PATIENCE, Request, Wanted, folders, is_private, is_trusted, send, socket_in,
};
use crate::kernel::mount_table::{self, Mounted};

const MISMATCH: &str = "the daemon is of another release; mount again with this one";
/// A daemon says at once whether it will hand over. One that is stopped must not hold up a mount.
const CONSENT_WAIT: Duration = Duration::from_secs(3);
/// It then syncs its disks, and itself gives up on one after 30 s.
const HANDOVER_WAIT: Duration = Duration::from_secs(60);

fn connect(mounted: &Mounted) -> Result<UnixStream> {
    let (point, owner) = (printable(&mounted.point), mounted.owner);
    if ![Uid::from_raw(0), owner].contains(&Uid::effective()) {
        bail!("the mount on {point} belongs to user {owner}; run this as that user or as root");
    }
    let mut sockets = folders(owner).into_iter().map(|folder| socket_in(&folder, &mounted.device));
    sockets.find_map(|path| UnixStream::connect(path).ok().filter(|peer| is_trusted(peer, owner))).ok_or_else(|| {
        anyhow!(
            "no daemon answers for {point}; if it crashed, run `reelfs mount` or `reelfs unmount` \
             to clear the mount, and if it runs in a container, run this command there"
        )
    })
}

/// A line to a daemon, which outlasts its mount point.
pub struct Connection(UnixStream);

impl Connection {
    pub fn to(mounted: &Mounted) -> Option<Self> {
        connect(mounted).ok().map(Self)
    }

    /// `None` if it is in a namespace that this one cannot see into.
    pub fn process(&self) -> Option<Pid> {
        Pid::from_raw(getsockopt(&self.0, PeerCredentials).ok()?.pid())
    }

    /// `None` if it ended meanwhile, is silent, or is of a release that cannot hand over.
    pub fn hand_over(&self, wanted: Option<Wanted>) -> Option<Outcome> {
        self.0.set_read_timeout(Some(CONSENT_WAIT)).ok()?;
        send(&self.0, &Request::HandOver { wanted }).ok()?;
        for answer in serde_json::Deserializer::from_reader(BufReader::new(&self.0)).into_iter() {
            match answer.ok()? {
                Answer::HandingOver => self.0.set_read_timeout(Some(HANDOVER_WAIT)).ok()?,
                Answer::Handover(outcome) => return Some(outcome),
                _ => break,
            }
        }
        None
    }
}

/// Has those of this user's daemons hand over that are no longer mounted and have what is `wanted`.
/// Whatever they keep is refused later, when the mount tries to take it.
pub fn take_over(wanted: &Wanted) -> Result<()> {
    let (owner, devices) = (Uid::effective(), mount_table::devices()?);
    // Another user may have made a folder first, and put anything in it.
    for folder in folders(owner).into_iter().filter(|folder| is_private(folder, owner)) {
        let sockets = fs::read_dir(&folder).into_iter().flatten().flatten().map(|it| it.path());
        let is_mounted = |socket: &Path| devices.iter().any(|it| socket_in(&folder, it) == socket);
        for socket in sockets.filter(|it| !is_mounted(it)) {
            let daemon = UnixStream::connect(socket).ok().filter(|peer| is_trusted(peer, owner));
            daemon.and_then(|daemon| Connection(daemon).hand_over(Some(wanted.clone())));
        }
    }
    Ok(())
}

/// Whether its daemon is gone. The socket is tried first, as it cannot hang.
pub fn is_dead(mounted: &Mounted) -> bool {
    match Connection::to(mounted).and_then(|daemon| daemon.process()) {
        // A killed daemon keeps its descriptors while one thread is stuck in the kernel.
        Some(pid) => fs::read_to_string(format!("/proc/{}/status", pid.as_raw_nonzero()))
            .is_ok_and(|status| status.contains("\nState:\tZ")),
        None => {
            matches!(rustix::fs::statfs(&mounted.point), Err(Errno::NOTCONN | Errno::CONNABORTED))
        }
    }
}

/// Sends a request, and passes on reports of progress until the last answer comes.
fn ask(
    daemon: &UnixStream,
    request: &Request,
    mut report: impl FnMut(&Progress),
) -> Result<Answer> {
    const SILENT: &str = "the daemon did not answer; see whether it still runs, and try again";
    send(daemon, request).context(SILENT)?;
    for answer in serde_json::Deserializer::from_reader(BufReader::new(daemon)).into_iter() {
        match answer.context(SILENT)? {
            Answer::Progress(progress) => report(&progress),
            Answer::Error(message) => bail!(message),
            last => return Ok(last),
        }
    }
    bail!(SILENT)
}

pub fn status(mounted: &Mounted) -> Result<Status> {
    let daemon = connect(mounted)?;
    daemon.set_read_timeout(Some(PATIENCE))?;
    match ask(&daemon, &Request::Status, |_| {})? {
        Answer::Status(status) => Ok(*status),
        _ => bail!(MISMATCH),
    }
}

pub fn coverage(mounted: &Mounted, path: &Path) -> Result<Coverage> {
    let (daemon, path) = (connect(mounted)?, path.as_os_str().as_encoded_bytes().into());
    daemon.set_read_timeout(Some(PATIENCE))?;
    match ask(&daemon, &Request::Coverage { path }, |_| {})? {
        Answer::Coverage(coverage) => Ok(coverage),
        _ => bail!(MISMATCH),
    }
}

/// Runs a long command to its end.
pub fn follow(
    mounted: &Mounted,
    request: &Request,
    report: impl FnMut(&Progress),
) -> Result<Progress> {
    match ask(&connect(mounted)?, request, report)? {
        Answer::Done(progress) => Ok(progress),
        _ => bail!(MISMATCH),
    }
}
