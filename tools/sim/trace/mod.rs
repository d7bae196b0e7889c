//! Streams a trace from a file. One thread parses while the caller's works.

mod header;
mod numbers;
mod rows;
mod text;

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use crossbeam::channel::{Sender, bounded};
use reelfs::printable;
use reelfs::sim::{Access, COLUMNS, Library, LibraryFile};
use rustc_hash::FxHashSet;

use crate::progress::Progress;
pub use rows::LIBRARY_COLUMNS;
use rows::Rows;
use text::Input;

const BATCH_ROWS: usize = 2048;
/// A batch ends once its rows span this much, so that progress follows the work.
const BATCH_BYTES: u64 = 64 << 30;
/// Each takes about 400 bytes.
const MOST_FILES: usize = 2_000_000;

/// A row and its line.
pub type Row = (u64, Access);

/// Rows, and those of their files that are new and that a [`Library`] should have.
type Batch = (Vec<Row>, Vec<LibraryFile>);

/// It may keep a copy of what it reads.
struct Counted(Input, Arc<Progress>, Option<File>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(buffer)?;
        self.1.advance(len as u64);
        self.2.iter_mut().try_for_each(|copy| copy.write_all(&buffer[..len])).map_err(no_copy)?;
        Ok(len)
    }
}

fn no_copy(error: io::Error) -> io::Error {
    io::Error::other(format!(
        "cannot keep a copy of the pipe for a second pass ({error}); give a file or --library, or set TMPDIR"
    ))
}

fn name_of(path: &Path) -> String {
    if path == "-" { "standard input".into() } else { printable(path) }
}

/// Gives `take` all of a trace, which has at least one row, in batches. `-` is standard input.
pub fn read(path: &Path, job: &str, take: impl FnMut(&[Row]) -> Result<()>) -> Result<()> {
    Pass::of(path)?.read(job, take)
}

/// One reading of a trace.
pub struct Pass {
    name: String,
    input: Input,
    len: Option<u64>,
    copy: Option<File>,
}

impl Pass {
    fn of(path: &Path) -> Result<Self> {
        let name = name_of(path);
        let (input, len) = open(path)
            .map_err(|error| anyhow!("cannot read {name}: {error}; give the path of a trace"))?;
        Ok(Self { name, input, len, copy: None })
    }

    pub fn read(self, job: &str, mut take: impl FnMut(&[Row]) -> Result<()>) -> Result<()> {
        self.run(job, false, |(rows, _)| take(&rows))
    }

    fn run(
        self,
        job: &str,
        finds_files: bool,
        mut take: impl FnMut(Batch) -> Result<()>,
    ) -> Result<()> {
        let progress = Arc::new(Progress::new(job, self.len));
        let (send, batches) = bounded(2);
        let input = Box::new(Counted(self.input, Arc::clone(&progress), self.copy));
        // It is not joined: after an error here, it may be waiting for a pipe.
        std::thread::spawn(move || send.send(parse(input, finds_files, &send).map(|()| None)));
        let mut play = || loop {
            match batches.recv()?? {
                Some(batch) => take(batch)?,
                None => return anyhow::Ok(()),
            }
            progress.advance(0);
        };
        play().context(self.name)
    }
}

/// Reads a trace for the library that its names make up, and returns that with a second pass, unless it
/// is empty. `take` is given each batch, and whether the library is still empty.
pub fn find_library(
    path: &Path,
    job: &str,
    mut take: impl FnMut(&[Row], bool) -> Result<()>,
) -> Result<Option<(Library, Pass)>> {
    let (mut first, mut files) = (Pass::of(path)?, Vec::new());
    let copy = first.len.is_none().then(tempfile::tempfile).transpose().map_err(no_copy)?;
    first.copy = copy.as_ref().map(File::try_clone).transpose()?;
    first.run(job, true, |(rows, new)| {
        files.extend(new);
        ensure!(
            files.len() <= MOST_FILES,
            "it names more than {MOST_FILES} media files; give a part of it"
        );
        take(&rows, files.is_empty())
    })?;
    let second = match copy {
        _ if files.is_empty() => return Ok(None),
        None => Pass::of(path)?,
        Some(mut copy) => {
            let len = Some(copy.stream_position()?);
            copy.rewind()?;
            Pass { name: name_of(path), input: Box::new(copy), len, copy: None }
        }
    };
    Ok(Some((files.into_iter().collect(), second)))
}

