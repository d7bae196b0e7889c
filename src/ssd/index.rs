//! The index: an SQLite database of titles, segments and checksums. Nothing read from it is
//! trusted further than a checksum can confirm.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, Row, params};

use super::CacheError;
use super::directory::{FORMAT, check_format};
use super::history;
use super::sums::SegmentKey;
use crate::policy::ssd::{
    BANDS, Blocks, FileNumber, History, Layout, Lessons, Name, Partition, Pin, Popularity, Rows,
    Segment, SegmentId, TitleRecord, TitleRow, Titles, Version, charge_for,
};
use crate::units::Bytes;

pub(super) const PAGE_BYTES: u64 = 4096;
pub(super) const INDEX_LOST: &str = "the index was damaged, so the cache starts empty";
/// "reel"
const APPLICATION_ID: u32 = 0x7265_656c;

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS titles (
        name INTEGER PRIMARY KEY, inode INTEGER, stamp INTEGER, size INTEGER, file INTEGER,
        reach BLOB, reach_at REAL);
    CREATE TABLE IF NOT EXISTS segments (
        file INTEGER, segment INTEGER, blocks BLOB, secondary INTEGER, requests INTEGER,
        played REAL, admitted_at REAL, read_at REAL, PRIMARY KEY (file, segment)) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS sums (
        file INTEGER, segment INTEGER, runs BLOB, PRIMARY KEY (file, segment));";
/// From format 1 to format 2. It rewrites no row, and is made with the first batch, so the
/// budget covers it.
const ADD_HISTORY: &str = "
    ALTER TABLE titles ADD COLUMN history BLOB;
    ALTER TABLE titles ADD COLUMN pin_head INTEGER;
    ALTER TABLE titles ADD COLUMN pin_tail INTEGER;
    CREATE TABLE lessons (id INTEGER PRIMARY KEY, json TEXT);";

#[derive(Default)]
pub(super) struct Contents {
    pub titles: Titles,
    pub lessons: Lessons,
    /// Rows of segments that belong to no title, or make no sense.
    pub strays: Rows,
}

pub(super) struct Index {
    path: PathBuf,
    most_bytes: u64,
    connection: Option<Connection>,
}

/// Whether the error says that the file is beyond use, and not that the disk is busy or full.
pub(super) fn is_damage(error: &rusqlite::Error) -> bool {
    use ErrorCode::*;
    !matches!(
        error.sqlite_error_code(),
        Some(DiskFull | SystemIoFailure | CannotOpen | ReadOnly | OutOfMemory)
    )
}

/// Refuses the index of a later release, without letting SQLite near it. Returns whether its
/// header is damaged in a way that SQLite would take for a wish to be left unwritten.
pub(super) fn check_header(path: &std::path::Path) -> Result<bool, CacheError> {
    let mut header = [0; 72];
    if fs::File::open(path).and_then(|file| file.read_exact_at(&mut header, 0)).is_err() {
        return Ok(false);
    }
    let word = |at: usize| u32::from_be_bytes(std::array::from_fn(|i| header[at + i]));
    let is_ours = header.starts_with(b"SQLite format 3\0") && word(68) == APPLICATION_ID;
    if is_ours && word(60) <= u16::MAX.into() {
        check_format(word(60))?;
    }
    Ok(is_ours && header[18..20] != [1, 1])
}

impl Index {
    pub fn new(path: PathBuf, most_bytes: u64) -> Self {
        Self { path, most_bytes, connection: None }
    }

    pub fn file_bytes(&self) -> u64 {
        fs::metadata(&self.path).map_or(0, |file| file.len())
    }

    /// Whether the file was deleted or emptied under the connection.
    pub fn has_vanished(&self) -> bool {
        self.connection.is_some() && self.file_bytes() == 0
    }

    /// Deletes the file. The next write makes a new one.
    pub fn discard(&mut self) {
        self.connection = None;
        let _ = fs::remove_file(self.path.with_extension("db-journal"));
        let _ = fs::remove_file(&self.path);
    }

    pub fn close(&mut self) {
        self.connection = None;
    }

