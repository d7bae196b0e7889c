//! The cache directory: what may be in it, and the lock that gives it to one mount.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::CacheError;
use crate::policy::ssd::FileNumber;
use crate::text::printable;

/// The version of the layout, the ledger and the index together. See docs/formats.md.
pub(super) const FORMAT: u32 = 2;
const MARKER: &str = "reelfs-cache";
const MARKER_TEXT: &str = "reelfs cache format ";
pub(super) const METADATA_DB: &str = "notes.db";
const OURS: [&str; 10] = [
    MARKER,
    "ledger",
    "index.db",
    "index.db-journal",
    "data",
    METADATA_DB,
    "notes.db-journal",
    "notes.unsaved",
    "pins",
    "pins.new",
];
/// The previous daemon may still be writing its index after its unmount.
const LOCK_WAIT: Duration = Duration::from_secs(3);

pub(super) struct Directory {
    pub path: PathBuf,
    /// The folder itself, locked, until it is given up.
    lock: Mutex<Option<File>>,
}

impl Directory {
    /// Takes the directory, making it if need be. One that is refused is left as it was.
    pub fn claim(path: &Path) -> Result<Self, CacheError> {
        make_folder(path)?;
        let path = path.canonicalize()?;
        let mut text = Vec::new();
        let is_ours = match File::open(path.join(MARKER)) {
            Ok(marker) => marker.take(256).read_to_end(&mut text).map(|_| true)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => false,
            Err(error) => return Err(error.into()),
        };
        let line = str::from_utf8(&text).ok().and_then(|text| text.lines().next());
        if let Some(format) = line.and_then(|line| line.strip_prefix(MARKER_TEXT)?.parse().ok()) {
            check_format(format)?;
        }
        // A ledger is as good a sign of ownership, should the marker have been deleted.
        let is_ours = is_ours || super::ledger::is_ledger(&path.join("ledger"));
        for entry in fs::read_dir(&path)? {
            let name = entry?.file_name();
            if name != "lost+found" && !(is_ours && OURS.iter().any(|ours| name == *ours)) {
                return Err(CacheError::Foreign(printable(name)));
            }
        }

        let lock = File::open(&path)?;
        let started = Instant::now();
        loop {
            match lock.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(error.into()),
                Err(TryLockError::WouldBlock) if started.elapsed() > LOCK_WAIT => {
                    return Err(CacheError::Busy);
                }
                Err(TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(10)),
            }
        }
        // Before anything else, so that a start that is cut short leaves a folder that is ours.
        private_file().create(true).open(path.join(MARKER))?;
        Ok(Self { path, lock: Mutex::new(Some(lock)) })
    }

    /// Whether it has ever been set up to the end.
    pub fn was_used(&self) -> bool {
        self.data().exists() || self.index().exists()
    }

    /// Completes or mends the layout. Call it once there is a ledger.
    pub fn set_up(&self) -> io::Result<()> {
        self.keep()?;
        if fs::metadata(&self.path)?.mode() & 0o777 != 0o700 {
            fs::set_permissions(&self.path, Permissions::from_mode(0o700))?;
        }
        let (path, text) = (self.path.join(MARKER), format!("{MARKER_TEXT}{FORMAT}\n"));
        if self.data().is_dir() && fs::read(&path).is_ok_and(|found| found == text.as_bytes()) {
            return Ok(());
        }
        let marker = private_file().create(true).truncate(true).open(path)?;
        marker.write_all_at(text.as_bytes(), 0)?;
        marker.sync_all()?;
        make_folder(&self.data())?;
        File::open(&self.path)?.sync_all()
    }

    /// Makes and locks the folder anew if it has been deleted.
    pub fn keep(&self) -> io::Result<()> {
        let mut lock = self.lock.lock();
        let lock =
            lock.as_mut().ok_or_else(|| io::Error::other("the directory has been given up"))?;
        let is_deleted = match lock.metadata() {
            // This is how a FUSE file system says it.
            Err(error) if matches!(error.raw_os_error(), Some(libc::ESTALE | libc::ENOENT)) => true,
            folder => folder?.nlink() == 0,
        };
        if is_deleted {
            make_folder(&self.path)?;
            let folder = File::open(&self.path)?;
            folder.try_lock()?;
            *lock = folder;
        }
        Ok(())
    }

    pub fn unlock(&self) {
        // A child that is being started may have a copy of the descriptor, so closing is not enough.
        self.lock.lock().take().map(|folder| folder.unlock());
    }

    /// An update of its access time would be a write that nobody counts, and may wait.
    pub fn open_title(&self, file: FileNumber) -> io::Result<File> {
        File::options()
            .read(true)
            .custom_flags(libc::O_NOATIME | libc::O_NOFOLLOW)
            .open(self.title_file(file))
    }

    pub fn ledger(&self) -> PathBuf {
        self.path.join("ledger")
    }

    pub fn index(&self) -> PathBuf {
        self.path.join("index.db")
    }

    pub fn metadata(&self) -> PathBuf {
        self.path.join(METADATA_DB)
    }

    pub fn unsaved_mark(&self) -> PathBuf {
        self.path.join("notes.unsaved")
    }

    pub fn pins(&self) -> PathBuf {
        self.path.join("pins")
    }

    pub fn data(&self) -> PathBuf {
        self.path.join("data")
    }

    pub fn title_file(&self, file: FileNumber) -> PathBuf {
        self.data().join(file_name(file))
    }

    /// The title files on the disk. Anything else in their folder is not ours to touch.
    pub fn title_files(&self) -> io::Result<impl Iterator<Item = io::Result<FileNumber>>> {
        let ours = |entry: fs::DirEntry| {
            let name = entry.file_name().into_string().ok()?;
            let file = FileNumber(u64::from_str_radix(&name, 16).ok()?);
            (name == file_name(file) && entry.file_type().ok()?.is_file()).then_some(file)
        };
        Ok(fs::read_dir(self.data())?.filter_map(move |entry| entry.map(ours).transpose()))
    }

    pub fn free_bytes(&self) -> io::Result<u64> {
        let disk = rustix::fs::statvfs(&self.path)?;
        Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
    }
}

fn make_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

fn file_name(file: FileNumber) -> String {
    format!("{:016x}", file.0)
}

pub(super) fn check_format(format: u32) -> Result<(), CacheError> {
    if format > FORMAT { Err(CacheError::Newer(format)) } else { Ok(()) }
}

/// For reading and writing, by the owner alone, and never through a symlink.
pub(super) fn private_file() -> fs::OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    options
}
