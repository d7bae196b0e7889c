//! Names, attributes and inode numbers.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};

use rustix::fs::{XattrFlags, getxattr, listxattr, setxattr, statvfs};
use rustix::io::Errno;

use crate::namespace::{bind, mount_tmpfs, with_private_mounts};
use crate::support::{Sandbox, errno, eventually, run};

fn walk(root: &Path) -> BTreeMap<PathBuf, fs::Metadata> {
    let mut found = BTreeMap::new();
    let mut folders = vec![root.to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            let metadata = entry.metadata().unwrap();
            folders.extend(metadata.is_dir().then(|| entry.path()));
            let path = entry.path().strip_prefix(root).unwrap().to_owned();
            assert!(found.insert(path, metadata).is_none(), "listed twice");
        }
    }
    found
}

fn describe(root: &Path) -> Vec<String> {
    let line = |(path, m): (PathBuf, fs::Metadata)| {
        let times = (m.modified().unwrap(), m.ctime(), m.ctime_nsec());
        let target = fs::read_link(root.join(&path)).ok();
        format!(
            "{:?}",
            (path, m.mode(), m.len(), m.nlink(), m.uid(), m.gid(), m.rdev(), times, target)
        )
    };
    walk(root).into_iter().map(line).collect()
}

fn inodes(root: &Path) -> BTreeMap<PathBuf, u64> {
    walk(root).into_iter().map(|(path, metadata)| (path, metadata.ino())).collect()
}

#[test]
fn the_mount_shows_the_origins_tree_whatever_its_names() {
    let sandbox = Sandbox::new();
    let folder = sandbox.folder("origin/Séries/a b");
    let single_bytes = (1..=255u8).filter(|byte| !b"/.".contains(byte)).map(|byte| vec![byte]);
    let names: Vec<_> =
        single_bytes.chain([vec![0xff; 255], b"...".to_vec(), b"-rf\n".to_vec()]).collect();
    for name in &names {
        fs::write(folder.join(OsStr::from_bytes(name)), name).unwrap();
    }
    symlink(OsStr::from_bytes(b"../nowhere\xfe"), sandbox.origin.join("link")).unwrap();
    run(Command::new("mkfifo").arg(sandbox.origin.join("fifo")));
    run(Command::new("mknod").arg(sandbox.origin.join("device")).args(["c", "240", "70000"]));
    let old = File::create(sandbox.origin.join("old")).unwrap();
    old.set_modified(SystemTime::UNIX_EPOCH - Duration::new(86_400, 250)).unwrap();
    let many = sandbox.folder("origin/many");
    (0..5000).for_each(|n| fs::write(many.join(format!("episode {n}")), "").unwrap());

    let mount = sandbox.mount("");
    for name in &names {
        assert_eq!(
            fs::read(mount.path("Séries/a b").join(OsStr::from_bytes(name))).unwrap(),
            *name
        );
    }
    assert_eq!(describe(mount.point()), describe(&sandbox.origin));
    assert_eq!(errno(fs::metadata(mount.path("absent"))), libc::ENOENT);
    assert_eq!(errno(fs::metadata(mount.path("x".repeat(256)))), libc::ENAMETOOLONG);
    let (ours, theirs) = (statvfs(mount.point()).unwrap(), statvfs(&sandbox.origin).unwrap());
    assert_eq!(
        (ours.f_blocks, ours.f_frsize, ours.f_namemax),
        (theirs.f_blocks, theirs.f_frsize, 255)
    );
}

#[test]
fn inode_numbers_are_unique_across_devices_and_survive_expiry_and_remount() {
    let sandbox = Sandbox::new();
    with_private_mounts(|| {
        // Each tmpfs counts its inodes from one, so the origin's own numbers collide.
        for folder in ["origin", "origin/disk1", "origin/disk2"] {
            let folder = sandbox.folder(folder);
            mount_tmpfs(&folder);
            fs::write(folder.join("a"), folder.as_os_str().as_bytes()).unwrap();
            fs::hard_link(folder.join("a"), folder.join("b")).unwrap();
        }
        assert_eq!(
            inodes(&sandbox.origin)[Path::new("a")],
            inodes(&sandbox.origin)[Path::new("disk1/a")]
        );

        let mount = sandbox.mount("--ttl 0s");
        let first = inodes(mount.point());
        assert_eq!(first.values().collect::<HashSet<_>>().len(), 5);
        assert_eq!(first[Path::new("disk2/a")], first[Path::new("disk2/b")]);
        assert_eq!(inodes(mount.point()), first);
        for entry in fs::read_dir(mount.point()).unwrap().map(Result::unwrap) {
            assert_eq!(entry.ino(), first[Path::new(&entry.file_name())]);
        }
        drop(mount);

        let mount = sandbox.mount("");
        assert!(fs::read_to_string(mount.path("disk2/b")).unwrap().ends_with("disk2"));
        assert_eq!(inodes(mount.point()), first);
    });
}

