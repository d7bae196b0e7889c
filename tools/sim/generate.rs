//! The `generate` command.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use clap::{Args, Subcommand};
use rand::SeedableRng;
use reelfs::sim::{COLUMNS, LibraryFile, write_row};
use reelfs::{Bytes, printable};

use crate::progress::Progress;
use crate::trace::LIBRARY_COLUMNS;
use crate::workload::household::Household;
use crate::workload::irm::Irm;
use crate::workload::loops::{Loops, Pattern};
use crate::workload::snm::Snm;
use crate::workload::{Random, Viewing, Workload, rows};

/// About 50 GB of text.
const MOST_ROWS: u64 = 1_000_000_000;

#[derive(Args)]
pub struct Flags {
    #[command(subcommand)]
    model: Model,
    /// The same seed gives the same trace
    #[arg(long, global = true, value_name = "NUMBER", default_value_t = 1)]
    seed: u64,
    /// Write to this new file [default: standard output]
    #[arg(long, short, global = true, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Also list a household's whole library in this new file, for replay's --library
    #[arg(long, global = true, value_name = "FILE")]
    library: Option<PathBuf>,
    /// The most that one row reads [default: under 40 s of play; one block for loops]
    #[arg(long, global = true, value_name = "SIZE")]
    row_size: Option<Bytes>,
}

#[derive(Subcommand)]
enum Model {
    /// The Shot Noise Model: titles come, are watched for a while, and go
    Snm(Snm),
    /// Independent requests by Zipf's or Mandelbrot's law, with rank ageing if asked
    #[command(visible_alias = "mzipf")]
    Irm(Irm),
    /// A few viewers, series watched in order, and nightly scans
    Household(Household),
    /// The ABM paper's viewers, with no loops
    Sequential(Loops),
    /// Those viewers, looping every 100 s
    Ldt1(Loops),
    /// Looping every 1,000 s
    Ldt2(Loops),
    /// Looping every 50 s in the first file, and ever less often in the others
    Ldt3(Loops),
    /// Looping often in ten files, and seldom in the other ten
    Ldt4(Loops),
}

impl Model {
    fn workload(&self) -> Box<dyn Workload> {
        let looping = |pattern, loops: &Loops| Box::new(Loops { pattern, ..loops.clone() });
        match self {
            Self::Snm(it) => Box::new(it.clone()),
            Self::Irm(it) => Box::new(it.clone()),
            Self::Household(it) => Box::new(it.clone()),
            Self::Sequential(it) => looping(Pattern::Sequential, it),
            Self::Ldt1(it) => looping(Pattern::Ldt1, it),
            Self::Ldt2(it) => looping(Pattern::Ldt2, it),
            Self::Ldt3(it) => looping(Pattern::Ldt3, it),
            Self::Ldt4(it) => looping(Pattern::Ldt4, it),
        }
    }
}

pub fn run(flags: &Flags) -> Result<()> {
    let workload = flags.model.workload();
    let row_bytes = flags.row_size.map_or(workload.row_bytes(), |size| size.0);
    ensure!(
        (1..=1 << 40).contains(&row_bytes),
        "a row cannot have that size; give --row-size from 1 to 1TiB"
    );
    let viewings = workload.viewings(&mut Random::seed_from_u64(flags.seed))?;
    let runs = viewings.iter().flat_map(|viewing| &viewing.runs);
    let count = runs.fold(0u64, |sum, run| {
        sum.saturating_add(run.end.div_ceil(row_bytes) - run.start / row_bytes)
    });
    ensure!(count > 0, "no request came in that time; raise --duration");
    ensure!(
        count <= MOST_ROWS,
        "that would be {count} rows, and the limit is {MOST_ROWS}; raise --row-size or lower --duration"
    );
    if let Some(path) = &flags.library {
        let files = workload.library();
        ensure!(!files.is_empty(), "only a household has a library; leave out --library");
        create((path, "--library"), |to| write_library(to, &files))?;
    }
    let write = |to: &mut dyn Write| write(to, &*workload, &viewings, row_bytes, count);
    match flags.output.as_ref().filter(|path| *path != "-") {
        None => match write(&mut io::stdout().lock()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            written => Ok(written?),
        },
        Some(path) => create((path, "--output"), write),
    }
}

/// A recording cannot be made again, so no file is ever replaced.
fn create(
    (path, flag): (&Path, &str),
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<()> {
    let written = File::create_new(path)
        .and_then(|mut file| write(&mut file).inspect_err(|_| drop(std::fs::remove_file(path))));
    written.map_err(|error| {
        anyhow!("cannot write {}: {error}; give {flag} a new file", printable(path))
    })
}

fn write_library(to: &mut dyn Write, files: &[LibraryFile]) -> io::Result<()> {
    let mut csv = csv::Writer::from_writer(to);
    csv.write_record(LIBRARY_COLUMNS)?;
    for LibraryFile { path, file_size, .. } in files {
        csv.write_record([printable(path), file_size.to_string()])?;
    }
    csv.flush()
}

fn write(
    to: &mut dyn Write,
    workload: &dyn Workload,
    viewings: &[Viewing],
    row_bytes: u64,
    count: u64,
) -> io::Result<()> {
    const STEP: usize = 1 << 16;
    let as_io = |error: csv::Error| match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    };
    let progress = Progress::new("generating", Some(count));
    let mut csv = csv::Writer::from_writer(BufWriter::with_capacity(1 << 18, to));
    csv.write_record(COLUMNS).map_err(as_io)?;
    for (number, row) in (1..).zip(rows(viewings, row_bytes)) {
        let names = (row.time, row.stream, &*workload.name(row.file));
        write_row(&mut csv, names, &row.bytes, row.file_size).map_err(as_io)?;
        if number % STEP == 0 {
            progress.advance(STEP as u64);
        }
    }
    csv.flush()
}
