//! An open film whose every byte is checked. It tells a version that is merely out of date from
//! bytes that the file never had.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use crate::outcome::Harm;
use crate::support::{Film, KIB};

/// One read of a player.
pub const STEP: u64 = 128 * KIB;
/// How much a viewer has played when a scenario makes its change.
pub const OPENING: u64 = 2 * STEP;
const ALIGNMENT: usize = 4096;

pub struct Viewer {
    pub file: File,
    /// What it must read now.
    film: Film,
    position: u64,
    other_versions: Vec<Film>,
    had_holes: bool,
}

impl Viewer {
    pub fn open(path: &Path, film: &Film) -> Result<Self> {
        Self::open_with(path, film, 0)
    }

    pub fn open_with(path: &Path, film: &Film, flags: i32) -> Result<Self> {
        let file = File::options().read(true).custom_flags(flags).open(path);
        let name = path.file_name().unwrap().display();
        Ok(Self::of(file.with_context(|| format!("opening {name}"))?, film))
    }

    pub fn of(file: File, film: &Film) -> Self {
        Self { file, film: film.clone(), position: 0, other_versions: Vec::new(), had_holes: false }
    }

    /// To read this film's bytes is a failure, but they are bytes that the file has had.
    pub fn excuse(&mut self, film: &Film) {
        self.other_versions.push(film.clone());
    }

    /// The same for zeros.
    pub fn excuse_holes(&mut self) {
        self.had_holes = true;
    }

    /// From now on it must read this film.
    pub fn switch_to(&mut self, film: &Film) {
        let earlier = std::mem::replace(&mut self.film, film.clone());
        self.other_versions.push(earlier);
    }

    pub fn play_to(&mut self, end: u64) -> Result<()> {
        self.check(self.position..end)?;
        self.position = end;
        Ok(())
    }

    pub fn play_to_end(&mut self) -> Result<()> {
        self.play_to(self.film.size)?;
        self.expect_end_at(self.film.size)
    }

    pub fn expect_end_at(&self, end: u64) -> Result<()> {
        let more = self.read(end..end + STEP)?.len();
        ensure!(more == 0, "{more} bytes follow the end at {end}");
        Ok(())
    }

    pub fn check(&self, range: Range<u64>) -> Result<()> {
        for start in range.clone().step_by(STEP as usize) {
            let end = range.end.min(start + STEP);
            let bytes = self.read(start..end)?;
            let reached = start + bytes.len() as u64;
            ensure!(bytes == self.film.bytes(start..reached), "another version's bytes at {start}");
            ensure!(reached == end, "the file ends early, at {reached}");
        }
        Ok(())
    }

    /// Reads up to the end of the file. What it returns is of some version of it.
    pub fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let length = (range.end - range.start) as usize;
        // O_DIRECT wants an aligned buffer.
        let mut space = vec![0; length + ALIGNMENT];
        let skip = space.as_ptr().align_offset(ALIGNMENT);
        let (buffer, mut filled) = (&mut space[skip..][..length], 0);
        while filled < length {
            let offset = range.start + filled as u64;
            let read = self.file.read_at(&mut buffer[filled..], offset);
            match read.with_context(|| format!("reading at {offset}"))? {
                0 => break,
                count => filled += count,
            }
        }
        self.check_provenance(range.start, &buffer[..filled])?;
        Ok(buffer[..filled].to_vec())
    }

    fn check_provenance(&self, start: u64, bytes: &[u8]) -> Result<()> {
        let range = start..start + bytes.len() as u64;
        if range.end <= self.film.size && bytes == self.film.bytes(range.clone()) {
            return Ok(());
        }
        let films = self.other_versions.iter().chain([&self.film]);
        let mut versions =
            Vec::from_iter(films.map(|it| it.bytes(start..range.end.min(it.size).max(start))));
        versions.extend(self.had_holes.then(|| vec![0; bytes.len()]));
        // No two films have a word of eight bytes in common.
        for (at, word) in (0..).step_by(8).zip(bytes.chunks(8)) {
            if !versions.iter().any(|version| version.get(at..at + word.len()) == Some(word)) {
                let what = if word.iter().all(|&it| it == 0) { "zeros" } else { "another file's" };
                bail!(Harm::ForeignBytes(format!("{what} at {}", start + at as u64)));
            }
        }
        Ok(())
    }
}
