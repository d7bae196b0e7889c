//! Files that change in the origin: a handle stays with its file, and sees what is written to it.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::support::{
    Disk, Film, KIB, MIB, Sandbox, errno, eventually, names, open_direct, reelfs, run,
};

const SIZE: u64 = 24 * MIB;

fn overwrite_keeping_mtime_of(sandbox: &Sandbox, name: &str) -> Film {
    let path = sandbox.origin.join(name);
    let mtime = fs::metadata(&path).unwrap().modified().unwrap();
    let film = sandbox.film(name, SIZE);
    File::open(path).unwrap().set_modified(mtime).unwrap();
    film
}

fn rename_over(sandbox: &Sandbox) -> Film {
    let (old, new) = (sandbox.origin.join("film"), sandbox.path("film"));
    let film = Film::write(&sandbox.path(""), "film", SIZE);
    File::open(&new)
        .unwrap()
        .set_modified(fs::metadata(&old).unwrap().modified().unwrap())
        .unwrap();
    fs::rename(new, old).unwrap();
    film
}

const OVERWRITES: [fn(&Sandbox) -> Film; 4] = [
    |sandbox| sandbox.film("film", SIZE),
    |sandbox| sandbox.film("film", SIZE / 4),
    |sandbox| sandbox.film("film", SIZE + 1),
    |sandbox| overwrite_keeping_mtime_of(sandbox, "film"),
];

#[test]
fn a_changed_file_gets_a_new_version_and_its_old_pages_go() {
    let sandbox = Sandbox::new();
    for change in OVERWRITES.into_iter().chain([rename_over as fn(&Sandbox) -> Film]) {
        let old = sandbox.film("film", SIZE);
        let mount = sandbox.mount("--ttl 100ms");
        old.check_in(mount.point());
        let new = change(&sandbox);
        let identity = |folder: &Path| {
            fs::metadata(folder.join("film")).map(|m| (m.ino(), m.ctime(), m.ctime_nsec())).unwrap()
        };
        eventually("new attributes", || identity(mount.point()) == identity(&sandbox.origin));
        eventually("the old pages to go", || mount.status().ram.used_bytes == 0);
        new.check_in(mount.point());
    }
}

#[test]
fn a_handle_on_an_overwritten_file_goes_on_and_never_gets_old_bytes_after_new() {
    let sandbox = Sandbox::new();
    // No inotify tells of a change behind this origin, so only a miss or the ttl finds it.
    let origin = sandbox.slow_origin("--ttl 1h");
    for (change, is_missed) in OVERWRITES.into_iter().flat_map(|c| [(c, false), (c, true)]) {
        let old = sandbox.film("film", SIZE);
        let mount = origin.mount(if is_missed { "--ttl never" } else { "--ttl 200ms" });
        let handle = File::open(mount.path("film")).unwrap();
        old.play(&handle, 0..MIB, 64 * KIB);
        mount.settled();
        let new = change(&sandbox);
        if is_missed {
            let mut last = [0; 4096];
            let len = handle.read_at(&mut last, SIZE - 4096).unwrap() as u64;
            assert_eq!(len, new.size.saturating_sub(SIZE - 4096).min(4096));
            new.verify(SIZE - 4096..SIZE - 4096 + len, &last[..len as usize]);
        } else {
            eventually("the new bytes", || {
                let mut first = [0; 8];
                handle.read_exact_at(&mut first, 0).unwrap();
                first[..] == new.bytes(0..8)
            });
        }
        new.play(&handle, 0..new.size, 64 * KIB);
        assert_eq!(handle.read_at(&mut [0], new.size).unwrap(), 0);
        new.check_in(mount.point());
    }
}

