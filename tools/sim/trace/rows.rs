//! Reads a trace's rows, and checks each. Nothing is kept of a row once the next is read.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use csv::ByteRecord;
use reelfs::sim::{Access, COLUMNS};
use reelfs::{Bytes, printable};
use twox_hash::XxHash3_64;

use super::header::{Header, column, dialect};
use super::numbers::{self, Fault, Marks};
use super::text::{self, Input};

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
    pub fn new(input: Input) -> Result<Self> {
        let (start, mut input) = text::peek(text::lines(input)?, MOST_ROW_BYTES)?;
        let header = Header::find(&start)?;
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

    /// The next row and its line.
    pub fn next(&mut self) -> Result<Option<(u64, Access)>> {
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
            match self.parse() {
                Ok(access) => return Ok(Some((last_line, access))),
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
        let heading =
            |(k, &place): (usize, &usize)| self.record.get(place).and_then(column) == Some(k);
        self.record.as_slice().iter().all(|&it| it.is_ascii_whitespace() || it == 0x1a)
            || self.header.places.iter().enumerate().all(heading)
    }

    fn parse(&mut self) -> Result<Access> {
        let Self { record, header, marks, .. } = self;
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
            field.contains(&b'\n') && separators.count() >= COLUMNS.len() - 1
        };
        if record.as_slice().contains(&b'\n') && record.iter().any(holds_a_row) {
            bail!("a quote runs on over the next row; close it, or double it within a name");
        }
        let field = |k: usize| record[header.places[k]].trim_ascii();
        let fault = |k: usize| {
            move |fault: Fault| {
                let shown = printable(OsStr::from_bytes(&field(k)[..field(k).len().min(40)]));
                anyhow!("{} \"{shown}\" {fault}", COLUMNS[k])
            }
        };
        let name = |k: usize| match field(k) {
            [] => Err(fault(k)("is empty; fill it in, or delete the row")),
            name => Ok(XxHash3_64::oneshot(name)),
        };
        let bytes = |k: usize| numbers::bytes(field(k)).map_err(fault(k));
        let time = numbers::seconds(field(0), *marks).map_err(fault(0))?;
        let (stream, file, offset, length, file_size) =
            (name(1)?, name(2)?, bytes(3)?, bytes(4)?, bytes(5)?);
        if file_size > MOST_FILE_SIZE.0 {
            bail!("file_size {file_size} is over the limit of {MOST_FILE_SIZE}; give bytes");
        } else if offset.saturating_add(length) > file_size {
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
        let folder = field(2).iter().rposition(|&it| it == b'/').unwrap_or(0);
        let folder = XxHash3_64::oneshot(&field(2)[..folder]);
        Ok(Access {
            time: self.latest,
            stream,
            file,
            folder,
            bytes: offset..offset + length,
            file_size,
        })
    }
}
