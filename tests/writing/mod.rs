//! Changes through the mount.

mod caching;
mod durability;
mod model;
mod rights;
mod suites;

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::{FlockOperation, flock};

use crate::support::{Disk, MIB, Sandbox, errno, eventually, names};

fn open_to_write(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

#[test]
fn a_write_that_has_returned_is_in_the_origin_though_the_daemon_dies() {
    let sandbox = Sandbox::new();
    let mut mount = sandbox.cached("");
    let mut file = File::create(mount.path("film.srt")).unwrap();
    file.write_all(b"00:01 Hello").unwrap();
    mount.crash();
    assert_eq!(fs::read(sandbox.origin.join("film.srt")).unwrap(), b"00:01 Hello");
}

#[test]
fn a_read_only_mount_refuses_changes() {
    let sandbox = Sandbox::new();
    sandbox.film("film", 9);
    let mount = sandbox.mount("--read-only");
    let results = [
        fs::write(mount.path("film"), ""),
        fs::create_dir(mount.path("a")),
        fs::remove_file(mount.path("film")),
    ];
    assert_eq!(results.map(errno), [libc::EROFS; 3]);
}

#[test]
fn the_origins_errors_reach_the_writer() {
    let sandbox = Sandbox::new();
    let _disk = Disk::new(&sandbox, "origin", 8 * MIB);
    let mount = sandbox.mount("");
    assert_eq!(errno(fs::write(mount.path("film"), vec![1; 16 << 20])), libc::ENOSPC);
    assert_eq!(
        fs::read(mount.path("film")).unwrap(),
        fs::read(sandbox.origin.join("film")).unwrap()
    );
    drop(mount);

    let origin = sandbox.slow_origin("--fail writes");
    let mount = origin.mount("--origin-timeout 1s");
    let file = open_to_write(&mount.path("film"));
    assert_eq!(errno(file.write_at(b"a", 0)), libc::EIO);
    origin.set("--hang writes");
    assert_eq!(errno(file.write_at(b"b", 0)), libc::ETIMEDOUT);
    origin.set("--latency 0s");
    assert_eq!(errno(file.write_at(b"c", 0)), libc::ETIMEDOUT, "the late one could land on top");
}

#[test]
fn a_deleted_or_replaced_file_lives_on_for_its_handles() {
    let sandbox = Sandbox::new();
    let mount = sandbox.cached("--ram 2MiB");
    for replaces in [false, true] {
        let film = sandbox.film("film", 8 * MIB);
        crate::support::run(&mut crate::support::reelfs("warm", mount.point()));
        // It is opened without the origin.
        let reader = File::open(mount.path("film")).unwrap();
        if replaces {
            fs::write(mount.path("new"), "new").unwrap();
            fs::rename(mount.path("new"), mount.path("film")).unwrap();
        } else {
            fs::remove_file(mount.path("film")).unwrap();
        }
        crate::support::run(&mut crate::support::reelfs("evict", mount.point()));
        film.play(&reader, 0..film.size, MIB);
        assert_eq!(reader.metadata().unwrap().nlink(), 0);
    }
    let writer = open_to_write(&mount.path("film"));
    fs::remove_file(mount.path("film")).unwrap();
    writer.write_all_at(b"s", 3).unwrap();
    writer.set_modified(std::time::UNIX_EPOCH).and_then(|()| writer.sync_all()).unwrap();
    assert_eq!(std::io::read_to_string(&writer).unwrap(), "news");
    assert!(names(&sandbox.origin).is_empty());
    drop(writer);
    eventually("the deleted files' space", || mount.ssd().used_bytes == 0);
}

#[test]
fn a_file_that_has_come_or_grown_behind_the_mount_is_not_clobbered() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("--ttl never");
    let append =
        |folder: &Path| File::options().create(true).append(true).open(folder.join("log")).unwrap();
    assert!(!mount.path("log").exists());
    mount.daemon.paused(|| append(&sandbox.origin).write_all(b"one ").unwrap());
    let mut log = append(mount.point());
    log.write_all(b"two ").unwrap();
    append(&sandbox.origin).write_all(b"three ").unwrap();
    log.write_all(b"four").unwrap();
    assert_eq!(fs::read(sandbox.origin.join("log")).unwrap(), b"one two three four");
    eventually("the mount to agree", || {
        fs::read(mount.path("log")).unwrap() == b"one two three four"
    });
}

#[test]
fn locks_exclude_other_users_of_the_mount() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("");
    let path = mount.path("library.db");
    let database = rusqlite::Connection::open(&path).unwrap();
    database
        .execute_batch("CREATE TABLE films (name); BEGIN EXCLUSIVE; INSERT INTO films VALUES (1)")
        .unwrap();
    let (first, second) = (open_to_write(&path), open_to_write(&path));
    let mut lock =
        libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    nix::fcntl::fcntl(&first, nix::fcntl::FcntlArg::F_OFD_GETLK(&mut lock)).unwrap();
    assert_eq!(lock.l_pid as u32, std::process::id());
    database.execute_batch("COMMIT").unwrap();
    flock(&first, FlockOperation::LockExclusive).unwrap();
    assert_eq!(
        flock(&second, FlockOperation::NonBlockingLockShared),
        Err(rustix::io::Errno::AGAIN)
    );
}

#[test]
fn a_file_with_dirty_mapped_pages_can_be_extended() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("");
    let script = "import mmap, os, sys
file = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
os.write(file, b'film')
pages = mmap.mmap(file, 4)
pages[0:1] = b'F'
os.ftruncate(file, 6)
pages.close()
os.fsync(file)";
    crate::support::run(
        std::process::Command::new("python3").args(["-c", script]).arg(mount.path("film")),
    );
    assert_eq!(fs::read(sandbox.origin.join("film")).unwrap(), b"Film\0\0");
}

#[test]
fn a_file_keeps_the_size_that_was_written_when_the_origin_will_not_say() {
    let sandbox = Sandbox::new();
    sandbox.film("film", 0);
    let origin = sandbox.slow_origin("--ttl 0s");
    let mount = origin.mount("");
    let file = open_to_write(&mount.path("film"));
    file.write_all_at(&[1; 9000], 0).unwrap();
    origin.set("--fail metadata");
    assert_eq!(
        (file.metadata().unwrap().len(), rustix::fs::seek(&file, rustix::fs::SeekFrom::End(0))),
        (9000, Ok(9000))
    );
}