    fn connect(&self) -> rusqlite::Result<Connection> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE
            | OpenFlags::SQLITE_OPEN_CREATE
            | OpenFlags::SQLITE_OPEN_NO_MUTEX
            | OpenFlags::SQLITE_OPEN_NOFOLLOW;
        let is_new = self.file_bytes() == 0;
        let connection = Connection::open_with_flags(&self.path, flags)?;
        // A rollback journal is never larger than the file, so the two have a hard bound.
        connection.execute_batch(&format!(
            "PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY;
             PRAGMA max_page_count = {};",
            (self.most_bytes / PAGE_BYTES).min(u64::from(u32::MAX) - 1),
        ))?;
        if is_new {
            // Vacuuming lets the file shrink when the cache is made smaller.
            connection.execute_batch(&format!(
                "PRAGMA page_size = {PAGE_BYTES}; PRAGMA auto_vacuum = FULL; BEGIN; {SCHEMA} {ADD_HISTORY}
                 PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}; COMMIT;"
            ))?;
        }
        Ok(connection)
    }

    pub fn load(&mut self, layout: Layout, now: f64) -> rusqlite::Result<Contents> {
        if self.file_bytes() == 0 {
            return Ok(Contents::default());
        }
        Self::read(self.connection.insert(self.connect()?), layout, now)
    }

    fn read(connection: &Connection, layout: Layout, now: f64) -> rusqlite::Result<Contents> {
        let (mut contents, mut owners) = (Contents::default(), Vec::new());
        let has_history = has_history(connection)?;
        if has_history {
            let row = connection.query_row("SELECT json FROM lessons", [], |row| row.get(0));
            let json: Option<String> = row.optional()?;
            let lessons = json.and_then(|json| serde_json::from_str(&json).ok());
            contents.lessons = lessons.filter(Lessons::is_sane).unwrap_or_default();
        }
        let mut titles = connection.prepare(&format!(
            "SELECT name, inode, stamp, size, file, reach, reach_at, {} FROM titles",
            if has_history { "history, pin_head, pin_tail" } else { "NULL, NULL, NULL" }
        ))?;
        for title in titles.query_map([], |row| title_from(row, now))? {
            let (name, title) = title?;
            owners.push((title.file, contents.titles.insert_full(name, title).0));
        }
        owners.sort_unstable();

        let mut segments = connection.prepare(
            "SELECT file, segment, blocks, secondary, requests, played, admitted_at, read_at FROM segments",
        )?;
        let mut rows = segments.query([])?;
        while let Some(row) = rows.next()? {
            let (file, id) = (FileNumber(number(row, 0)?), SegmentId(row.get(1)?));
            let owner = owners
                .binary_search_by_key(&file, |&(file, _)| file)
                .ok()
                .map(|slot| owners[slot].1);
            let (owner, title) = owner
                .and_then(|slot| contents.titles.get_index_mut(slot))
                .map(|(&name, title)| (name, title))
                .unzip();
            let title = title.filter(|title| title.segments.last().is_none_or(|last| last.id < id));
            let size = title.as_ref().map_or(Bytes(0), |title| title.version.size);
            match (title, segment_from(row, layout, id, size, now)?) {
                (Some(title), Some(segment)) => title.push_segment(segment),
                _ => contents.strays.segments.push((owner.unwrap_or(Name(0)), file, id, None)),
            }
        }
        contents.titles.values_mut().for_each(|title| title.segments.shrink_to_fit());
        Ok(contents)
    }

    pub fn sums(&self, (file, id): SegmentKey) -> rusqlite::Result<Vec<u8>> {
        let Some(connection) = &self.connection else { return Ok(Vec::new()) };
        let mut query =
            connection.prepare_cached("SELECT runs FROM sums WHERE file = ? AND segment = ?")?;
        Ok(query
            .query_row(params![file.0 as i64, id.0], |row| row.get(0))
            .optional()?
            .unwrap_or_default())
    }

    /// Writes all or nothing, and returns once it is durable.
    pub fn write(&mut self, rows: &Rows, sums: &[(SegmentKey, Vec<u8>)]) -> rusqlite::Result<()> {
        let connection = match &mut self.connection {
            Some(connection) => connection,
            None => self.connection.insert(self.connect()?),
        };
        let batch = connection.transaction()?;
        if !has_history(&batch)? {
            batch.execute_batch(&format!("{ADD_HISTORY} PRAGMA user_version = {FORMAT};"))?;
        }
        let run = |sql, values: &[&dyn rusqlite::ToSql]| batch.prepare_cached(sql)?.execute(values);
        // Deletions come first, so that they make room for the rest.
        for (_, file, id, _) in rows.segments.iter().filter(|row| row.3.is_none()) {
            run(
                "DELETE FROM segments WHERE file = ? AND segment = ?",
                params![file.0 as i64, id.0],
            )?;
            run("DELETE FROM sums WHERE file = ? AND segment = ?", params![file.0 as i64, id.0])?;
        }
        for &(Name(name), ref title) in &rows.titles {
            let Some(TitleRow { version, file, popularity, pin }) = title else {
                run("DELETE FROM titles WHERE name = ?", params![name as i64])?;
                continue;
            };
            let [name, inode, stamp, size, file] =
                [name, version.inode, version.stamp, version.size.0, file.0].map(|n| n as i64);
            let reach = popularity.reach.map(f32::to_le_bytes);
            let (reach, history) = (reach.as_flattened(), history::encode(&popularity.history));
            let (head, tail) = pin.map(|it| (it.head_end as i64, it.tail_start as i64)).unzip();
            let values =
                params![name, inode, stamp, size, file, reach, popularity.at, history, head, tail];
            run("REPLACE INTO titles VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", values)?;
        }
        if let Some(lessons) = &rows.lessons {
            run(
                "REPLACE INTO lessons VALUES (0, ?)",
                params![serde_json::to_string(lessons).ok()],
            )?;
        }
        for (_, file, id, segment) in &rows.segments {
            let Some(Segment { blocks, partition, requests, played, admitted_at, read_at, .. }) =
                segment
            else {
                continue;
            };
            let blocks = if let Blocks::Some(bits) = blocks { Some(&**bits) } else { None };
            let secondary = *partition as u8;
            let values = params![
                file.0 as i64,
                id.0,
                blocks,
                secondary,
                requests,
                played,
                admitted_at,
                read_at
            ];
            run("REPLACE INTO segments VALUES (?, ?, ?, ?, ?, ?, ?, ?)", values)?;
        }
        for ((file, id), runs) in sums {
            run("REPLACE INTO sums VALUES (?, ?, ?)", params![file.0 as i64, id.0, runs])?;
        }
        batch.commit()
    }
}

