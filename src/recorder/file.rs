//! The trace's file: its format, and adding to one that an earlier mount began.

use std::fs::{File, TryLockError};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

/// The header of a trace. It names format 1; see docs/formats.md.
pub const COLUMNS: [&str; 6] = ["time", "stream", "file", "offset", "length", "file_size"];
/// A replay takes no later time, so a row that has one is damaged.
const LATEST_TIME: Duration = Duration::from_secs(10_000_000_000);
/// Enough for two rows with the longest path, all of it escaped.
const TAIL_BYTES: u64 = 64 << 10;
/// A mount that was just unmounted may still be writing its last rows.
const LOCK_WAIT: Duration = Duration::from_secs(3);

/// Writes one row of a trace, with its time to the millisecond.
pub fn write_row(
    to: &mut csv::Writer<impl io::Write>,
    (time, stream, file): (Duration, u64, &str),
    bytes: &Range<u64>,
    file_size: u64,
) -> csv::Result<()> {
    let time = time.as_millis() as f64 / 1000.0;
    to.serialize((time, stream, file, bytes.start, bytes.end - bytes.start, file_size))
}

fn lock(file: &File) -> io::Result<()> {
    let deadline = Instant::now() + LOCK_WAIT;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(()),
            Err(TryLockError::Error(error)) => return Err(error),
            Err(_) if Instant::now() < deadline => std::thread::sleep(LOCK_WAIT / 100),
            Err(_) => return Err(io::Error::other("another mount is recording to it")),
        }
    }
}

pub(super) struct TraceFile {
    file: File,
    pub len: u64,
    /// The time of the last row that was there.
    pub last_time: Duration,
}

impl TraceFile {
    /// Makes the file, or takes up a trace. Any other file is left as it is.
    pub fn open(path: &Path) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).create(true).mode(0o600).custom_flags(libc::O_NONBLOCK);
        let file = options.open(path)?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        lock(&file)?;
        let (found, header) = (file.metadata()?, COLUMNS.join(",") + "\n");
        let mut trace = Self { file, len: 0, last_time: Duration::ZERO };
        if found.len() == 0 {
            return trace.append(header.as_bytes()).map(|()| trace);
        }
        let read = |bytes: Range<u64>| {
            let mut text = vec![0; (bytes.end - bytes.start) as usize];
            trace.file.read_exact_at(&mut text, bytes.start).map(|()| text)
        };
        if read(0..found.len().min(header.len() as u64))? != header.as_bytes() {
            return Err(io::Error::other("it exists and is not a trace that reelfs wrote"));
        }
        let tail = read(found.len().saturating_sub(TAIL_BYTES)..found.len())?;
        let mut lines = tail.rsplit(|&byte| byte == b'\n');
        let torn = lines.next().unwrap_or_default();
        let time = |line: &[u8]| {
            let field = str::from_utf8(line.split(|&byte| byte == b',').next()?).ok()?;
            Duration::try_from_secs_f64(field.parse().ok()?).ok().filter(|&it| it <= LATEST_TIME)
        };
        let last_time = lines.find_map(time).unwrap_or_default();
        // A crash may have left half a row.
        let len = found.len() - torn.len() as u64;
        trace.file.set_len(len)?;
        Ok(Self { len, last_time, ..trace })
    }

    /// Adds whole rows, or nothing.
    pub fn append(&mut self, rows: &[u8]) -> io::Result<()> {
        self.file
            .write_all_at(rows, self.len)
            .inspect_err(|_| drop(self.file.set_len(self.len)))?;
        self.len += rows.len() as u64;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The input is what follows the header in a trace that a mount is to add to.
    #[test]
    fn fuzz_trace_tails() {
        let (file, header) = (tempfile::NamedTempFile::new().unwrap(), COLUMNS.join(",") + "\n");
        crate::fuzz::fuzz(&[b"1766000000.5,1,a,0,5,9\n1766000001,1,a,0,0,9\n17"], |input| {
            let text = [header.as_bytes(), input].concat();
            file.as_file().write_all_at(&text, 0).unwrap();
            file.as_file().set_len(text.len() as u64).unwrap();
            let Ok(trace) = TraceFile::open(file.path()) else { return };
            let (kept, torn) = text.split_at(trace.len as usize);
            assert!(kept.ends_with(b"\n") && !torn.contains(&b'\n'));
            // New rows go on from this time.
            assert!(trace.last_time <= LATEST_TIME);
        });
    }
}
