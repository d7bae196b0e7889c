//! A daemon outlives its mount point while a container has a bind mount of it, or a file is open
//! after a lazy unmount. When asked, it then gives up all that the next mount needs, and serves on.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::path::Path;

use reelfs::{Engine, printable};
use serde::{Deserialize, Serialize};

use super::{Answer, send};
use crate::kernel::mount_table::Mounted;
use crate::web;

/// What a new mount is about to take. The paths are resolved, and as [`printable`] writes them.
#[derive(Clone, Serialize, Deserialize)]
pub struct Wanted {
    mountpoint: String,
    cache_dirs: Vec<String>,
}

impl Wanted {
    pub fn new<'a>(mountpoint: &Path, cache_dirs: impl Iterator<Item = &'a Path>) -> Self {
        let existing = cache_dirs.filter_map(|path| path.canonicalize().ok());
        Self { mountpoint: printable(mountpoint), cache_dirs: existing.map(printable).collect() }
    }
}

/// What a daemon did when it was asked to hand over.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// Nothing, since it is still mounted or has nothing that is wanted.
    Kept,
    /// It has handed over, and nobody holds it any more.
    Ending,
    /// It has handed over, and serves those who still hold it.
    LivesOn,
}

/// The daemon's side.
#[derive(Clone)]
pub struct Handover {
    mounted: Mounted,
    /// A copy of the descriptor would keep readers waiting after the daemon has hung up.
    session: RawFd,
    web: Option<web::Listening>,
}

impl Handover {
    pub fn new(mounted: &Mounted, session: BorrowedFd<'_>, web: Option<web::Listening>) -> Self {
        Self { mounted: mounted.clone(), session: session.as_raw_fd(), web }
    }

    /// The kernel ends the connection before the unmount of the last holder returns.
    fn is_held(&self) -> bool {
        let mut device = libc::pollfd { fd: self.session, events: 0, revents: 0 };
        // SAFETY: `poll` touches only the one entry, whatever the number now stands for.
        unsafe { libc::poll(&mut device, 1, 0) == 0 }
    }

    fn has(&self, wanted: &Wanted, engine: &Engine) -> bool {
        wanted.mountpoint == printable(&self.mounted.point)
            || engine.status().disks.iter().any(|disk| wanted.cache_dirs.contains(&disk.directory))
    }

    pub(super) fn answer(
        &self,
        client: &UnixStream,
        wanted: Option<&Wanted>,
        engine: &Engine,
    ) -> io::Result<Outcome> {
        // Once the connection has ended, its device number may be another mount's.
        let is_mounted = self.mounted.is_listed().unwrap_or(true) && self.is_held();
        if is_mounted || wanted.is_some_and(|wanted| !self.has(wanted, engine)) {
            return Ok(Outcome::Kept);
        }
        send(client, &Answer::HandingOver)?;
        self.web.iter().for_each(web::Listening::stop);
        engine.hand_over();
        if !self.is_held() {
            return Ok(Outcome::Ending);
        }
        let point = printable(&self.mounted.point);
        tracing::warn!(
            "{point} is unmounted and still in use, and is served from RAM and the origin"
        );
        Ok(Outcome::LivesOn)
    }
}
