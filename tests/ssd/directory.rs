//! Which directories the cache takes, and which it refuses untouched.

use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};

use super::*;
use crate::support::{Daemon, errno, refused};

fn mount_is_refused(sandbox: &Sandbox, directory: &Path, flags: &str, words: &[&str]) {
    let mut command = Command::new("timeout");
    command
        .args(["20", REELFS, "mount", "--foreground"])
        .args([&sandbox.origin, &sandbox.folder("second")]);
    refused(command.arg("--cache-dir").arg(directory).args(flags.split_whitespace()), words);
}

/// Every name in a tree, with its mode, its ctime and its size.
fn fingerprint(path: &Path) -> String {
    run(Command::new("find").arg(path).args(["-printf", "%p %m %C@ %s\n"]))
}

#[test]
fn by_default_it_is_private_in_the_users_cache_directory_and_is_announced() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", MIB);
    let point = sandbox.folder("mnt");
    let mut command = Command::new(REELFS);
    command.stderr(File::create(sandbox.path("log")).unwrap());
    let mount = Mount::start_with(command, &sandbox.origin, &point, "");
    watch(&mount, &film);
    let ssd = mount.ssd();
    let free = rustix::fs::statvfs(&point).map(|disk| disk.f_bavail * disk.f_frsize).unwrap();
    assert!((free / 5).min(256 << 30) <= ssd.size_bytes && ssd.size_bytes <= free / 3);
    assert_eq!(
        (ssd.policy.as_str(), ssd.budget.daily_bytes),
        ("predictive", Some(ssd.size_bytes / 5))
    );
    assert!(Path::new(&ssd.directory).starts_with(sandbox.path("user-cache/reelfs")));
    assert_eq!(fs::metadata(&ssd.directory).unwrap().mode() & 0o777, 0o700);
    let announced = format!("SSD cache of {} in {}", reelfs::Bytes(ssd.size_bytes), ssd.directory);
    assert!(fs::read_to_string(sandbox.path("log")).unwrap().contains(&announced));

    let beside = Mount::start(&sandbox.origin, &sandbox.folder("second"), "");
    assert_eq!(beside.ssd().directory, format!("{}-2", ssd.directory));
    mount.unmount();
    let again = Mount::start(&sandbox.origin, &point, "");
    assert_eq!((fetched_for(&again, &film), again.ssd().size_bytes), (0, ssd.size_bytes));
}

#[test]
fn a_default_directory_that_cannot_be_made_leaves_ram() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("user-cache"), "a file").unwrap();
    assert!(Mount::start(&sandbox.origin, &sandbox.folder("mnt"), "").status().ssd.is_none());
}

#[test]
fn a_second_mount_on_the_same_directory_is_refused() {
    let sandbox = Sandbox::new();
    let _first = sandbox.cached("--cache-size 8MiB");
    fs::remove_file(sandbox.path("cache/reelfs-cache")).unwrap();
    mount_is_refused(&sandbox, &sandbox.path("cache"), "", &["another mount", "--cache-dir"]);
}

#[test]
fn a_directory_that_holds_other_things_or_lies_in_the_wrong_place_is_refused() {
    let sandbox = Sandbox::new();
    for name in ["holiday.jpg", "data", "index.db"] {
        let folder = sandbox.folder(&format!("with-{name}"));
        fs::write(folder.join(name), "mine").unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
        let before = fingerprint(&folder);
        mount_is_refused(&sandbox, &folder, "", &[name, "did not make", "empty folder"]);
        assert_eq!(fingerprint(&folder), before);
    }
    std::os::unix::fs::symlink(&sandbox.origin, sandbox.path("alias")).unwrap();
    for (path, place) in
        [("origin/a/b", "origin"), ("alias/cache", "origin"), ("second/cache", "mount point")]
    {
        mount_is_refused(
            &sandbox,
            &sandbox.path(path),
            "",
            &[&format!("inside the {place}"), "outside"],
        );
        assert!(!sandbox.path(path).exists());
    }
}

#[test]
fn bad_settings_are_refused_before_anything_is_made() {
    let sandbox = Sandbox::new();
    for (flags, words) in [
        ("--cache-size 1MiB", ["too small", "4MiB"]),
        ("--segment-size 3MiB", ["3145728", "power of two"]),
        ("--segment-size 128KiB", ["131072", "from 256 KiB"]),
        ("--write-budget -5%", ["20%", "unlimited"]),
        ("--write-budget NaN%", ["20%", "unlimited"]),
        ("--ssd-policy fifo", ["fifo", "predictive, utility, lru"]),
        ("--cache-dir other=1G:bandwidth=5", ["bandwidth", "measured"]),
        ("--placement-epoch 0s", ["epoch", "raise"]),
        ("--no-ssd", ["--no-ssd", "--cache-dir"]),
    ] {
        mount_is_refused(&sandbox, &sandbox.path("cache"), flags, &words);
    }
    mount_is_refused(&sandbox, &sandbox.path("cache=huge"), "", &["bad size", "512MiB"]);
    assert!(!sandbox.path("cache").exists());
}

