//! A daemon outlives its mount point while a container has a bind mount of it, or a file is open
//! after a lazy unmount. When asked, it then gives up all that the next mount needs, and serves on.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;

use reelfs::{Engine, printable};
use serde::{Deserialize, Serialize};

use super::{Answer, send};
use crate::kernel::device;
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
    web: Option<web::Listening>,
}

impl Handover {
    pub fn new(mounted: &Mounted, web: Option<web::Listening>) -> Self {
        Self { mounted: mounted.clone(), web }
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
        let is_mounted = self.mounted.is_listed().unwrap_or(true) && device::is_connected();
        if is_mounted || wanted.is_some_and(|wanted| !self.has(wanted, engine)) {
            return Ok(Outcome::Kept);
        }
        send(client, &Answer::HandingOver)?;
        self.web.iter().for_each(web::Listening::stop);
        engine.hand_over();
        if !device::is_connected() {
            return Ok(Outcome::Ending);
        }
        let point = printable(&self.mounted.point);
        tracing::warn!(
            "{point} is unmounted and still in use, and is served from RAM and the origin"
        );
        Ok(Outcome::LivesOn)
    }
}
