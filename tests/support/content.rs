//! Files whose every byte can be checked wherever it is read from.

use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{Advice, fadvise};

use super::MIB;

#[derive(Clone)]
pub struct Film {
    pub name: PathBuf,
    pub size: u64,
    seed: u64,
}

impl Film {
    /// Writes it over any file of that name, in place. No two films have the same bytes.
    pub fn write(folder: &Path, name: &str, size: u64) -> Self {
        let film = Self::new(name, size);
        let mut file = File::create(folder.join(name)).unwrap();
        for start in (0..size).step_by(MIB as usize) {
            file.write_all(&film.bytes(start..size.min(start + MIB))).unwrap();
        }
        film
    }

    /// The film that starts with these bytes.
    pub fn starting_with(first: [u8; 8], size: u64) -> Self {
        Self { name: PathBuf::new(), size, seed: Self::seed_of(first) }
    }

    fn seed_of(word: [u8; 8]) -> u64 {
        const INVERSE: u64 = 0xf1de_83e1_9937_733d;
        let word = u64::from_le_bytes(word);
        (word ^ word >> 32).wrapping_mul(INVERSE) >> 40
    }

    /// Tells it from every other film.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// One that is not written anywhere yet.
    pub fn new(name: &str, size: u64) -> Self {
        static SEEDS: AtomicU64 = AtomicU64::new(1);
        Self { name: name.into(), size, seed: SEEDS.fetch_add(1, Ordering::Relaxed) }
    }

    pub fn bytes(&self, range: Range<u64>) -> Vec<u8> {
        let mut bytes = vec![0; (range.end.div_ceil(8) - range.start / 8) as usize * 8];
        for (word, index) in bytes.chunks_exact_mut(8).zip(range.start / 8..) {
            let value = (index ^ self.seed << 40).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            word.copy_from_slice(&(value ^ value >> 32).to_le_bytes());
        }
        bytes[range.start as usize % 8..][..(range.end - range.start) as usize].to_vec()
    }

    /// Reads a range, which must give the film's bytes or an error.
    #[track_caller]
    pub fn try_check(&self, file: &File, range: Range<u64>) -> std::io::Result<()> {
        let mut read = vec![0; (range.end - range.start) as usize];
        match file.read_exact_at(&mut read, range.start) {
            Err(error) if error.raw_os_error().is_some() => return Err(error),
            whole => whole.expect("the file ended early"),
        }
        self.verify(range, &read);
        Ok(())
    }

    #[track_caller]
    pub fn verify(&self, range: Range<u64>, read: &[u8]) {
        let right = self.bytes(range.clone());
        if read != right {
            let at = read.iter().zip(&right).take_while(|(a, b)| a == b).count();
            let word = (range.start as usize + at).next_multiple_of(8) - range.start as usize;
            let found = read.get(word..).and_then(<[u8]>::first_chunk).map(|it| Self::seed_of(*it));
            let (name, seed) = (&self.name, self.seed);
            panic!("wrong bytes from {at} in {range:?} of {name:?}: of film {found:?}, not {seed}");
        }
    }

    /// Reads a range in pieces of `step` and checks each.
    #[track_caller]
    pub fn play(&self, file: &File, range: Range<u64>, step: u64) {
        for start in range.clone().step_by(step as usize) {
            self.try_check(file, start..range.end.min(start + step)).unwrap();
        }
    }

    /// Opens it in `folder` and checks all of it, and its end.
    #[track_caller]
    pub fn check_in(&self, folder: &Path) {
        let file = File::open(folder.join(&self.name)).unwrap();
        self.play(&file, 0..self.size, MIB);
        assert_eq!(file.read_at(&mut [0], self.size).unwrap(), 0);
    }
}

/// Every read of this file reaches the daemon, as it was made.
pub fn open_direct(path: &Path) -> File {
    open_direct_or_fail(path).unwrap()
}

pub fn open_direct_or_fail(path: &Path) -> std::io::Result<File> {
    File::options().read(true).custom_flags(libc::O_DIRECT).open(path)
}

pub fn drop_kernel_pages(file: &File, range: Range<u64>) {
    fadvise(file, range.start, (range.end - range.start).try_into().ok(), Advice::DontNeed)
        .unwrap();
}

/// Every path under a folder, sorted.
pub fn names(folder: &Path) -> Vec<String> {
    let mut found = Vec::new();
    for entry in std::fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if entry.metadata().unwrap().is_dir() {
            found.extend(names(&entry.path()).iter().map(|within| format!("{name}/{within}")));
        }
        found.push(name);
    }
    found.sort();
    found
}