#[test]
fn a_newer_format_or_another_segment_size_is_refused_untouched() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", MIB);
    let cache = sandbox.path("cache");
    let mount = Mount::start(
        &sandbox.origin,
        &sandbox.folder("mnt"),
        &format!("--cache-dir {}=8MiB", cache.display()),
    );
    warm(mount.point());
    assert_eq!(mount.ssd().size_bytes, 8 * MIB);
    mount.unmount();
    mount_is_refused(
        &sandbox,
        &cache,
        "--segment-size 1MiB",
        &["segments of 16 MiB", "--segment-size"],
    );
    for (name, offset, newer, current) in [("reelfs-cache", 20, b'3', b'2'), ("index.db", 63, 3, 2)]
    {
        open_to_damage(&cache.join(name)).write_all_at(&[newer], offset).unwrap();
        let before = fingerprint(&cache);
        mount_is_refused(&sandbox, &cache, "", &["format 3", "upgrade"]);
        assert_eq!(fingerprint(&cache), before);
        open_to_damage(&cache.join(name)).write_all_at(&[current], offset).unwrap();
    }
    assert_eq!(fetched_for(&sandbox.cached(""), &film), 0);
}

#[test]
fn recovery_and_eviction_delete_only_what_reelfs_made() {
    let sandbox = Sandbox::new();
    sandbox.film("film", MIB);
    let mut mount = sandbox.cached("--cache-size 8MiB");
    warm(mount.point());
    mount.crash();
    drop(mount);
    let [orphan, foreign] =
        ["00000000000000ff", "notes.txt"].map(|name| sandbox.path("cache/data").join(name));
    [&orphan, &foreign].iter().for_each(|file| fs::write(file, "x").unwrap());
    let mount = sandbox.cached("");
    run(&mut reelfs("evict", mount.point()));
    assert_eq!(title_files(&sandbox), [foreign]);
}

/// A mergerfs pool of one branch whose files cannot be mapped.
fn pool(sandbox: &Sandbox) -> Daemon {
    let (mut mergerfs, point) = (Command::new("mergerfs"), sandbox.folder("pool"));
    mergerfs.args(["-f", "-o", "cache.files=off,minfreespace=1M"]);
    let pool = Daemon::start(mergerfs.arg(sandbox.folder("branch")).arg(&point), &point);
    fs::write(point.join("trial"), "bytes").unwrap();
    let mapped =
        memmap2::MmapOptions::new().map_raw_read_only(&File::open(point.join("trial")).unwrap());
    assert_eq!(errno(mapped), libc::ENODEV);
    fs::remove_file(point.join("trial")).unwrap();
    pool
}

#[test]
fn a_directory_on_a_pool_that_cannot_map_files_gives_hits_and_survives_damage() {
    let sandbox = Sandbox::new();
    let (film, pool) = (sandbox.film("film", 20 * MIB + 5), pool(&sandbox));
    let flags = format!("{SMALL_RAM} --cache-dir {}/cache=128MiB", pool.point.display());
    let start = || Mount::start(&sandbox.origin, &sandbox.folder("mnt"), &flags);
    let first = start();
    warm(&first.path("film"));
    first.unmount();
    let second = start();
    assert_eq!((fetched_for(&second, &film), second.ssd().last_error), (0, None));
    assert!(second.status().ssd_hit_bytes > 0);
    second.unmount();

    let stored = fs::read_dir(sandbox.path("branch/cache/data")).unwrap().next().unwrap();
    let stored = open_to_damage(&stored.unwrap().path());
    stored.write_all_at(b"wrong", MIB).unwrap();
    stored.set_len(18 * MIB).unwrap();
    let third = start();
    assert!(fetched_for(&third, &film) > 0 && third.ssd().damaged > 0);
}

#[test]
fn doctor_says_what_such_a_pool_costs_and_leaves_nothing_in_it() {
    let sandbox = Sandbox::new();
    let pool = pool(&sandbox);
    let report =
        run(Command::new(REELFS).args(["doctor", "--cache-dir"]).arg(pool.point.join("cache")));
    for finding in
        ["FUSE file system", "hits are slower", "on the SSD itself", "holes can be punched"]
    {
        assert!(report.contains(finding), "{report}");
    }
    assert_eq!(fs::read_dir(sandbox.path("branch")).unwrap().count(), 0);
}
