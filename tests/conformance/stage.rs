//! What one run of a scenario works with: its folder, as seen from each place.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use std::{panic, thread};

use anyhow::{Context, Result, ensure};
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, utimensat};
use rustix::process::{Gid, Uid};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use crate::cache::Cache;
use crate::film::Film;
use crate::origin::{self, Origin};
use crate::outcome::Side;
use crate::scenario::Way;
use crate::support::MIB;
use crate::viewer::Viewer;

/// Half of it is more than a viewer's opening and all that the kernel and reelfs read ahead.
pub const FILM_SIZE: u64 = 2 * MIB;

/// The ttl, the second for which the origin trusts what it knows, and two more.
pub const SETTLING_TIME: Duration = Duration::from_secs(4);

pub struct Stage {
    pub origin: Arc<Origin>,
    pub way: Way,
    cache: Option<Arc<Cache>>,
    folder: String,
}

impl Stage {
    pub fn new(origin: Arc<Origin>, cache: Option<Arc<Cache>>, side: Side, way: Way) -> Self {
        Self { origin, way, cache, folder: Self::folder_name(side, way) }
    }

    pub fn folder_name(side: Side, way: Way) -> String {
        format!("{side:?}-{way:?}").to_lowercase()
    }

    /// The run's folder within some mount of the library.
    pub fn within(&self, root: &Path, name: impl AsRef<Path>) -> PathBuf {
        root.join(&self.folder).join(name).components().collect()
    }

    /// The mount point of the tree under test.
    pub fn root(&self) -> &Path {
        self.cache.as_ref().map_or(self.origin.point(), |cache| &cache.point)
    }

    pub fn in_tree(&self, name: impl AsRef<Path>) -> PathBuf {
        self.within(self.root(), name)
    }

    pub fn in_origin(&self, name: impl AsRef<Path>) -> PathBuf {
        self.within(self.origin.point(), name)
    }

    pub fn on_server(&self, name: impl AsRef<Path>) -> PathBuf {
        self.within(self.origin.disks()[0], name)
    }

    /// The path by which this run makes its changes.
    pub fn to_change(&self, name: impl AsRef<Path>) -> PathBuf {
        match self.way {
            Way::Tree => self.in_tree(name),
            Way::Origin => self.in_origin(name),
            Way::Server => self.on_server(name),
            Way::Client => self.within(&self.origin.client_point(), name),
        }
    }

    pub fn is_bare(&self) -> bool {
        self.cache.is_none()
    }

    pub fn cache(&self) -> &Cache {
        self.cache.as_ref().expect("a run through the mount")
    }

    pub fn cache_has_died(&self) -> bool {
        self.cache.as_ref().is_some_and(|cache| cache.has_died())
    }

    /// Puts an old film in the library. Do so before the first look at its folder.
    pub fn film(&self, name: &str, size: u64) -> Film {
        put_film(&self.on_server(""), name, size)
    }

    /// The same for a small file.
    pub fn file(&self, name: &str, text: &str) {
        put_file(&self.on_server(name), text.as_bytes());
    }

    /// Writes a new film in this run's way, and waits until the server has it.
    pub fn write_film(&self, name: &str, size: u64) -> Result<Film> {
        let film = Film::new(name, size);
        self.write(name, &film.bytes(0..size))?;
        Ok(film)
    }