/// The kernel asks for all parts of a direct read at once, so hits may be answered before a miss.
#[test]
fn the_direct_read_that_finds_an_overwrite_is_the_last_with_old_bytes() {
    let sandbox = Sandbox::new();
    let (old, origin) = (sandbox.film("film", SIZE), sandbox.slow_origin("--latency 20ms"));
    let mount = origin.mount("--ttl never");
    let handle = open_direct(&mount.path("film"));
    old.play(&handle, 8 * MIB..9 * MIB, MIB);
    mount.settled();
    let new = sandbox.film("film", SIZE);

    let mut read = vec![0; 2 * MIB as usize];
    handle.read_exact_at(&mut read, 7 * MIB).unwrap();
    let (missed, cached) = read.split_at(MIB as usize);
    new.verify(7 * MIB..8 * MIB, missed);
    let [before, after] = [&old, &new].map(|film| film.bytes(8 * MIB..9 * MIB));
    assert!(cached.iter().enumerate().all(|(at, &byte)| byte == before[at] || byte == after[at]));
    new.play(&handle, 7 * MIB..9 * MIB, 2 * MIB);
}

#[test]
fn a_handle_reads_on_when_its_file_is_replaced_renamed_linked_or_deleted() {
    let sandbox = Sandbox::new();
    let changes: [fn(&Sandbox, &Path); 6] = [
        |sandbox, _| drop(rename_over(sandbox)),
        |_, film| fs::remove_file(film).unwrap(),
        |_, film| fs::rename(film, film.with_file_name("renamed")).unwrap(),
        |_, film| fs::hard_link(film, film.with_file_name("linked")).unwrap(),
        |_, film| fs::set_permissions(film, Permissions::from_mode(0o600)).unwrap(),
        |_, film| std::os::unix::fs::chown(film, Some(7), None).unwrap(),
    ];
    for (change, scan_first) in changes.into_iter().flat_map(|c| [(c, false), (c, true)]) {
        fs::remove_dir_all(&sandbox.origin).unwrap();
        sandbox.folder("origin");
        let film = sandbox.film("film", SIZE);
        let mount = sandbox.mount("--ttl 0s");
        let handle = File::open(mount.path("film")).unwrap();
        film.play(&handle, 0..MIB, 64 * KIB);
        change(&sandbox, &sandbox.origin.join("film"));
        if scan_first {
            for entry in fs::read_dir(mount.point()).unwrap() {
                File::open(entry.unwrap().path())
                    .unwrap()
                    .read_exact_at(&mut [0; 4096], 0)
                    .unwrap();
            }
        }
        assert_eq!(handle.metadata().unwrap().len(), SIZE);
        film.play(&handle, MIB..SIZE, 64 * KIB);
        assert_eq!(handle.read_at(&mut [0], SIZE).unwrap(), 0);
    }
}

#[test]
fn an_open_within_the_ttl_finds_a_file_whose_folder_was_replaced() {
    let sandbox = Sandbox::new();
    sandbox.folder("origin/series");
    sandbox.film("series/film", MIB);
    let mount = sandbox.mount("--ttl never");
    assert_eq!(fs::read_dir(mount.path("series")).unwrap().count(), 1);
    fs::rename(sandbox.origin.join("series"), sandbox.origin.join("old")).unwrap();
    sandbox.folder("origin/series");
    sandbox.film("series/film", 2 * MIB).check_in(mount.point());
}

#[test]
fn readers_racing_a_writer_never_mix_versions() {
    let sandbox = Sandbox::new();
    let size_of = |version: u8| (MIB + u64::from(version % 5) * 300 * KIB) as usize;
    let path = sandbox.origin.join("film");
    fs::write(&path, vec![1; size_of(1)]).unwrap();
    let mount = sandbox.mount("--ttl 5ms --ram 4MiB");
    let done = AtomicBool::new(false);
    let read_until_done = || {
        let mut whole_reads = 0;
        while !done.load(Ordering::Relaxed) {
            if let Ok(bytes) = fs::read(mount.path("film")) {
                assert!(bytes.iter().all(|&byte| byte == bytes[0] && byte != 0), "mixed versions");
                assert_eq!(bytes.len(), size_of(bytes[0]), "version {}", bytes[0]);
                whole_reads += 1;
            }
        }
        whole_reads
    };
    thread::scope(|scope| {
        let readers = [(); 3].map(|()| scope.spawn(read_until_done));
        for version in 2..200 {
            fs::write(sandbox.path("next"), vec![version; size_of(version)]).unwrap();
            fs::rename(sandbox.path("next"), &path).unwrap();
            thread::sleep(std::time::Duration::from_millis(10));
        }
        done.store(true, Ordering::Relaxed);
        assert!(readers.map(|reader| reader.join().unwrap()).iter().sum::<u32>() > 0);
    });
}

