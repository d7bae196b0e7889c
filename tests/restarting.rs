//! Mounting again while the last daemon is still in use.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::mount::{MntFlags, umount2};

use crate::namespace::bind;
use crate::support::{
    Etcd, Film, MIB, Mount, REELFS, Sandbox, Unmounts, eventually, free_port, open_direct, reelfs,
    refused, run,
};

/// Another mount namespace, with a copy of every mount. It goes when this is dropped.
struct Container(Child);

impl Container {
    fn start() -> Self {
        let mut unshare = Command::new("unshare");
        unshare.args(["--mount", "sh", "-c", "echo; read -r _"]);
        let mut child = unshare.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        Self(child)
    }

    fn view_of(&self, path: &Path) -> PathBuf {
        format!("/proc/{}/root{}", self.0.id(), path.display()).into()
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A film that is larger than RAM, and flags for all that only one daemon can have.
struct Setting {
    _etcd: Etcd,
    sandbox: Sandbox,
    film: Film,
    http: u16,
    flags: String,
}

impl Setting {
    fn new(has_chosen_cache: bool) -> Self {
        let sandbox = Sandbox::new();
        let ([etcd, http, peer], folder) = ([(); 3].map(|()| free_port()), sandbox.path(""));
        let folder = folder.display();
        fs::write(sandbox.path("secret"), "a secret that is long enough").unwrap();
        let cache =
            if has_chosen_cache { format!("--cache-dir {folder}/cache") } else { "".into() };
        let flags = format!(
            "{cache} --cache-size 64MiB --ram 4MiB --http {http} --record-trace {folder}/trace \
             --cluster http://127.0.0.1:{etcd} --cluster-secret-file {folder}/secret \
             --peer-listen 127.0.0.1:{peer}"
        );
        let film = sandbox.film("film", 12 * MIB);
        Self { _etcd: Etcd::start(&sandbox, "etcd", etcd, ""), sandbox, film, http, flags }
    }

    fn mount(&self, point: &str) -> Mount {
        Mount::start(&self.sandbox.origin, &self.sandbox.folder(point), &self.flags)
    }

    /// The first mount, with the film on its SSD, and the cache directory.
    fn first(&self) -> (Mount, String) {
        let mount = self.mount("mnt");
        run(&mut reelfs("warm", &mount.path("film")));
        let directory = mount.ssd().directory;
        (mount, directory)
    }

    /// Checks that `new` has all that the first mount had.
    fn assert_succeeded_by(&self, new: &Mount, directory: &str) {
        let fetched_before = new.status().origin_bytes;
        self.film.play(&open_direct(&new.path("film")), 0..self.film.size, MIB);
        let (ssd, status) = (new.ssd(), new.status());
        assert_eq!((&*ssd.directory, ssd.last_error), (directory, None));
        assert_eq!((status.origin_bytes, status.trace.unwrap().stopped), (fetched_before, None));
        eventually("the cluster", || new.status().cluster.unwrap().state == "ok");
        let (mut server, mut page) =
            (TcpStream::connect(("127.0.0.1", self.http)).unwrap(), String::new());
        server.write_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        server.read_to_string(&mut page).unwrap();
        assert!(page.contains("reelfs_ssd_up 1"), "{page}");
    }
}

fn await_end(mount: &mut Mount) {
    eventually("the old daemon's end", || mount.daemon.child.try_wait().unwrap().is_some());
    assert!(mount.daemon.child.wait().unwrap().success());
}

fn change_times(folder: &Path) -> BTreeMap<PathBuf, (i64, i64)> {
    let entries = [folder.into(), folder.join("data")].map(|it: PathBuf| fs::read_dir(it).unwrap());
    let dated = |entry: fs::DirEntry| {
        let found = entry.metadata().unwrap();
        (entry.path(), (found.ctime(), found.ctime_nsec()))
    };
    entries.into_iter().flatten().flatten().map(dated).collect()
}

#[test]
fn unmount_frees_the_cache_and_the_ports_of_a_daemon_that_a_container_keeps() {
    for has_chosen_cache in [true, false] {
        let setting = Setting::new(has_chosen_cache);
        let ((mut old, directory), film) = (setting.first(), &setting.film);
        run(&mut reelfs("pin", &old.path("film")));
        let container = Container::start();
        let inside = container.view_of(old.point());
        let open = open_direct(&inside.join("film"));
        film.play(&open, 0..2 * MIB, MIB);

        let started = Instant::now();
        let output = reelfs("unmount", old.point()).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success() && said.contains("lives on"), "{said}");
        assert!(started.elapsed() < Duration::from_secs(10), "it waited for the daemon's end");

        // Whatever the container does now, the directory is left alone.
        let (directory_path, other) = (Path::new(&directory), setting.sandbox.film("other", MIB));
        let before = change_times(directory_path);
        film.play(&open, 2 * MIB..film.size, MIB);
        other.check_in(&inside);
        fs::rename(inside.join("other"), inside.join("renamed")).unwrap();
        fs::write(inside.join("subtitles"), "words").unwrap();
        assert_eq!(fs::read_dir(&inside).unwrap().count(), 3);
        refused(&mut in_container(&container, "unpin", &old.path("film")), &["given up its cache"]);
        let status = run(in_container(&container, "status", old.point()).arg("--json"));
        assert_eq!(serde_json::from_str::<reelfs::Status>(&status).unwrap().http, None);
        assert_eq!(change_times(directory_path), before);
        let descriptors = fs::read_dir(format!("/proc/{}/fd", old.daemon.child.id())).unwrap();
        let mut held = descriptors.flatten().filter_map(|it| fs::read_link(it.path()).ok());
        assert_eq!(held.find(|path| path.starts_with(directory_path)), None);

        let new = setting.mount("mnt");
        setting.assert_succeeded_by(&new, &directory);
        film.play(&open, 0..film.size, MIB);
        drop((open, container));
        await_end(&mut old);
        setting.assert_succeeded_by(&new, &directory);
    }
}

fn in_container(container: &Container, command: &str, path: &Path) -> Command {
    let mut nsenter = Command::new("nsenter");
    nsenter.args(["--mount", "--target", &container.0.id().to_string(), REELFS, command]).arg(path);
    nsenter
}

#[test]
fn a_mount_takes_over_from_a_daemon_that_was_unmounted_lazily_with_a_film_open() {
    for (has_chosen_cache, point) in [(true, "mnt"), (false, "mnt"), (false, "elsewhere")] {
        let setting = Setting::new(has_chosen_cache);
        let ((mut old, directory), film) = (setting.first(), &setting.film);
        let open = open_direct(&old.path("film"));
        film.play(&open, 0..2 * MIB, MIB);
        umount2(old.point(), MntFlags::MNT_DETACH).unwrap();

        // The film plays on throughout.
        let new = std::thread::scope(|scope| {
            let (playing, stop) = std::sync::mpsc::channel::<()>();
            let open = &open;
            scope.spawn(move || {
                while stop.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty) {
                    film.play(open, 0..film.size, MIB);
                }
            });
            let new = setting.mount(point);
            drop(playing);
            new
        });
        setting.assert_succeeded_by(&new, &directory);
        // What the new mount does to the title's file is nothing to the old one.
        run(&mut reelfs("evict", &new.path("film")));
        film.play(&open, 0..film.size, MIB);
        run(&mut reelfs("warm", &new.path("film")));
        drop(open);
        await_end(&mut old);
        setting.assert_succeeded_by(&new, &directory);
    }
}