    pub fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let written = File::create(self.to_change(name)).and_then(|mut it| it.write_all(bytes));
        written.with_context(|| format!("writing {name}"))?;
        self.arrives(name, bytes)
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        fs::rename(self.to_change(from), self.to_change(to))
            .with_context(|| format!("renaming {from} to {to}"))
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        fs::remove_file(self.to_change(name)).with_context(|| format!("removing {name}"))
    }

    pub fn set_mtime(&self, name: &str, time: SystemTime) -> Result<()> {
        set_mtime(&self.to_change(name), time).with_context(|| format!("touching {name}"))
    }

    /// Waits until the server has these bytes, since rclone uploads a file after it is closed.
    pub fn arrives(&self, name: &str, bytes: &[u8]) -> Result<()> {
        until(|| {
            let found =
                fs::read(self.on_server(name)).with_context(|| format!("the server's {name}"))?;
            ensure!(found == bytes, "the server's {name} is not what was written");
            Ok(())
        })
    }

    pub fn open(&self, film: &Film) -> Result<Viewer> {
        Viewer::open(&self.in_tree(&film.name), film)
    }

    /// Opens a name anew and plays all of `film`. It may once have had the bytes of `earlier`.
    pub fn expect(&self, name: &str, film: &Film, earlier: &[&Film]) -> Result<()> {
        let mut viewer = Viewer::open(&self.in_tree(name), film)?;
        earlier.iter().for_each(|film| viewer.excuse(film));
        viewer.play_to_end().with_context(|| format!("{name}, opened anew"))
    }

    /// Gets all of a film into whatever cache there is.
    pub fn warm(&self, film: &Film) -> Result<()> {
        if let Some(cache) = &self.cache {
            cache.command("warm", &self.in_tree(&film.name))?;
        }
        self.open(film)?.play_to_end()
    }

    /// Waits until every change so far has to show.
    pub fn settle(&self) {
        thread::sleep(SETTLING_TIME);
    }

    /// What a media server does after a change: it lists and examines everything. A name may
    /// vanish meanwhile, so errors are left to the checks that follow.
    pub fn scan(&self) {
        fn walk(folder: &Path) {
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                if entry.metadata().is_ok_and(|it| it.is_dir()) {
                    walk(&entry.path());
                }
            }
        }
        walk(&self.in_tree(""));
    }

    /// Makes the kernel forget the files of the tree under test, and of the origin below it.
    pub fn forget(&self) {
        if let Some(cache) = &self.cache {
            origin::forget(&cache.point);
        }
        // Time for reelfs to hear of it and to close what it keeps open for a while.
        self.settle();
        origin::forget(self.origin.point());
    }
}

/// When the library's old films were last changed. It is in whole seconds, as sshfs has them.
pub fn long_ago() -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_600_000_000)
}

pub fn put_film(folder: &Path, name: &str, size: u64) -> Film {
    let film = Film::new(name, size);
    put_file(&folder.join(name), &film.bytes(0..size));
    film
}

pub fn put_file(path: &Path, bytes: &[u8]) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
    set_mtime(path, long_ago()).unwrap();
}

/// By its path, since some origins take an open for writing as the start of a new file.
pub fn set_mtime(path: &Path, time: SystemTime) -> std::io::Result<()> {
    let time = Timespec::try_from(time.duration_since(UNIX_EPOCH).unwrap()).unwrap();
    let times = Timestamps { last_access: time, last_modification: time };
    Ok(utimensat(CWD, path, &times, AtFlags::empty())?)
}

/// The sorted names in a folder.
pub fn list(folder: impl AsRef<Path>) -> Result<Vec<String>> {
    let entries = fs::read_dir(folder).context("opening a folder")?;
    let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    let mut names = names.collect::<Result<Vec<_>>>().context("listing a folder")?;
    names.sort();
    Ok(names)
}

pub fn expect_names(folder: impl AsRef<Path>, names: &[&str]) -> Result<()> {
    let found = list(folder)?;
    ensure!(found == names, "a folder has {found:?}, and not {names:?}");
    Ok(())
}

/// Waits for something that happens in the background, with no promise of when.
pub fn until(mut check: impl FnMut() -> Result<()>) -> Result<()> {
    let (started, mut pause) = (Instant::now(), Duration::from_millis(20));
    loop {
        match check() {
            Err(_) if started.elapsed() < Duration::from_secs(20) => thread::sleep(pause),
            result => return result,
        }
        pause = (pause * 2).min(Duration::from_secs(1));
    }
}

pub fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Acts as a user whose group has the same number, and who is also in `groups`.
pub fn as_user<T: Send>(id: u32, groups: &[u32], act: impl FnOnce() -> T + Send) -> T {
    let as_user = || {
        let (uid, gid) = (Uid::from_raw(id), Gid::from_raw(id));
        set_thread_groups(&Vec::from_iter(groups.iter().map(|&it| Gid::from_raw(it)))).unwrap();
        set_thread_res_gid(gid, gid, gid).unwrap();
        set_thread_res_uid(uid, uid, uid).unwrap();
        act()
    };
    thread::scope(|scope| scope.spawn(as_user).join())
        .unwrap_or_else(|cause| panic::resume_unwind(cause))
}
