//! Times an origin: a listing, the first byte of a file, one reader's speed, and its kind.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use reelfs::{Bytes, printable};

use super::{Finding, Grade, device};
use crate::commands::status;

/// Enough for a disk to spin up.
const PATIENCE: Duration = Duration::from_secs(20);
/// For finding a file, and again for reading it.
const EFFORT: Duration = Duration::from_secs(2);
const ENOUGH_BYTES: u64 = 64 << 20;
const READ_BYTES: usize = 1 << 20;
const BLOCK_BYTES: usize = 4096;
/// A Blu-ray's 40 Mbit/s.
const SLOW: Bytes = Bytes(5_000_000);

/// In a process of its own, since a thread that hangs on a share would keep this one from ending.
pub fn time_apart(origin: &Path) -> Vec<Finding> {
    let start = || {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["doctor", "--time-origin", "--"]).arg(origin);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()
    };
    let (tell, told) = crossbeam::channel::bounded(1);
    let timed = start().and_then(|mut child| {
        let mut output = child.stdout.take().expect("a pipe");
        thread::spawn(move || {
            let mut json = Vec::new();
            tell.send(
                output.read_to_end(&mut json).and_then(|_| Ok(serde_json::from_slice(&json)?)),
            )
        });
        let timed = told
            .recv_timeout(PATIENCE)
            .unwrap_or_else(|_| Err(io::Error::other("it gave no answer within 20 s")));
        child.kill().and(timed)
    });
    timed.unwrap_or_else(|error| vec![unreadable(origin, &error)])
}

fn unreadable(path: &Path, error: &io::Error) -> Finding {
    let remedy = match error.kind() {
        io::ErrorKind::PermissionDenied => "run reelfs as a user who can read it",
        io::ErrorKind::NotADirectory => "give the folder that holds the library",
        _ => "check the path, and that its disk or share is mounted and answers",
    };
    Finding::fault(format!("cannot read {}: {error}", printable(path)), remedy)
}

/// The largest file that is found in a short search.
fn find_file(origin: &Path) -> Option<(u64, PathBuf)> {
    let (mut folders, mut largest, started) = (vec![origin.to_owned()], None, Instant::now());
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            match entry.file_type() {
                Ok(kind) if kind.is_dir() => folders.push(entry.path()),
                Ok(kind) if kind.is_file() => {
                    largest = largest.max(entry.metadata().ok().map(|it| (it.len(), entry.path())))
                }
                _ => {}
            }
            if started.elapsed() > EFFORT
                || largest.as_ref().is_some_and(|(size, _)| *size >= ENOUGH_BYTES)
            {
                return largest;
            }
        }
    }
    largest
}

/// The time to a first block, and the bytes a second after it. The kernel's cache is passed by
/// where the origin allows.
fn read(path: &Path, size: u64) -> io::Result<(Duration, Bytes)> {
    let mut memory = vec![0; READ_BYTES + BLOCK_BYTES];
    let aligned = memory.as_ptr().align_offset(BLOCK_BYTES);
    let buffer = &mut memory[aligned..][..READ_BYTES];
    let mut first_block = |flags| {
        let (file, started) =
            (File::options().read(true).custom_flags(flags).open(path)?, Instant::now());
        file.read_at(&mut buffer[..BLOCK_BYTES], 0).map(|_| (file, started.elapsed()))
    };
    let (file, latency) = first_block(libc::O_DIRECT).or_else(|_| first_block(0))?;
    let (started, mut bytes) = (Instant::now(), 0);
    for offset in
        (0..size.min(ENOUGH_BYTES)).step_by(READ_BYTES).take_while(|_| started.elapsed() < EFFORT)
    {
        bytes += file.read_at(buffer, offset)?;
    }
    Ok((latency, Bytes((bytes as f64 / started.elapsed().as_secs_f64()) as u64)))
}

pub fn time(origin: &Path) -> Vec<Finding> {
    let (name, started) = (printable(origin), Instant::now());
    let millis = |time: Duration| format!("{:.1} ms", time.as_secs_f64() * 1e3);
    let listed = match fs::read_dir(origin)
        .and_then(|entries| entries.take(10_000).collect::<io::Result<Vec<_>>>())
    {
        Ok(entries) if entries.is_empty() => {
            return vec![Finding::warning(format!("{name} is empty"), "mount its disk or share")];
        }
        Ok(_) => Finding::ok(format!("{name} lists in {}", millis(started.elapsed()))),
        Err(error) => return vec![unreadable(origin, &error)],
    };
    let Some((size, path)) = find_file(origin).filter(|(size, _)| *size >= READ_BYTES as u64)
    else {
        return vec![
            listed,
            Finding::warning(
                "no file of 1 MiB was found to time",
                "give a folder that holds a film",
            ),
        ];
    };
    let (latency, speed) = match read(&path, size) {
        Ok(figures) => figures,
        Err(error) => {
            return vec![listed, Finding { grade: Grade::Warning, ..unreadable(&path, &error) }];
        }
    };
    let (waited, rate) = (
        format!("a first byte takes {}", millis(latency)),
        format!("one reader gets {speed}/s, with no read-ahead"),
    );
    let kind = device::of(&path, size).map(|it| Finding::ok(status::text::device(&it)));
    let findings = [
        listed,
        if latency < Duration::from_secs(1) {
            Finding::ok(waited)
        } else {
            Finding::warning(waited, "`reelfs pin --heads 32MiB` makes films start at once")
        },
        if speed >= SLOW {
            Finding::ok(rate)
        } else {
            Finding::warning(rate, "`reelfs warm` a film of a higher rate before you play it")
        },
    ];
    findings.into_iter().chain(kind).collect()
}
