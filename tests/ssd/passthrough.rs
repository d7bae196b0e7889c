//! `--passthrough`.

use std::os::unix::fs::chown;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use super::*;
use crate::namespace::{
    NOBODY, as_nobody, reelfs_as_nobody, set_up_fuse_for_users, with_private_mounts,
};
use crate::support::{KIB, open_direct};

const FLAGS: &str = "--ram 4MiB --cache-size 32MiB --write-budget unlimited --passthrough";

/// Whether a whole reading of it goes past the daemon.
fn passes_through(mount: &Mount, film: &Film) -> bool {
    let before = mount.status().requested_bytes;
    watch(mount, film);
    mount.status().requested_bytes == before
}

#[test]
fn only_a_whole_current_and_intact_copy_passes_through() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 20 * MIB + 7);
    let mount = sandbox.cached(&format!("{FLAGS} --ttl 0s"));
    assert_eq!([(); 2].map(|()| passes_through(&mount, &film)), [false, true]);
    let hole = rustix::fs::FallocateFlags::PUNCH_HOLE | rustix::fs::FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(open_to_damage(&title_files(&sandbox)[0]), hole, 5 * MIB, 64 * KIB)
        .unwrap();
    assert!(!passes_through(&mount, &film));
    let replaced = sandbox.film("film", film.size);
    assert!(!passes_through(&mount, &replaced));
}

#[test]
fn opens_that_overlap_a_change_of_mode_never_fail() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 2 * MIB);
    let mount = sandbox.cached(FLAGS);
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for reader in 0..3 {
            let (film, mount, done) = (&film, &mount, &done);
            scope.spawn(move || {
                while !done.load(Ordering::Relaxed) {
                    let path = mount.path("film");
                    let file =
                        if reader == 0 { open_direct(&path) } else { File::open(path).unwrap() };
                    film.play(&file, MIB..MIB + 100_000, 30_001);
                    drop(file);
                    thread::sleep(std::time::Duration::from_millis(reader));
                }
            });
        }
        let changes = ["warm", "evict"]
            .repeat(30)
            .into_iter()
            .map(|command| reelfs(command, mount.point()).output());
        let failures: Vec<_> =
            changes.map(Result::unwrap).filter(|output| !output.status.success()).collect();
        done.store(true, Ordering::Relaxed);
        assert_eq!(failures, []);
    });
}

#[test]
fn a_file_that_the_kernel_reads_is_never_punched_not_even_by_the_next_daemon() {
    let sandbox = Sandbox::new();
    let (film, other) = (sandbox.film("film", 20 * MIB), sandbox.film("other", 24 * MIB));
    let flags = format!("{FLAGS} --ssd-policy lru --segment-size 1MiB");
    let mut mount = sandbox.cached(&flags);
    warm(&mount.path("film"));
    let open = File::open(mount.path("film")).unwrap();
    watch(&mount, &other);
    assert_eq!(stored(&mount, &film), film.size);
    mount.crash();
    drop(mount);

    let mount = sandbox.cached(&flags);
    warm(&mount.path("other"));
    assert_eq!(stored(&mount, &film), 0);
    film.play(&open, 0..film.size, MIB);
}

#[test]
fn without_the_privilege_files_open_normally() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.origin.join("film"), "frames").unwrap();
    with_private_mounts(|| {
        set_up_fuse_for_users(&sandbox, "666");
        let [point, cache] = ["mnt", "cache"].map(|name| sandbox.folder(name));
        [&point, &cache].iter().for_each(|folder| chown(folder, Some(NOBODY), None).unwrap());
        let flags = format!("{FLAGS} --cache-dir {}", cache.display());
        let mount = Mount::start_with(reelfs_as_nobody(&sandbox), &sandbox.origin, &point, &flags);
        run(reelfs_as_nobody(&sandbox).arg("warm").arg(&point));
        assert_eq!(run(as_nobody("cat").arg(mount.path("film"))), "frames");
        assert_eq!(mount.status().ssd_hit_bytes, 6);
    });
}

#[test]
#[allow(unsafe_code)]
fn a_mapping_that_outlives_its_handle_is_never_punched() {
    let sandbox = Sandbox::new();
    let (film, _) = (sandbox.film("film", 24 * MIB), sandbox.film("other", 16 * MIB));
    let mount = sandbox.cached(&format!("{FLAGS} --segment-size 1MiB"));
    warm(&mount.path("film"));
    // SAFETY: nothing writes to the film while it is mapped.
    let map = unsafe { memmap2::Mmap::map(&File::open(mount.path("film")).unwrap()) }.unwrap();
    eventually("room", || reelfs("warm", &mount.path("other")).output().unwrap().status.success());
    assert!(*map == film.bytes(0..film.size));
}

#[test]
fn an_evicted_file_counts_against_the_size_while_the_kernel_has_it_open() {
    let sandbox = Sandbox::new();
    for name in ["film", "other"] {
        sandbox.film(name, 24 * MIB);
    }
    let mount = sandbox.cached(FLAGS);
    warm(&mount.path("film"));
    let open = File::open(mount.path("film")).unwrap();
    run(&mut reelfs("evict", &mount.path("film")));
    crate::support::refused(&mut reelfs("warm", &mount.path("other")), &["holds 7"]);
    drop(open);
    eventually("room", || reelfs("warm", &mount.path("other")).output().unwrap().status.success());
}
