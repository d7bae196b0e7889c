//! Large libraries under a low limit on descriptors. `make bench` walks a million files.

use std::fs::{self, File};
use std::process::Command;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::namespace::{mount_tmpfs, with_private_mounts};
use crate::support::{KIB, Mount, REELFS, Sandbox, eventually, run};

fn mount_with_few_descriptors(sandbox: &Sandbox) -> Mount {
    let mut command = Command::new("prlimit");
    command.args(["--nofile=1024", REELFS]).stderr(std::process::Stdio::null());
    let flags =
        format!("--ram 16MiB --cache-size 1GiB --cache-dir {}", sandbox.path("cache").display());
    Mount::start_with(command, &sandbox.origin, &sandbox.folder("mnt"), &flags)
}

#[test]
fn a_folder_of_100_000_is_listed_and_the_inodes_in_memory_are_bounded() {
    let sandbox = Sandbox::new();
    with_private_mounts(|| {
        mount_tmpfs(&sandbox.origin);
        for (folder, count) in [("origin/a", 100_000), ("origin/b", 60_000)] {
            let folder = sandbox.folder(folder);
            (0..count).for_each(|n| drop(File::create(folder.join(n.to_string())).unwrap()));
        }
        let mount = mount_with_few_descriptors(&sandbox);
        let sizes =
            run(Command::new("find").arg(mount.point()).args(["-type", "f", "-printf", "%s"]));
        assert_eq!(sizes, "0".repeat(160_000));
        eventually("forgets", || mount.status().inodes < 115_000);
        assert!(mount.path("a/0").exists() && mount.path("b/0").exists());
    });
}

#[test]
fn more_files_can_be_open_than_the_daemon_has_descriptors() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let sandbox = Sandbox::new();
    let films = Vec::from_iter((0..1500).map(|n| sandbox.film(&n.to_string(), 4 * KIB)));
    let mount = mount_with_few_descriptors(&sandbox);
    let first = File::open(mount.path("0")).unwrap();
    fs::remove_file(mount.path("0")).unwrap();
    let files =
        Vec::from_iter(films[1..].iter().map(|film| File::open(mount.path(&film.name)).unwrap()));
    for (film, file) in films.iter().zip([&first].into_iter().chain(&files)) {
        film.play(file, 0..film.size, film.size);
    }
    assert_eq!(mount.status().origin.failed_reads, 0);
}
