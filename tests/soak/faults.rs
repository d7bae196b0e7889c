//! The faults that a soak injects, and the commands that are given meanwhile.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rustix::fs::{SeekFrom, seek};

use super::library::any_name;
use super::{Random, Tally};
use crate::support::{Sandbox, TestOrigin, reelfs};

fn pause(random: &mut Random, most_millis: u64) {
    sleep(Duration::from_millis(random.random_range(0..most_millis)));
}

pub fn fail_origin(origin: Option<&TestOrigin>, random: &mut Random) {
    const FAULTS: [&str; 8] = [
        "--fail reads",
        "--fail all",
        "--fail metadata",
        "--hang reads",
        "--hang all",
        "--short-reads 5000",
        "--refuse-direct reads",
        "--latency 20ms --bandwidth 20MB",
    ];
    pause(random, 2000);
    if let Some(origin) = origin {
        origin.set(FAULTS.choose(random).unwrap());
        pause(random, 2500);
        origin.set("--latency 0s");
    }
}

/// It may be refused, but it has to end, and not by a crash.
pub fn run_command(point: &Path, random: &mut Random) {
    pause(random, 600);
    let command =
        ["warm", "warm", "evict", "refresh", "status", "pin", "unpin"].choose(random).unwrap();
    let path = if *command == "unpin" { point.into() } else { point.join(any_name(random)) };
    let status = reelfs(command, &path).output().unwrap().status;
    assert!(matches!(status.code(), Some(0 | 1)), "{command}: {status}");
}

/// Corrupts bytes that are there, and so allocates nothing.
fn corrupt(file: &File, random: &mut Random) -> Option<()> {
    let from = random.random_range(0..=file.metadata().ok()?.len());
    let at = seek(file, SeekFrom::Data(from)).ok()?;
    file.write_all_at(&[random.random()], at).ok()
}

pub fn damage_cache(sandbox: &Sandbox, tally: &Tally, random: &mut Random) {
    pause(random, 1000);
    let folder = sandbox.path(["a/data", "b/data"].choose(random).unwrap());
    let files = Vec::from_iter(fs::read_dir(folder).into_iter().flatten().flatten());
    let done = files.choose(random).map(fs::DirEntry::path).and_then(|path| {
        let file = File::options().write(true).open(&path).ok()?;
        match random.random_range(0..6) {
            0 => fs::remove_file(path).ok(),
            1 => file.set_len(file.metadata().ok()?.len() / 2).ok(),
            _ => corrupt(&file, random),
        }
    });
    tally.damages.fetch_add(done.is_some().into(), Relaxed);
}

/// While no daemon runs.
pub fn damage_index(sandbox: &Sandbox, random: &mut Random) {
    let name = ["a/index.db", "b/index.db", "a/notes.db", "nothing"].choose(random).unwrap();
    if let Ok(file) = File::options().write(true).open(sandbox.path(name)) {
        (0..100).for_each(|_| _ = corrupt(&file, random));
    }
}