fn has_history(connection: &Connection) -> rusqlite::Result<bool> {
    connection.column_exists(None, "titles", "history")
}

/// SQLite's integers are signed, so ours are stored by their bits.
fn number(row: &Row<'_>, column: usize) -> rusqlite::Result<u64> {
    row.get::<_, i64>(column).map(|number| number as u64)
}

/// A count or a time, brought within `0..=most` whatever damage it has taken.
pub(super) fn sane(value: f64, most: f64) -> f64 {
    if value >= 0.0 { value.min(most) } else { 0.0 }
}

fn title_from(row: &Row<'_>, now: f64) -> rusqlite::Result<(Name, TitleRecord)> {
    let reach: [u8; 4 * BANDS] = row.get(5)?;
    let count =
        |band: usize| sane(f32::from_le_bytes(reach.as_chunks().0[band]).into(), 1e9) as f32;
    let (reach, at) = (std::array::from_fn(count), sane(row.get(6)?, now));
    let mut popularity = Popularity { reach, at, history: History::default() };
    let stored = row.get_ref(7)?.as_blob().ok().and_then(|blob| history::decode(blob, now));
    popularity.history = stored.unwrap_or_else(|| History::undated(popularity.most_reach(), at));
    let pin = number(row, 8).ok().zip(number(row, 9).ok());
    let title = TitleRecord {
        version: Version {
            inode: number(row, 1)?,
            stamp: number(row, 2)?,
            size: Bytes(number(row, 3)? & (u64::MAX >> 1)),
        },
        file: FileNumber(number(row, 4)? & (u64::MAX >> 1)),
        popularity,
        pin: pin.map(|(head_end, tail_start)| Box::new(Pin { head_end, tail_start })),
        segments: Vec::new(),
    };
    Ok((Name(number(row, 0)?), title))
}

