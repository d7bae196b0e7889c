//! The socket through which commands reach the daemon: a line of JSON in, and lines of JSON out.
//!
//! It lies in a folder that only the mount's owner can enter, and each end also checks
//! who the other is. Its name is the mount's device number, so any path to the mount finds it.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::Uid;
use reelfs::{Bytes, Coverage, Engine, Progress, Status, printable};
use rustix::process::Pid;
use serde::{Deserialize, Serialize};

use crate::mount_table::Mounted;
use crate::notices::Notices;

const LONGEST_REQUEST_BYTES: u64 = 16 << 20;
const PATIENCE: Duration = Duration::from_secs(10);
const REPORT_INTERVAL: Duration = Duration::from_millis(100);
const MISMATCH: &str = "the daemon is of another release; mount again with this one";

#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Status,
    /// Paths are bytes, relative to the library.
    Coverage {
        path: Vec<u8>,
    },
    Warm {
        paths: Vec<Vec<u8>>,
    },
    Evict {
        paths: Vec<Vec<u8>>,
    },
    Pin {
        paths: Vec<Vec<u8>>,
        head_bytes: Option<u64>,
    },
    Unpin {
        paths: Vec<Vec<u8>>,
    },
    Refresh {
        paths: Vec<Vec<u8>>,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Answer {
    Status(Box<Status>),
    Coverage(Coverage),
    /// More follows.
    Progress(Progress),
    Done(Progress),
    Error(String),
}

fn send(mut socket: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    socket.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

/// Where the owner's sockets may lie, best first. The runtime folder of an ordinary user
/// comes last, because it is removed at logout while the daemon lives on.
fn folders(owner: Uid) -> Vec<PathBuf> {
    let first = owner.is_root().then(|| "/run/reelfs".to_owned());
    let rest = [format!("/tmp/reelfs-{owner}"), format!("/run/user/{owner}/reelfs")];
    first.into_iter().chain(rest).map(PathBuf::from).collect()
}

fn socket_in(folder: &Path, mounted: &Mounted) -> PathBuf {
    folder.join(format!("{}.sock", mounted.device.replace(':', "-")))
}

fn is_trusted(peer: &UnixStream, owner: Uid) -> bool {
    getsockopt(peer, PeerCredentials).is_ok_and(|peer| [0, owner.as_raw()].contains(&peer.uid()))
}

/// What commands act on.
#[derive(Clone)]
pub struct Mount {
    pub engine: Engine,
    pub notices: Notices,
    pub http: Option<String>,
}

/// The daemon's end. The socket is removed when this is dropped.
pub struct Server {
    path: PathBuf,
    inode: u64,
}

impl Server {
    pub fn start(mounted: &Mounted, mount: Mount) -> Result<Self> {
        let (owner, folders) = (mounted.owner, folders(mounted.owner));
        let Some(folder) = folders.iter().find(|folder| make_private(folder, owner)) else {
            let first = printable(&folders[0]);
            bail!(
                "cannot make a private folder for the control socket; make {first} yours, with mode 0700"
            );
        };
        let path = socket_in(folder, mounted);
        let bind = || {
            // No live mount shares the device number, so a socket here is a dead one's.
            let _ = fs::remove_file(&path);
            let listener = UnixListener::bind(&path)?;
            fs::set_permissions(&path, Permissions::from_mode(0o600))?;
            thread::Builder::new()
                .name("control".into())
                .spawn(move || accept(&listener, owner, &mount))?;
            fs::metadata(&path)
        };
        let socket = bind().with_context(|| format!("cannot listen on {}", printable(&path)))?;
        Ok(Self { path, inode: socket.ino() })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // The next mount may have been given the device number already.
        if fs::metadata(&self.path).is_ok_and(|socket| socket.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn make_private(folder: &Path, owner: Uid) -> bool {
    let _ = DirBuilder::new().mode(0o700).create(folder);
    fs::symlink_metadata(folder).is_ok_and(|found| {
        found.is_dir() && found.uid() == owner.as_raw() && found.mode() & 0o777 == 0o700
    })
}

fn accept(listener: &UnixListener, owner: Uid, mount: &Mount) {
    for client in listener.incoming() {
        match client {
            Ok(client) if is_trusted(&client, owner) => {
                let mount = mount.clone();
                let _ = thread::Builder::new()
                    .name("command".into())
                    .spawn(move || serve(&client, &mount));
            }
            Ok(_) => tracing::warn!("refused a command from another user"),
            // Out of descriptors, most likely. Trying again at once would spin.
            Err(_) => thread::sleep(Duration::from_millis(100)),
        }
    }
}

fn serve(client: &UnixStream, Mount { engine, notices, http }: &Mount) -> io::Result<()> {
    client.set_read_timeout(Some(PATIENCE))?;
    let mut line = Vec::new();
    BufReader::new(client.take(LONGEST_REQUEST_BYTES)).read_until(b'\n', &mut line)?;
    let mut last_report = None::<Instant>;
    // A command that was interrupted no longer listens, and that cancels its work.
    let report = |progress: &Progress| {
        last_report.is_some_and(|at| at.elapsed() < REPORT_INTERVAL) || {
            last_report = Some(Instant::now());
            send(client, &Answer::Progress(*progress)).is_ok()
        }
    };
    let decode = |paths: Vec<Vec<u8>>| {
        paths.into_iter().map(|path| OsString::from_vec(path).into()).collect::<Vec<PathBuf>>()
    };
    let answer = match serde_json::from_slice(&line) {
        Ok(Request::Status) => {
            let mut status = engine.status();
            status.http.clone_from(http);
            Ok(Answer::Status(status.into()))
        }
        Ok(Request::Coverage { path }) => {
            Ok(Answer::Coverage(engine.coverage(&decode(vec![path])[0])))
        }
        Ok(Request::Warm { paths }) => engine.warm(&decode(paths), report).map(Answer::Done),
        Ok(Request::Evict { paths }) => engine.evict(&decode(paths), report).map(Answer::Done),
        Ok(Request::Pin { paths, head_bytes }) => {
            engine.pin(&decode(paths), head_bytes.map(Bytes), report).map(Answer::Done)
        }
        Ok(Request::Unpin { paths }) => engine.unpin(&decode(paths)).map(Answer::Done),
        Ok(Request::Refresh { paths }) => {
            engine.refresh(&decode(paths), report).inspect(|_| notices.flush()).map(Answer::Done)
        }
        Err(_) => Ok(Answer::Error(
            "the daemon does not know this command; mount again with this release".into(),
        )),
    };
    send(client, &answer.unwrap_or_else(|error| Answer::Error(error.to_string())))
}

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
