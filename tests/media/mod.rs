//! Media servers, Sonarr and Radarr, through real mounts and against stand-ins.

mod asking;
mod failures;
mod routes;
mod stand_in;
mod telling;
mod webhooks;

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use routes::{Catalog, Kind, User};
use stand_in::{StandIn, Trouble};

use crate::support::{
    Film, KIB, Mount, REELFS, Sandbox, Unmounts, eventually, names, reelfs, refused, run,
};

const TOKEN: &str = "0123-media-secret";
const SIZE: u64 = 256 * KIB;

/// Writes a film in the origin, with the folders above it.
fn add(sandbox: &Sandbox, name: &str) -> Film {
    fs::create_dir_all(sandbox.origin.join(name).parent().unwrap()).unwrap();
    sandbox.film(name, SIZE)
}

/// With an SSD cache, a log, and the token in its variable.
fn mount(sandbox: &Sandbox, origin: &Path, flags: &str) -> Mount {
    let mut command = Command::new(REELFS);
    command.env("REELFS_MEDIA_TOKEN", TOKEN).stderr(File::create(sandbox.path("log")).unwrap());
    let flags = format!("--cache-dir {}=1GiB {flags}", sandbox.path("cache").display());
    Mount::start_with(command, origin, &sandbox.folder("mnt"), &flags)
}

fn asking(server: &StandIn, flags: &str) -> String {
    format!("--media-server {} --media-interval 100ms {flags}", server.url)
}

/// The lines of the log that hold these words.
fn logged(sandbox: &Sandbox, words: &str) -> Vec<String> {
    let log = fs::read_to_string(sandbox.path("log")).unwrap();
    assert!(!log.contains(TOKEN), "{log}");
    log.lines().filter(|line| line.contains(words)).map(String::from).collect()
}

fn await_log(sandbox: &Sandbox, words: &str) {
    eventually(words, || !logged(sandbox, words).is_empty());
}

fn stored_bytes(mount: &Mount, name: &str) -> u64 {
    let json = run(reelfs("status", &mount.path(name)).arg("--json"));
    serde_json::from_str::<reelfs::Status>(&json).unwrap().coverage.unwrap().ssd_bytes
}

fn await_stored(mount: &Mount, name: &str) {
    eventually(name, || stored_bytes(mount, name) > 0);
}