fn segment_from(
    row: &Row<'_>,
    layout: Layout,
    id: SegmentId,
    size: Bytes,
    now: f64,
) -> rusqlite::Result<Option<Segment>> {
    let span = layout.span(id, size);
    if span.is_empty() {
        return Ok(None);
    }
    let blocks = match row.get::<_, Option<Vec<u8>>>(2)? {
        None => Blocks::All,
        Some(bits) if bits.len() == layout.blocks(&span).end.div_ceil(8) => {
            Blocks::Some(bits.into())
        }
        Some(_) => return Ok(None),
    };
    let requests: u32 = row.get(4)?;
    Ok(Some(Segment {
        id,
        charge: charge_for(blocks.bytes_in(layout, &span)) as u32,
        blocks,
        partition: match row.get(3)? {
            0i64 => Partition::Primary,
            2 => Partition::Pinned,
            _ => Partition::Secondary,
        },
        requests,
        played: sane(row.get(5)?, requests.into()) as f32,
        admitted_at: sane(row.get(6)?, now),
        read_at: sane(row.get(7)?, now),
        worth: 0.0,
    }))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rusqlite::types::Value;

    use super::*;
    use crate::policy::Moment;
    use crate::policy::ssd::Ssd;

    #[derive(serde::Serialize, serde::Deserialize)]
    enum Cell {
        Null,
        Integer(i64),
        Real(f64),
        Blob(Vec<u8>),
    }

    /// Of the tables of titles and of segments.
    type Tables = (Vec<[Cell; 10]>, Vec<[Cell; 8]>);

    fn insert(connection: &Connection, table: &str, row: &[Cell]) {
        let values = row.iter().map(|cell| match cell {
            Cell::Null => Value::Null,
            Cell::Integer(number) => Value::Integer(*number),
            Cell::Real(number) => Value::Real(*number),
            Cell::Blob(bytes) => Value::Blob(bytes.clone()),
        });
        let sql = format!("REPLACE INTO {table} VALUES (?{})", ", ?".repeat(row.len() - 1));
        // SQLite refuses a key of the wrong type, and then no index has that row.
        let _ =
            connection.prepare_cached(&sql).unwrap().execute(rusqlite::params_from_iter(values));
    }

    fn sample() -> Vec<u8> {
        use Cell::{Blob, Integer as Int, Null, Real};
        let title = |name, [head, tail]: [Cell; 2]| {
            let reach = Blob(1f32.to_le_bytes().repeat(BANDS));
            [Int(name), Int(7), Int(8), Int(9 << 20), Int(name), reach, Real(5.0), Null, head, tail]
        };
        let segment = |file, id, blocks, part| {
            [Int(file), Int(id), blocks, Int(part), Int(2), Real(1.5), Real(3.0), Real(4.0)]
        };
        let tables: Tables = (
            vec![title(1, [Null, Null]), title(2, [Int(1 << 20), Int(8 << 20)])],
            vec![
                segment(1, 0, Null, 1),
                segment(2, 0, Null, 0),
                segment(2, 2, Blob(vec![15; 8]), 2),
            ],
        );
        postcard::to_stdvec(&tables).unwrap()
    }

    /// SQLite keeps no checksums, so damage can put any value in any cell. The policy starts from
    /// whatever is read, and its accounts have to add up.
    #[test]
    fn fuzz_index() {
        let mut config = crate::SsdConfig::new("cache".into());
        (config.size, config.segment_size) = (Some(Bytes(8 << 20)), Some(Bytes(4 << 20)));
        let (connection, now) =
            (Connection::open_in_memory().unwrap(), Moment(Duration::from_secs(1000)));
        connection.execute_batch(&[SCHEMA, ADD_HISTORY].concat()).unwrap();
        let start = |input: &[u8]| {
            let (titles, segments) = postcard::from_bytes::<Tables>(input).ok()?;
            let batch = connection.unchecked_transaction().unwrap();
            titles.iter().for_each(|row| insert(&batch, "titles", row));
            segments.iter().for_each(|row| insert(&batch, "segments", row));
            let (settings, budget) = config.simulated(1 << 18).unwrap();
            let Contents { titles, lessons, strays } =
                Index::read(&batch, settings.layout, now.seconds()).ok()?;
            let names = Vec::from_iter(titles.keys().copied());
            let mut policy = Ssd::new(now, settings, budget, (titles, lessons));
            policy.put_back(&strays);
            let used = policy.used_in_all();
            assert!(used <= settings.capacity);
            for name in names {
                if let Some(key) = policy.stored_key(name) {
                    let runs = policy.stored_runs(&key);
                    let bytes: u64 = runs.iter().map(|run| run.end - run.start).sum();
                    assert_eq!(bytes, policy.stored_bytes(&key));
                }
                policy.evict(name);
            }
            assert_eq!((policy.used_in_all(), policy.segment_count()), (0, 0));
            Some(used)
        };
        assert!(start(&sample()).unwrap() > 0);
        crate::fuzz::fuzz(&[&sample()], |input| _ = start(input));
    }
}
