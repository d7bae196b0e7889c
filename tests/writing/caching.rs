//! What becomes of cached bytes when their file is changed through the mount.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::thread;
use std::time::UNIX_EPOCH;

use rustix::fs::{CWD, RenameFlags, XattrFlags, renameat_with, setxattr};

use super::open_to_write;
use crate::support::{MIB, Mount, Sandbox, errno, eventually, open_direct, reelfs, run};

#[test]
fn cached_data_follows_a_file_through_an_import_and_across_restarts() {
    let sandbox = Sandbox::new();
    sandbox.folder("origin/downloads");
    let [mut film, mut other] = ["downloads/film", "other"].map(|name| sandbox.film(name, 6 * MIB));
    let mut mount = sandbox.cached("--ram 2MiB");
    run(&mut reelfs("warm", mount.point()));
    let rename = |mount: &Mount, from, to| fs::rename(mount.path(from), mount.path(to)).unwrap();
    type Step<'a> = (&'a str, &'a dyn Fn(&Mount));
    let steps: [Step; 7] = [
        ("downloads/renamed", &|mount| rename(mount, "downloads/film", "downloads/renamed")),
        ("done/renamed", &|mount| rename(mount, "downloads", "done")),
        ("film", &|mount| fs::hard_link(mount.path("done/renamed"), mount.path("film")).unwrap()),
        ("done/renamed", &|mount| {
            fs::set_permissions(mount.path("film"), Permissions::from_mode(0o640)).unwrap()
        }),
        ("film", &|mount| fs::remove_file(mount.path("done/renamed")).unwrap()),
        ("film", &|mount| {
            setxattr(mount.path("film"), "user.seen", b"1", XattrFlags::empty()).unwrap();
            open_to_write(&mount.path("film")).set_modified(UNIX_EPOCH).unwrap();
        }),
        ("other", &|mount| {
            renameat_with(CWD, mount.path("film"), CWD, mount.path("other"), RenameFlags::EXCHANGE)
                .unwrap()
        }),
    ];
    for (number, (name, step)) in steps.into_iter().enumerate() {
        let handle = open_direct(&mount.path(&film.name));
        step(&mount);
        film.play(&handle, 0..film.size, MIB);
        drop(handle);
        film.name = name.into();
        mount.unmount();
        mount = sandbox.cached("--ram 2MiB");
        film.check_in(mount.point());
        assert_eq!(mount.settled().origin_bytes, 0, "step {number}");
    }
    // A new file under the name that it was first cached by does not push it out.
    sandbox.folder("origin/downloads");
    sandbox.film("downloads/film", MIB).check_in(mount.point());
    other.name = "film".into();
    [film, other].iter().for_each(|it| it.check_in(mount.point()));
    assert_eq!(mount.settled().origin_bytes, MIB);
}

#[test]
fn a_rename_keeps_what_ram_holds() {
    let sandbox = Sandbox::new();
    let mut film = sandbox.film("old", 4 * MIB);
    let mount = sandbox.mount("--ttl 0s");
    film.check_in(mount.point());
    fs::rename(mount.path("old"), mount.path("new")).unwrap();
    assert!(!mount.path("old").exists());
    film.name = "new".into();
    film.check_in(mount.point());
    assert_eq!(mount.settled().origin_bytes, film.size);
}

#[test]
fn a_fetch_that_a_write_overtakes_is_never_cached() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.origin.join("film"), vec![1; MIB as usize]).unwrap();
    // No stamp will tell of the write.
    let origin = sandbox.slow_origin("--no-times --hang reads");
    let mount = origin.cached("--ttl never");
    let reader = open_direct(&mount.path("film"));
    let read = |file: &File| {
        let mut byte = [0];
        file.read_exact_at(&mut byte, 5).map(|()| byte[0]).unwrap()
    };
    thread::scope(|scope| {
        scope.spawn(|| read(&reader));
        eventually("the fetch", || origin.count("held") > 0);
        open_to_write(&mount.path("film")).write_all_at(&[2], 5).unwrap();
        origin.set("--latency 0s");
    });
    assert_eq!([read(&reader), read(&File::open(mount.path("film")).unwrap())], [2, 2]);
    // Once its writer has gone, it is cached again.
    eventually("hits", || read(&reader) == 2 && mount.status().ram.used_bytes > 0);
    drop(reader);
    mount.unmount();
    assert_eq!(read(&File::open(origin.cached("--ttl never").path("film")).unwrap()), 2);
}

#[test]
fn a_file_that_the_kernel_reads_from_the_ssd_is_busy_until_it_is_closed() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", MIB);
    let mount = sandbox.cached("--passthrough");
    run(&mut reelfs("warm", mount.point()));
    let reader = File::open(mount.path("film")).unwrap();
    assert_eq!(errno(fs::write(mount.path("film"), "new")), libc::ETXTBSY);
    film.play(&reader, 0..film.size, MIB);
    drop(reader);
    fs::write(mount.path("film"), "new").unwrap();
    assert_eq!(fs::read(mount.path("film")).unwrap(), b"new");
}
