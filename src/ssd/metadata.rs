//! The saved metadata: listings, attributes and other small facts that outlast a mount. It has a
//! database of its own, within the directory's size and its budget. If an entry is damaged or was
//! never written, the origin is asked again.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags, OptionalExtension, params};
use twox_hash::{XxHash3_64, XxHash3_128};

use super::directory::{FORMAT, private_file};
use super::index::{PAGE_BYTES, is_damage};

/// Entries that wait to be written. Past this they are dropped.
const MOST_PENDING_BYTES: usize = 32 << 20;
const PENDING_OVERHEAD: usize = 96;

/// Entries of one group lie side by side, so a folder's are written together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MetadataKey {
    row: i64,
    /// Tells apart keys that share a row.
    check: u64,
    /// When the file is full, the highest go first, and those of zero never do.
    pub(super) rank: u8,
}

impl MetadataKey {
    pub fn new(group: &[u8], name: &[u8], rank: u8) -> Self {
        let group = XxHash3_64::oneshot(group);
        let name = XxHash3_128::oneshot_with_seed(group, name);
        Self {
            row: (group << 32 | u64::from(name as u32)) as i64,
            check: (name >> 64) as u64,
            rank,
        }
    }
}

#[derive(Clone)]
pub(crate) struct MetadataEntry {
    /// In nanoseconds since 1970.
    pub at: i64,
    pub value: Arc<[u8]>,
}

#[derive(Clone)]
pub(super) struct Pending {
    /// `None` deletes it.
    pub entry: Option<MetadataEntry>,
    /// Whether it is worth writing where only its time has changed.
    pub is_time_vital: bool,
}

impl Pending {
    pub fn len(&self) -> usize {
        self.entry.as_ref().map_or(0, |entry| entry.value.len())
    }
}

#[derive(Default)]
pub(super) struct Queue {
    pub entries: BTreeMap<MetadataKey, Pending>,
    bytes: usize,
    /// An invalidation is not on the disk yet ...
    pub has_invalidations: bool,
    /// ... or never will be.
    pub lost_invalidations: bool,
}

impl Queue {
    pub fn push(&mut self, key: MetadataKey, pending: Pending) -> bool {
        let has_room = self.bytes < MOST_PENDING_BYTES;
        if has_room {
            self.bytes += pending.len() + PENDING_OVERHEAD;
            self.bytes -=
                self.entries.insert(key, pending).map_or(0, |it| it.len() + PENDING_OVERHEAD);
        }
        has_room
    }

    /// Takes it off the queue, unless a later one has taken its place.
    pub fn written(&mut self, key: MetadataKey, written: &Pending) {
        let value = |pending: &Pending| {
            pending.entry.as_ref().map(|entry| (entry.at, Arc::as_ptr(&entry.value)))
        };
        if self.entries.get(&key).is_some_and(|it| value(it) == value(written)) {
            self.bytes -= self.entries.remove(&key).map_or(0, |it| it.len() + PENDING_OVERHEAD);
        }
    }
}

pub(super) struct MetadataFile {
    path: PathBuf,
    connection: Option<Connection>,
    /// The file may be another mount's, so it counts as empty and is left alone.
    is_retired: bool,
}

fn seal(check: u64, at: i64, value: &[u8]) -> i64 {
    (XxHash3_64::oneshot_with_seed(check, value) ^ at as u64) as i64
}

impl MetadataFile {
    pub fn new(path: PathBuf) -> Self {
        Self { path, connection: None, is_retired: false }
    }

    pub fn len(&self) -> u64 {
        if self.is_retired { 0 } else { fs::metadata(&self.path).map_or(0, |file| file.len()) }
    }

    pub fn retire(&mut self) {
        (self.connection, self.is_retired) = (None, true);
    }

    pub fn discard(&mut self) {
        if self.is_retired {
            return;
        }
        self.connection = None;
        let _ = fs::remove_file(self.path.with_extension("db-journal"));
        let _ = fs::remove_file(&self.path);
    }

    /// Runs `work`, and starts afresh if it finds the file damaged.
    fn with<T>(
        &mut self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T>,
    ) -> rusqlite::Result<T> {
        let result = self.connect().and_then(work);
        if result.as_ref().is_err_and(is_damage) {
            self.discard();
        }
        result
    }

