//! Reads the rows of a trace or a library, and checks each. Nothing is kept of a row once the next is read.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use csv::ByteRecord;
use reelfs::sim::{Access, LibraryFile};
use reelfs::{Bytes, printable};
use twox_hash::XxHash3_64;

use super::header::{Header, column, dialect};
use super::numbers::{self, Fault, Marks};
use super::text::{self, Input};

pub const LIBRARY_COLUMNS: [&str; 2] = ["file", "file_size"];
/// The longest row, and all that may come before the first.
const MOST_ROW_BYTES: u64 = 64 << 10;
/// Blank lines, and what the reader holds in its buffer, come on top.
const MOST_READ_FOR_A_ROW: u64 = 16 * MOST_ROW_BYTES;
const MOST_FILE_SIZE: Bytes = Bytes(16 << 40);
const MOST_LENGTH: Bytes = Bytes(1 << 40);
/// Logs are written by many threads. A row that is this late counts as on time.
const DISORDER: Duration = Duration::from_secs(1);

/// Fails a read that goes on too long, so that a stray quote cannot swallow the file.
struct Rationed {
    input: Input,
    left: u64,
}

impl Read for Rationed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.input.read(buffer)?;
        self.left = self.left.checked_sub(len as u64).ok_or(io::ErrorKind::FileTooLarge)?;
        Ok(len)
    }
}

pub struct Rows {
    csv: csv::Reader<Rationed>,
    header: Header,
    marks: Marks,
    record: ByteRecord,
    latest: Duration,
}

