//! The socket through which commands reach the daemon: a line of JSON in, and lines of JSON out.
//!
//! It lies in a folder that only the mount's owner can enter, and each end also checks
//! who the other is. Its name is the mount's device number, so any path to the mount finds it.

mod client;
mod handover;
mod server;

use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::Uid;
use reelfs::{Coverage, Progress, Status};
use serde::{Deserialize, Serialize};

pub use client::{Connection, coverage, follow, is_dead, status, take_over};
pub use handover::{Handover, Outcome, Wanted};
pub use server::{Mount, Server};

const PATIENCE: Duration = Duration::from_secs(10);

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
    /// To a daemon that may have lost its mount point. With nothing `wanted`, it is for an unmount.
    HandOver {
        wanted: Option<Wanted>,
    },
    /// For the test of what readers see then.
    #[cfg(feature = "dev-tools")]
    Panic,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Answer {
    Status(Box<Status>),
    Coverage(Coverage),
    /// More follows.
    Progress(Progress),
    Done(Progress),
    /// More follows, once the disks have been synced.
    HandingOver,
    Handover(Outcome),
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

fn is_private(folder: &Path, owner: Uid) -> bool {
    std::fs::symlink_metadata(folder).is_ok_and(|found| {
        found.is_dir() && found.uid() == owner.as_raw() && found.mode() & 0o777 == 0o700
    })
}

fn socket_in(folder: &Path, device: &str) -> PathBuf {
    folder.join(format!("{}.sock", device.replace(':', "-")))
}

fn is_trusted(peer: &UnixStream, owner: Uid) -> bool {
    getsockopt(peer, PeerCredentials).is_ok_and(|peer| [0, owner.as_raw()].contains(&peer.uid()))
}