    fn connect(&mut self) -> rusqlite::Result<&mut Connection> {
        let is_new = self.len() == 0;
        if let Some(connection) = self.connection.take().filter(|_| !is_new) {
            return Ok(self.connection.insert(connection));
        }
        let _ = private_file().create(true).open(&self.path);
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE
            | OpenFlags::SQLITE_OPEN_NO_MUTEX
            | OpenFlags::SQLITE_OPEN_NOFOLLOW;
        let connection = Connection::open_with_flags(&self.path, flags)?;
        connection.execute_batch("PRAGMA journal_mode = TRUNCATE; PRAGMA temp_store = MEMORY;")?;
        if is_new {
            connection.execute_batch(&format!(
                "PRAGMA page_size = {PAGE_BYTES}; BEGIN;
                 CREATE TABLE notes (key INTEGER PRIMARY KEY, rest INTEGER, rank INTEGER, at INTEGER,
                     seal INTEGER, value BLOB);
                 PRAGMA user_version = {FORMAT}; COMMIT;"
            ))?;
        }
        Ok(self.connection.insert(connection))
    }

    /// The intact entries whose rows lie between these two.
    fn read(&mut self, rows: [i64; 2]) -> Vec<(MetadataKey, MetadataEntry)> {
        if self.len() == 0 {
            return Vec::new();
        }
        let read = |connection: &mut Connection| {
            let mut query =
                connection.prepare_cached("SELECT * FROM notes WHERE key BETWEEN ? AND ?")?;
            let entries = query.query_map(rows, |row| {
                let key = MetadataKey {
                    row: row.get(0)?,
                    check: row.get::<_, i64>(1)? as u64,
                    rank: row.get(2)?,
                };
                let entry =
                    MetadataEntry { at: row.get(3)?, value: row.get_ref(5)?.as_blob()?.into() };
                Ok((row.get::<_, i64>(4)? == seal(key.check, entry.at, &entry.value))
                    .then_some((key, entry)))
            })?;
            entries.filter_map(Result::transpose).collect()
        };
        self.with(read).unwrap_or_default()
    }

    pub fn get(&mut self, key: MetadataKey) -> Option<MetadataEntry> {
        self.read([key.row; 2]).pop().filter(|(found, _)| *found == key).map(|(_, entry)| entry)
    }

    pub fn group(&mut self, group: &[u8]) -> Vec<MetadataEntry> {
        let first = MetadataKey::new(group, b"", 0).row >> 32 << 32;
        self.read([first, first | i64::from(u32::MAX)])
            .into_iter()
            .map(|(_, entry)| entry)
            .collect()
    }

    /// The entries that give way first to one of this rank.
    pub fn least(&mut self, count: usize, rank: u8) -> Vec<MetadataKey> {
        let least = |connection: &mut Connection| {
            let sql = "SELECT key FROM notes WHERE rank >= ? ORDER BY rank DESC, at LIMIT ?";
            let key = |row: &rusqlite::Row| Ok(MetadataKey { row: row.get(0)?, check: 0, rank });
            connection.prepare(sql)?.query_map(params![rank.max(1), count as i64], key)?.collect()
        };
        self.with(least).unwrap_or_default()
    }

    /// Writes all or nothing, and lets the file grow to `most_bytes`.
    pub fn write(
        &mut self,
        entries: &[(MetadataKey, Pending)],
        most_bytes: u64,
    ) -> rusqlite::Result<()> {
        self.with(|connection| {
            let pages = format!("PRAGMA max_page_count = {}", most_bytes / PAGE_BYTES);
            connection.query_row(&pages, [], |_| Ok(())).optional()?;
            let batch = connection.transaction()?;
            for (MetadataKey { row, check, rank }, Pending { entry, .. }) in entries {
                match entry {
                    None => {
                        batch.prepare_cached("DELETE FROM notes WHERE key = ?")?.execute([row])?
                    }
                    Some(MetadataEntry { at, value }) => batch
                        .prepare_cached(
                            "INSERT INTO notes VALUES (?1, ?2, ?6, ?3, ?4, ?5)
                             ON CONFLICT DO UPDATE SET rest = ?2, rank = ?6, at = ?3, seal = ?4, value = ?5",
                        )?
                        .execute(params![
                            row,
                            *check as i64,
                            at,
                            seal(*check, *at, value),
                            &**value,
                            rank
                        ])?,
                };
            }
            batch.commit()
        })
    }
}

/// The entries that wait, and those that are written. `file` is never locked while `queue` is.
pub(super) struct MetadataDb {
    pub queue: Mutex<Queue>,
    pub file: Mutex<MetadataFile>,
}