#[test]
fn a_dead_submount_or_a_bind_loop_hides_nothing_else() {
    let sandbox = Sandbox::new();
    with_private_mounts(|| {
        sandbox.film("film", 10);
        let broken = crate::support::TestOrigin::start(
            &sandbox.folder("empty"),
            &sandbox.folder("origin/share"),
            "--fail all",
        );
        bind(&sandbox.origin, &sandbox.folder("origin/loop"));
        let mount = sandbox.mount("");
        let names: Vec<_> =
            fs::read_dir(mount.point()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
        assert_eq!(names, ["film", "loop", "share"]);
        assert_eq!(errno(fs::metadata(mount.path("share"))), libc::EIO);
        assert_eq!(fs::metadata(mount.path("loop/film")).unwrap().len(), 10);
        broken.set("--latency 0s");
        assert!(fs::metadata(mount.path("share")).unwrap().is_dir());
    });
}

#[test]
fn extended_attributes_can_be_read() {
    let sandbox = Sandbox::new();
    sandbox.film("film", 10);
    setxattr(sandbox.origin.join("film"), "user.rating", b"\xff5", XattrFlags::empty()).unwrap();
    let mount = sandbox.mount("");
    let (film, mut buffer) = (mount.path("film"), [0; 64]);
    assert!(run(Command::new("getfattr").args(["-d", "-e", "hex"]).arg(&film)).contains("=0xff35"));
    assert_eq!(getxattr(&film, "user.rating", &mut buffer[..1]), Err(Errno::RANGE));
    assert_eq!(getxattr(&film, "user.absent", &mut buffer), Err(Errno::NODATA));
    assert_eq!((getxattr(&film, "user.rating", &mut buffer), &buffer[..2]), (Ok(2), &b"\xff5"[..]));
    assert_eq!((listxattr(&film, &mut buffer), &buffer[..12]), (Ok(12), &b"user.rating\0"[..]));
}

#[test]
fn within_the_ttl_browsing_and_cached_files_make_no_origin_call() {
    let sandbox = Sandbox::new();
    sandbox.folder("origin/films");
    let film = sandbox.film("films/film", 700_000);
    symlink("films/film", sandbox.origin.join("link")).unwrap();
    let origin = sandbox.slow_origin("--ttl 0s");
    let mount = origin.mount("--ttl never");
    let browse = || {
        assert_eq!(describe(mount.point()).len(), 3);
        assert_eq!(errno(fs::metadata(mount.path("films/film.srt"))), libc::ENOENT);
        film.check_in(mount.point());
    };
    browse();
    let calls = origin.set("");
    browse();
    assert_eq!(origin.set(""), calls);
}

#[test]
fn after_the_ttl_new_and_deleted_names_show() {
    let sandbox = Sandbox::new();
    sandbox.film("old", 10);
    let mount = sandbox.mount("--ttl 200ms");
    assert!(mount.path("old").exists() && !mount.path("new").exists());
    assert_eq!(describe(mount.point()).len(), 1);
    fs::rename(sandbox.origin.join("old"), sandbox.origin.join("new")).unwrap();
    eventually("the rename", || mount.path("new").exists() && !mount.path("old").exists());
    eventually("the listing", || describe(mount.point()) == describe(&sandbox.origin));
}

#[test]
fn a_rewound_folder_shows_what_is_new() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("--ttl 0s");
    let mut folder = rustix::fs::Dir::new(File::open(mount.point()).unwrap()).unwrap();
    assert_eq!(folder.by_ref().count(), 2);
    sandbox.film("new", 1);
    folder.rewind();
    assert_eq!(folder.count(), 3);
}

#[test]
fn what_the_kernel_forgets_is_freed_but_its_pages_stay() {
    let sandbox = Sandbox::new();
    let folder = sandbox.folder("origin/series");
    (0..500).for_each(|n| fs::write(folder.join(n.to_string()), "").unwrap());
    let film = sandbox.film("series/film", 1 << 20);
    let mount = sandbox.mount("");
    assert_eq!(describe(mount.point()).len(), 502);
    film.check_in(mount.point());
    assert_eq!(mount.status().inodes, 503);
    eventually("forgets", || {
        // A remount prunes the names that the kernel has cached for this filesystem alone.
        let flags = nix::mount::MsFlags::MS_REMOUNT | nix::mount::MsFlags::MS_RDONLY;
        nix::mount::mount(None::<&str>, mount.point(), None::<&str>, flags, None::<&str>).unwrap();
        mount.status().inodes == 1
    });
    film.check_in(mount.point());
    assert_eq!(mount.status().origin_bytes, film.size);
}
