//! The SSD tier.

mod ahead;
mod commands;
mod crashes;
mod damage;
mod directory;
mod disks;
mod heads;
mod limits;
mod passthrough;
mod pins;
mod several;
mod storing;
mod upgrade;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{Film, MIB, Mount, REELFS, Sandbox, allocated, eventually, reelfs, run};

/// So little RAM that the SSD has to serve.
const SMALL_RAM: &str = "--ram 16MiB";

fn warm(path: &Path) -> String {
    run(&mut reelfs("warm", path))
}

/// One viewing, at a pace that the SSD is sure to keep up with.
fn watch(mount: &Mount, film: &Film) {
    let file = File::open(mount.path(&film.name)).unwrap();
    for start in (0..film.size).step_by(16 * MIB as usize) {
        film.play(&file, start..film.size.min(start + 16 * MIB), MIB);
        mount.settled();
    }
    drop(file);
    eventually("the close", || {
        mount.status().files.iter().all(|file| film.name != Path::new(&file.path))
    });
}

/// Reads and checks all of it, and returns how much of that the origin sent.
fn fetched_for(mount: &Mount, film: &Film) -> u64 {
    let before = mount.settled().origin_bytes;
    watch(mount, film);
    mount.settled().origin_bytes - before
}

fn stored(mount: &Mount, film: &Film) -> u64 {
    let _open = File::open(mount.path(&film.name)).unwrap();
    mount.open_file(film.name.to_str().unwrap()).ssd_bytes
}

fn title_files(sandbox: &Sandbox) -> Vec<PathBuf> {
    let mut files: Vec<_> =
        fs::read_dir(sandbox.path("cache/data")).unwrap().map(|it| it.unwrap().path()).collect();
    files.sort();
    files
}

fn open_to_damage(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}
