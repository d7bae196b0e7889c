//! Streams a trace from a file. One thread parses while the caller's works.

mod header;
mod numbers;
mod rows;
mod text;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use crossbeam::channel::{Sender, bounded};
use reelfs::printable;
use reelfs::sim::Access;

use crate::progress::Progress;
use rows::Rows;
use text::Input;

const BATCH_ROWS: usize = 2048;
/// A batch ends once its rows span this much, so that progress follows the work.
const BATCH_BYTES: u64 = 64 << 30;

/// A row and its line.
pub type Row = (u64, Access);

struct Counted(Input, Arc<Progress>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&len| self.1.advance(len as u64))
    }
}

/// Gives `take` all of a trace, which has at least one row, in batches. `-` is standard input.
pub fn read(path: &Path, job: &str, mut take: impl FnMut(&[Row]) -> Result<()>) -> Result<()> {
    let name = if path == "-" { "standard input".into() } else { printable(path) };
    let (input, len) = open(path)
        .map_err(|error| anyhow!("cannot read {name}: {error}; give the path of a trace"))?;
    let progress = Arc::new(Progress::new(job, len));
    let (send, batches) = bounded(2);
    let input = Box::new(Counted(input, Arc::clone(&progress)));
    // It is not joined: after an error here, it may be waiting for a pipe.
    std::thread::spawn(move || send.send(parse(input, &send).map(|()| None)));
    let mut play = || loop {
        match batches.recv()?? {
            Some(batch) => take(&batch)?,
            None => return anyhow::Ok(()),
        }
        progress.advance(0);
    };
    play().context(name)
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

fn parse(input: Input, send: &Sender<Result<Option<Vec<Row>>>>) -> Result<()> {
    let (mut rows, mut has_rows) = (Rows::new(input)?, false);
    loop {
        let (mut batch, mut bytes) = (Vec::with_capacity(BATCH_ROWS), 0);
        while batch.len() < BATCH_ROWS
            && bytes < BATCH_BYTES
            && let Some(row) = rows.next()?
        {
            bytes += row.1.bytes.end - row.1.bytes.start;
            batch.push(row);
        }
        match (batch.is_empty(), has_rows) {
            (true, true) => return Ok(()),
            (true, false) => bail!("it has a header and no rows; record or generate some reads"),
            _ if send.send(Ok(Some(batch))).is_err() => return Ok(()),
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
            let Ok(mut rows) = Rows::new(Box::new(io::Cursor::new(input.to_vec()))) else { return };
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
