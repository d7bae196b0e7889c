//! The daemon's end of the control socket.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::unistd::Uid;
use reelfs::{Bytes, Engine, Progress, printable};

use super::{
    Answer, Handover, PATIENCE, Request, folders, is_private, is_trusted, send, socket_in,
};
use crate::kernel::invalidations::Invalidations;
use crate::kernel::mount_table::Mounted;
use crate::web::Listening;

const LONGEST_REQUEST_BYTES: u64 = 16 << 20;
const REPORT_INTERVAL: Duration = Duration::from_millis(100);

/// What commands act on.
#[derive(Clone)]
pub struct Mount {
    pub engine: Engine,
    pub invalidations: Invalidations,
    pub web: Option<Listening>,
    pub handover: Handover,
}

/// The socket is removed when this is dropped.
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
        let path = socket_in(folder, &mounted.device);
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
    is_private(folder, owner)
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

fn serve(
    client: &UnixStream,
    Mount { engine, invalidations, web, handover }: &Mount,
) -> io::Result<()> {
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
            status.http = web.as_ref().and_then(Listening::address);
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
        Ok(Request::Refresh { paths }) => engine
            .refresh(&decode(paths), report)
            .inspect(|_| invalidations.flush())
            .map(Answer::Done),
        Ok(Request::HandOver { wanted }) => {
            Ok(Answer::Handover(handover.answer(client, wanted.as_ref(), engine)?))
        }
        #[cfg(feature = "dev-tools")]
        Ok(Request::Panic) => panic!("a test has asked for it"),
        Err(_) => Ok(Answer::Error(
            "the daemon does not know this command; mount again with this release".into(),
        )),
    };
    send(client, &answer.unwrap_or_else(|error| Answer::Error(error.to_string())))
}