impl Rows {
    pub fn new(input: Input, columns: &'static [&'static str]) -> Result<Self> {
        let (start, mut input) = text::peek(text::lines(input)?, MOST_ROW_BYTES)?;
        let header = Header::find(&start, columns)?;
        input.read_exact(&mut vec![0; header.end])?;
        let mut csv = dialect(header.separator);
        // The last row of the start may be cut short.
        let whole_rows = start.iter().rposition(|&it| it == b'\n').unwrap_or(0).max(header.end);
        let first_rows = csv.from_reader(&start[header.end..whole_rows]).into_byte_records();
        let first_rows: Vec<_> = first_rows.flatten().collect();
        let times = first_rows.iter().filter_map(|row| row.get(header.places[0]));
        let marks = Marks::of(header.separator, times);
        let csv =
            csv.buffer_capacity(MOST_ROW_BYTES as usize).from_reader(Rationed { input, left: 0 });
        Ok(Self { csv, header, marks, record: ByteRecord::new(), latest: Duration::ZERO })
    }

    /// A trace's next row and its line.
    pub fn next(&mut self) -> Result<Option<(u64, Access)>> {
        self.next_with(Self::access)
    }

    /// The file of the row that [`Rows::next`] has just given.
    pub fn path(&self) -> &Path {
        OsStr::from_bytes(self.field(2)).as_ref()
    }

    /// The next row of a library, which has [`LIBRARY_COLUMNS`].
    pub fn next_file(&mut self) -> Result<Option<LibraryFile>> {
        let file = |rows: &mut Self| {
            let (file, folder, file_size) = (rows.name(0)?, rows.folder(0), rows.file_size(1)?);
            Ok(LibraryFile {
                path: OsStr::from_bytes(rows.field(0)).into(),
                file,
                folder,
                file_size,
            })
        };
        Ok(self.next_with(file)?.map(|it| it.1))
    }

    fn next_with<T>(&mut self, parse: fn(&mut Self) -> Result<T>) -> Result<Option<(u64, T)>> {
        loop {
            self.csv.get_mut().left = MOST_READ_FOR_A_ROW;
            let after = self.header.line + self.csv.position().line();
            let too_long = || {
                anyhow!(
                    "line {after}: the row is longer than {}; look for a stray quote",
                    Bytes(MOST_ROW_BYTES)
                )
            };
            match self.csv.read_byte_record(&mut self.record).map_err(csv::Error::into_kind) {
                Ok(false) => return Ok(None),
                Ok(true) if self.record.as_slice().len() as u64 > MOST_ROW_BYTES => {
                    return Err(too_long());
                }
                Ok(true) => {}
                Err(csv::ErrorKind::Io(it)) if it.kind() == io::ErrorKind::FileTooLarge => {
                    return Err(too_long());
                }
                Err(csv::ErrorKind::Io(error)) => {
                    bail!("line {after}: {error}; copy the file again")
                }
                Err(other) => bail!("line {after}: {other:?}"),
            }
            let last_line = self.header.line + self.csv.position().line() - 1;
            match self.check_shape().and_then(|()| parse(self)) {
                Ok(row) => return Ok(Some((last_line, row))),
                Err(_) if self.is_filler() => {}
                Err(error) => {
                    let breaks = self.record.as_slice().iter().filter(|&&it| it == b'\n').count();
                    // A quote that is never closed takes the last line's end with it.
                    let breaks = breaks - usize::from(self.record.as_slice().ends_with(b"\n"));
                    bail!("line {}: {error}", last_line.saturating_sub(breaks as u64).max(after));
                }
            }
        }
    }

    /// An empty row, or the header again, as where two traces were joined.
    fn is_filler(&self) -> bool {
        let heading = |(k, &place): (usize, &usize)| {
            self.record.get(place).and_then(|it| column(self.header.columns, it)) == Some(k)
        };
        self.record.as_slice().iter().all(|&it| it.is_ascii_whitespace() || it == 0x1a)
            || self.header.places.iter().enumerate().all(heading)
    }

    fn check_shape(&self) -> Result<()> {
        let Self { record, header, .. } = self;
        let is_short = header.places.iter().any(|&place| place >= record.len());
        if is_short || record.iter().skip(header.width).any(|it| !it.trim_ascii().is_empty()) {
            bail!(
                "it has {} fields, and the header has {}; quote a name that holds the separator, \
                 and close every quote",
                record.len(),
                header.width
            );
        }
        let holds_a_row = |field: &[u8]| {
            let separators = field.iter().filter(|&&it| it == header.separator);
            field.contains(&b'\n') && separators.count() >= header.columns.len() - 1
        };
        if record.as_slice().contains(&b'\n') && record.iter().any(holds_a_row) {
            bail!("a quote runs on over the next row; close it, or double it within a name");
        }
        Ok(())
    }

    fn field(&self, k: usize) -> &[u8] {
        self.record[self.header.places[k]].trim_ascii()
    }

    fn fault(&self, k: usize, fault: Fault) -> anyhow::Error {
        let field = self.field(k);
        let shown = printable(OsStr::from_bytes(&field[..field.len().min(40)]));
        anyhow!("{} \"{shown}\" {fault}", self.header.columns[k])
    }

    fn name(&self, k: usize) -> Result<u64> {
        match self.field(k) {
            [] => Err(self.fault(k, "is empty; fill it in, or delete the row")),
            name => Ok(XxHash3_64::oneshot(name)),
        }
    }

    fn folder(&self, k: usize) -> u64 {
        let name = self.field(k);
        XxHash3_64::oneshot(&name[..name.iter().rposition(|&it| it == b'/').unwrap_or(0)])
    }

    fn bytes(&self, k: usize) -> Result<u64> {
        numbers::bytes(self.field(k)).map_err(|fault| self.fault(k, fault))
    }

    fn file_size(&self, k: usize) -> Result<u64> {
        match self.bytes(k)? {
            size if size > MOST_FILE_SIZE.0 => {
                bail!("file_size {size} is over the limit of {MOST_FILE_SIZE}; give bytes")
            }
            size => Ok(size),
        }
    }

    fn access(&mut self) -> Result<Access> {
        let time = numbers::seconds(self.field(0), self.marks).map_err(|it| self.fault(0, it))?;
        let (stream, file, offset, length, file_size) =
            (self.name(1)?, self.name(2)?, self.bytes(3)?, self.bytes(4)?, self.file_size(5)?);
        if offset.saturating_add(length) > file_size {
            bail!(
                "offset {offset} and length {length} go past file_size {file_size}; correct one of them"
            );
        } else if length > MOST_LENGTH.0 {
            bail!("length {length} is over the limit of {MOST_LENGTH}; split the row");
        } else if time + DISORDER < self.latest {
            let (time, latest) = (time.as_secs_f64(), self.latest.as_secs_f64());
            bail!("time {time} comes after {latest}; sort the rows by time");
        }
        self.latest = self.latest.max(time);
        Ok(Access {
            time: self.latest,
            stream,
            file,
            folder: self.folder(2),
            bytes: offset..offset + length,
            file_size,
        })
    }
}