#[test]
fn a_daemon_keeps_its_cache_while_it_is_mounted_or_nobody_wants_it() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 8 * MIB);
    let first = sandbox.cached("--ram 4MiB --cache-size 32MiB");
    run(&mut reelfs("warm", &first.path("film")));
    let second = Unmounts(sandbox.folder("second"));
    let is_locked = || File::open(sandbox.path("cache")).unwrap().try_lock().is_err();

    // A container unmounts its own copy, and then wants the same mount point and cache.
    let container = Container::start();
    let output = in_container(&container, "unmount", first.point()).output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success() && said.contains("keeps its cache"), "{said}");
    let (mut mount, started) = (in_container(&container, "mount", &sandbox.origin), Instant::now());
    mount.arg(first.point()).arg("--cache-dir").arg(sandbox.path("cache"));
    refused(&mut mount, &["another mount is using it"]);
    assert!(started.elapsed() < Duration::from_secs(10));

    bind(first.point(), &second.0);
    run(&mut reelfs("unmount", first.point()));
    assert!(is_locked());

    let open = open_direct(&second.0.join("film"));
    umount2(&second.0, MntFlags::MNT_DETACH).unwrap();
    let unrelated = Mount::start(&sandbox.origin, &sandbox.folder("unrelated"), "");
    assert!(is_locked());
    let output = reelfs("unmount", unrelated.point()).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    film.play(&open, 0..film.size, MIB);
}