/// Reads a list of files and their sizes.
pub fn read_library(path: &Path) -> Result<Library> {
    let name = name_of(path);
    let (input, _) = open(path)
        .map_err(|error| anyhow!("cannot read {name}: {error}; give --library a CSV file"))?;
    let read = || {
        let (mut rows, mut files) = (Rows::new(input, &LIBRARY_COLUMNS)?, Vec::new());
        while let Some(file) = rows.next_file()? {
            ensure!(
                files.len() < MOST_FILES,
                "it has more than {MOST_FILES} files; give a part of it"
            );
            files.push(file);
        }
        ensure!(!files.is_empty(), "it has a header and no rows; list the library's files");
        Ok(files.into_iter().collect())
    };
    read().context(name)
}

fn open(path: &Path) -> io::Result<(Input, Option<u64>)> {
    if path == "-" {
        return Ok((Box::new(io::stdin()), None));
    }
    let file = File::open(path)?;
    let found = file.metadata()?;
    if found.is_dir() {
        return Err(io::ErrorKind::IsADirectory.into());
    }
    Ok((Box::new(file), found.is_file().then_some(found.len())))
}

fn parse(input: Input, finds_files: bool, send: &Sender<Result<Option<Batch>>>) -> Result<()> {
    let (mut rows, mut has_rows, mut known) =
        (Rows::new(input, &COLUMNS)?, false, FxHashSet::default());
    loop {
        let (mut batch, mut files, mut bytes) = (Vec::with_capacity(BATCH_ROWS), Vec::new(), 0);
        while batch.len() < BATCH_ROWS
            && bytes < BATCH_BYTES
            && let Some(row) = rows.next()?
        {
            let Access { file, folder, file_size, .. } = row.1;
            if finds_files && !known.contains(&file) && LibraryFile::matters(rows.path()) {
                known.insert(file);
                files.push(LibraryFile { path: rows.path().into(), file, folder, file_size });
            }
            bytes += row.1.bytes.end - row.1.bytes.start;
            batch.push(row);
        }
        match (batch.is_empty(), has_rows) {
            (true, true) => return Ok(()),
            (true, false) => bail!("it has a header and no rows; record or generate some reads"),
            _ if send.send(Ok(Some((batch, files)))).is_err() => return Ok(()),
            _ => has_rows = true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzz_traces() {
        let plain = "time,stream,file,offset,length,file_size\n0.5,ann,a/b.mkv,0,4096,9000\n1,ann,a/b.mkv,0,0,9000\n";
        let saved = "\u{feff}Title\r\n\r\nFile;Time;Stream;Offset;Length;File_Size\r\n\"a;b\";1,5;x;1.024.000;10;2.048.000\r\n";
        let wide = Vec::from_iter(saved.encode_utf16().flat_map(u16::to_le_bytes));
        crate::fuzz::fuzz(&[plain.as_bytes(), saved.as_bytes(), &wide], |input| {
            let Ok(mut rows) = Rows::new(Box::new(io::Cursor::new(input.to_vec())), &COLUMNS)
            else {
                return;
            };
            let mut last = std::time::Duration::ZERO;
            while let Ok(Some((_, row))) = rows.next() {
                assert!(
                    row.bytes.start <= row.bytes.end && row.bytes.end <= row.file_size
                        || row.bytes.is_empty()
                );
                assert!(std::mem::replace(&mut last, row.time) <= row.time);
            }
        });
    }
}