#[test]
fn a_rename_does_not_excuse_a_later_overwrite() {
    let sandbox = Sandbox::new();
    for (from, to, now) in [("a", "b", "b/film"), ("c/film", "c/other", "c/other")] {
        let path = Path::new(&from[..1]).join("film");
        sandbox.folder(&format!("origin/{}", &from[..1]));
        let old = sandbox.film(path.to_str().unwrap(), SIZE);
        let mount = sandbox.mount("");
        let handle = open_direct(&mount.path(path));
        fs::rename(sandbox.origin.join(from), sandbox.origin.join(to)).unwrap();
        old.play(&handle, 0..4096, 4096);
        let new = overwrite_keeping_mtime_of(&sandbox, now);
        new.play(&handle, 8 * MIB..9 * MIB, MIB);
        new.play(&handle, 0..4096, 4096);
    }
}

#[test]
fn a_name_never_leads_to_the_file_or_folder_that_took_over_its_inode_number() {
    let sandbox = Sandbox::new();
    let _disk = Disk::new(&sandbox, "origin", 16 * MIB);
    let origin = |name| sandbox.origin.join(name);
    fs::create_dir(origin("old")).unwrap();
    fs::write(origin("old/secret"), "first").unwrap();
    let inodes =
        |names: [&'static str; 2]| names.map(|name| fs::metadata(origin(name)).unwrap().ino());
    let before = inodes(["old", "old/secret"]);
    let mount = sandbox.mount("--ttl never");
    assert_eq!(fs::read_dir(mount.path("old")).unwrap().count(), 1);

    fs::remove_dir_all(origin("old")).unwrap();
    fs::create_dir(origin("new")).unwrap();
    fs::write(origin("new/film"), "other").unwrap();
    assert_eq!(inodes(["new", "new/film"]), before, "ext4 is expected to reuse them");
    let names: Vec<_> =
        fs::read_dir(mount.path("new")).unwrap().map(|e| e.unwrap().file_name()).collect();
    assert_eq!(names, ["film"]);
    assert_eq!(fs::read(mount.path("new/film")).unwrap(), b"other");
    for gone in ["old/secret", "new/secret"] {
        assert_eq!(errno(fs::read(mount.path(gone))), libc::ENOENT, "{gone}");
    }
}

#[test]
fn where_inotify_works_changes_show_whatever_the_ttl() {
    let sandbox = Sandbox::new();
    sandbox.film("film", SIZE);
    let mount = sandbox.cached("--ttl never");
    for change in OVERWRITES.into_iter().chain([rename_over as fn(&Sandbox) -> Film]) {
        run(&mut reelfs("warm", mount.point()));
        fs::read(mount.path("film")).unwrap();
        // The very next open, though the kernel may not have heard yet.
        change(&sandbox).check_in(mount.point());
    }
    assert!(!mount.path("new").exists());
    fs::rename(sandbox.origin.join("film"), sandbox.origin.join("new")).unwrap();
    assert_eq!(names(mount.point()), ["new"]);
    eventually("the rename", || mount.path("new").exists() && !mount.path("film").exists());
}

#[test]
fn refresh_finds_what_neither_the_ttl_nor_inotify_would() {
    let sandbox = Sandbox::new();
    sandbox.folder("origin/tv");
    let [_, kept, _] = ["tv/changed", "tv/kept", "tv/deleted"].map(|name| sandbox.film(name, MIB));
    let origin = sandbox.slow_origin("--ttl 0s");
    let mount = origin.cached("--ttl never");
    run(&mut reelfs("warm", mount.point()));
    let before = names(mount.point());
    assert!(!mount.path("tv/added").exists());
    let films = [sandbox.film("tv/changed", 2 * MIB), sandbox.film("tv/added", 9), kept];
    fs::remove_file(sandbox.origin.join("tv/deleted")).unwrap();
    assert_eq!(names(mount.point()), before);

    assert_eq!(run(&mut reelfs("refresh", mount.point())), "Checked 3 files.\n");
    assert!(!mount.path("tv/deleted").exists());
    assert_eq!(fs::metadata(mount.path("tv/changed")).unwrap().len(), 2 * MIB);
    assert_eq!(names(mount.point()), names(&sandbox.origin));
    films.iter().for_each(|film| film.check_in(mount.point()));
    assert_eq!(mount.settled().origin_bytes, 5 * MIB + 9);

    // One file can be named, before it is known and after it has gone.
    let late = sandbox.film("tv/late", 5);
    run(&mut reelfs("refresh", &mount.path("tv/late")));
    late.check_in(mount.point());
    fs::remove_file(sandbox.origin.join("tv/kept")).unwrap();
    run(&mut reelfs("refresh", &mount.path("tv/kept")));
    assert!(!mount.path("tv/kept").exists());
    assert_eq!(names(mount.point()), names(&sandbox.origin));

    // Its folder's listing must not bring the old version back.
    run(&mut reelfs("warm", mount.point()));
    run(&mut reelfs("refresh", mount.point()));
    let changed = sandbox.film("tv/changed", 2 * MIB);
    run(&mut reelfs("refresh", &mount.path("tv/changed")));
    mount.unmount();
    let mount = origin.cached("--ttl never");
    assert_eq!(names(mount.point()), names(&sandbox.origin));
    changed.check_in(mount.point());
}

#[test]
fn replacing_a_file_under_stuck_reads_holds_up_nobody_else() {
    let sandbox = Sandbox::new();
    let old = sandbox.film("film", SIZE);
    let origin = sandbox.slow_origin("--ttl 0s");
    let mount = origin.mount("--ttl 50ms");
    let handle = File::open(mount.path("film")).unwrap();
    origin.set("--hang reads");
    thread::scope(|scope| {
        let reader = scope.spawn(|| old.try_check(&handle, 0..SIZE));
        eventually("a stuck read", || origin.count("held") > 0);
        let new = Film::write(&sandbox.path(""), "film", SIZE / 2);
        fs::rename(sandbox.path("film"), sandbox.origin.join("film")).unwrap();
        run(&mut reelfs("refresh", mount.point()));
        assert_eq!(fs::metadata(mount.path("film")).unwrap().len(), new.size);
        origin.set("--latency 0s");
        new.check_in(mount.point());
        reader.join().unwrap().unwrap();
    });
}

#[test]
fn the_cache_outlasts_a_remount_that_changes_inode_numbers() {
    let sandbox = Sandbox::new();
    sandbox.folder("origin/tv");
    let films = ["tv/a", "tv/b", "c"].map(|name| sandbox.film(name, 2 * MIB));
    for ttl in ["0s", "never"] {
        let _ = fs::remove_dir_all(sandbox.path("cache"));
        let mut origin = sandbox.slow_origin("");
        let mut mount = origin.cached(&format!("--ttl {ttl}"));
        run(&mut reelfs("warm", &mount.path("tv")));
        // A shift of one gives each file the number that its neighbour had.
        for (shift, restarts) in [(1, false), (1000, true), (2, false)] {
            drop(origin);
            origin = sandbox.slow_origin(&format!("--inode-shift {shift}"));
            if restarts {
                mount.unmount();
                mount = origin.cached(&format!("--ttl {ttl}"));
                run(&mut reelfs("refresh", mount.point()));
            }
            films[..2].iter().for_each(|film| film.check_in(mount.point()));
            assert_eq!(origin.count("read"), 0, "{ttl} {shift}");
            run(&mut reelfs("evict", &mount.path("c")));
            films[2].check_in(mount.point());
        }
    }
}
