//! An open film whose every byte is checked. It tells a version that is merely out of date from
//! bytes that the file never had.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use crate::film::Film;
use crate::outcome::Harm;
use crate::support::KIB;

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
    buffer: Vec<u8>,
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
        Self {
            file,
            film: film.clone(),
            position: 0,
            other_versions: Vec::new(),
            had_holes: false,
            buffer: vec![0; STEP as usize + ALIGNMENT],
        }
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

    pub fn expect_end_at(&mut self, end: u64) -> Result<()> {
        let (more, _) = self.read(end..end + STEP)?;
        ensure!(more == 0, "{more} bytes follow the end at {end}");
        Ok(())
    }

    pub fn check(&mut self, range: Range<u64>) -> Result<()> {
        for start in range.clone().step_by(STEP as usize) {
            let end = range.end.min(start + STEP);
            let (count, is_current) = self.read(start..end)?;
            ensure!(is_current, "another version's bytes at {start}");
            ensure!(start + count == end, "the file ends early, at {}", start + count);
        }
        Ok(())
    }

    /// Reads at most a step, up to the end of the file. Returns how many bytes there were, and
    /// whether they are the current film's. If not, they are of some other version.
    pub fn read(&mut self, range: Range<u64>) -> Result<(u64, bool)> {
        // O_DIRECT wants an aligned buffer.
        let skip = self.buffer.as_ptr().align_offset(ALIGNMENT);
        let (length, mut filled) = ((range.end - range.start) as usize, 0);
        while filled < length {
            let offset = range.start + filled as u64;
            let read = self.file.read_at(&mut self.buffer[skip..][filled..length], offset);
            match read.with_context(|| format!("reading at {offset}"))? {
                0 => break,
                count => filled += count,
            }
        }
        let bytes = &self.buffer[skip..][..filled];
        let is_current = self.film.has(range.start, bytes);
        if !is_current {
            self.check_provenance(range.start, bytes)?;
        }
        Ok((filled as u64, is_current))
    }

    fn check_provenance(&self, start: u64, bytes: &[u8]) -> Result<()> {
        if self.other_versions.iter().any(|film| film.has(start, bytes)) {
            return Ok(());
        }
        // One read may span the edge of a change.
        for (offset, word) in (start..).step_by(8).zip(bytes.chunks(8)) {
            let is_zeros = word.iter().all(|&byte| byte == 0);
            let mut versions = self.other_versions.iter().chain([&self.film]);
            if !(is_zeros && self.had_holes || versions.any(|film| film.has(offset, word))) {
                let what = if is_zeros { "zeros" } else { "another file's" };
                bail!(Harm::ForeignBytes(format!("{what} at {offset}")));
            }
        }
        Ok(())
    }
}
