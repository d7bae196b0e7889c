//! A command's end of the control socket.

use std::fs;
use std::io::BufReader;
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::Uid;
use reelfs::{Coverage, Progress, Status, printable};
use rustix::io::Errno;
use rustix::process::Pid;

use super::{Answer, PATIENCE, Request, folders, is_trusted, send, socket_in};
use crate::mount_table::Mounted;

const MISMATCH: &str = "the daemon is of another release; mount again with this one";

fn connect(mounted: &Mounted) -> Result<UnixStream> {
    let (point, owner) = (printable(&mounted.point), mounted.owner);
    if ![Uid::from_raw(0), owner].contains(&Uid::effective()) {
        bail!("the mount on {point} belongs to user {owner}; run this as that user or as root");
    }
    let mut sockets = folders(owner).into_iter().map(|folder| socket_in(&folder, mounted));
    sockets.find_map(|path| UnixStream::connect(path).ok().filter(|peer| is_trusted(peer, owner))).ok_or_else(|| {
        anyhow!(
            "no daemon answers for {point}; if it crashed, run `reelfs mount` or `reelfs unmount` \
             to clear the mount, and if it runs in a container, run this command there"
        )
    })
}

/// The process that listens for this mount.
pub fn daemon(mounted: &Mounted) -> Option<Pid> {
    Pid::from_raw(getsockopt(&connect(mounted).ok()?, PeerCredentials).ok()?.pid())
}

/// Whether its daemon is gone. The socket is tried first, as it cannot hang.
pub fn is_dead(mounted: &Mounted) -> bool {
    match daemon(mounted) {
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
