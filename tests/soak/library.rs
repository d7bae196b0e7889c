//! The files of a soak, and those who read and change them. A film's first bytes tell which it is.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use rand::RngExt;
use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::history::History;
use super::{Random, Tally};
use crate::support::{Film, KIB, MIB, Sandbox, open_direct_or_fail};

const FILMS: u64 = 24;
const DRAFT_BYTES: u64 = 2 * MIB;
/// How long an open handle may take to see a change. It is the mounts' `--ttl`.
pub const TTL: Duration = Duration::from_secs(1);

pub struct Library {
    pub tally: Tally,
    origin: PathBuf,
    /// Of every film that there has been, by its seed.
    sizes: Mutex<HashMap<u64, u64>>,
    history: Mutex<History>,
    /// A file that is opened in the middle of an overwrite is rightly a mixture.
    overwriting: RwLock<()>,
}

fn name(number: u64) -> String {
    format!("{}/film{number}.mkv", number % 3)
}

/// Some are far more popular than others.
pub fn any_name(random: &mut Random) -> String {
    name(random.random_range(0..FILMS).min(random.random_range(0..FILMS)))
}

impl Library {
    pub fn new(sandbox: &Sandbox, random: &mut Random) -> Self {
        let (tally, sizes, history, overwriting) = Default::default();
        let library = Self { tally, origin: sandbox.origin.clone(), sizes, history, overwriting };
        (0..3).for_each(|folder| _ = sandbox.folder(&format!("origin/{folder}")));
        for number in 0..FILMS {
            fs::write(sandbox.origin.join(name(number)), library.new_film(random)).unwrap();
            library.record_name(&name(number));
        }
        fs::write(sandbox.origin.join("draft"), vec![0; DRAFT_BYTES as usize]).unwrap();
        library
    }

    /// Many have the same size, so that it does not give a new version away.
    fn new_film(&self, random: &mut Random) -> Vec<u8> {
        let size = if random.random() { 4 * MIB } else { random.random_range(8..12 * MIB) };
        let film = Film::new("", size);
        self.sizes.lock().insert(film.seed(), size);
        film.bytes(0..size)
    }

    fn note<T>(&self, result: io::Result<T>) {
        if let Err(error) = result {
            assert!(error.raw_os_error().is_some(), "{error}");
            self.tally.errors.fetch_add(1, Relaxed);
            sleep(Duration::from_millis(20));
        }
    }

    /// The seed of the film that has this name in the origin.
    fn film_named(&self, name: &str) -> u64 {
        let mut first = [0; 8];
        File::open(self.origin.join(name)).unwrap().read_exact_at(&mut first, 0).unwrap();
        Film::starting_with(first, 0).seed()
    }

    fn record_name(&self, name: &str) {
        let film = self.film_named(name);
        self.history.lock().set_name(name, film);
    }

    /// Checks a read, and moves `film` on if the read is of one that was written over it.
    fn verify(&self, film: &mut Film, offset: u64, read: &[u8]) {
        if *read == film.bytes(offset..offset + read.len() as u64) {
            return;
        }
        for (at, word) in (offset..).zip(read.windows(8)).filter(|(at, _)| at % 8 == 0) {
            while *word != film.bytes(at..at + 8) {
                match self.history.lock().successor(film.seed()) {
                    Some(next) => *film = next,
                    None => {
                        let found = Film::starting_with(word.try_into().unwrap(), 0).seed();
                        panic!(
                            "{at} in a read at {offset} is of film {found}, and not {}",
                            film.seed()
                        )
                    }
                }
            }
        }
    }

    /// The kernel cuts a direct read at pages of the buffer, and asks for all parts at once. So no
    /// part comes after another, and each may be the one that meets an overwrite.
    fn verify_direct(&self, film: &mut Film, offset: u64, read: &[u8]) {
        const PAGE: usize = 4 * KIB as usize;
        if *read == film.bytes(offset..offset + read.len() as u64) {
            return;
        }
        let (head, rest) = read.split_at(read.as_ptr().align_offset(PAGE).min(read.len()));
        let (before, mut at) = (film.clone(), offset);
        for part in std::iter::once(head).chain(rest.chunks(PAGE)) {
            let mut found = before.clone();
            self.verify(&mut found, at, part);
            at += part.len() as u64;
            if found.seed() > film.seed() {
                *film = found;
            }
        }
    }

    /// The mount at `point` is made to look at the file while it is empty.
    fn overwrite(&self, name: &str, bytes: &[u8], point: Option<&PathBuf>) -> io::Result<()> {
        let (_alone, old) = (self.overwriting.write(), self.film_named(name));
        let file = File::options().write(true).open(self.origin.join(name))?;
        let new = Film::starting_with(*bytes.first_chunk().unwrap(), bytes.len() as u64);
        self.history.lock().begin_rewrite(old, new);
        file.set_len(0).unwrap();
        let looked = point.map(|point| File::open(point.join(name))?.metadata()).transpose();
        file.write_all_at(bytes, 0).unwrap();
        self.history.lock().end_rewrite(old);
        looked.map(drop)
    }

    /// A handle gets its file's bytes or an error, and never old ones after new ones. It ends early
    /// only where that very file did.
    ///
    /// Over a local folder an open sees every change at once. Over an origin that fails, the mount
    /// shows a file as it last saw it, which may be at any time from `stale_since` on.
    pub fn view(&self, point: &Path, stale_since: Option<Instant>, random: &mut Random) {
        let mut view = || {
            let (name, mut first, opening) = (any_name(random), [0; 8], self.overwriting.read());
            let (path, opened) = (point.join(&name), Instant::now());
            let is_direct = random.random_bool(0.2);
            let file = if is_direct { open_direct_or_fail(&path) } else { File::open(&path) }?;
            let verify = if is_direct { Self::verify_direct } else { Self::verify };
            if file.read_at(&mut first, 0)? == 0 {
                let is_true = self.history.lock().was_empty(&name, stale_since.unwrap_or(opened));
                assert!(is_true, "{path:?} seemed empty");
                self.tally.cut_short.fetch_add(1, Relaxed);
                return Ok(());
            }
            drop(opening);
            let mut film = Film::starting_with(first, 0);
            film.size = *self.sizes.lock().get(&film.seed()).expect("the start of a film");
            film.name = path;
            let (step, mut offset) = ((4 * KIB) << random.random_range(2..9), 0);
            for _ in 0..random.random_range(1..300) {
                if offset >= film.size || random.random_bool(0.02) {
                    offset = random.random_range(0..film.size);
                }
                let range = offset..film.size.min(offset + step);
                let mut read = vec![0; (range.end - range.start) as usize];
                let asked = Instant::now();
                match file.read_exact_at(&mut read, offset) {
                    Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                        let since = stale_since.unwrap_or(opened.max(asked - TTL));
                        let is_true =
                            self.history.lock().was_shorter(film.seed(), range.end, since);
                        assert!(
                            is_true,
                            "{:?}, film {}, ended in {range:?}",
                            film.name,
                            film.seed()
                        );
                        self.tally.cut_short.fetch_add(1, Relaxed);
                        return Ok(());
                    }
                    whole => whole.map(|()| verify(self, &mut film, offset, &read))?,
                }
                self.tally.checked_bytes.fetch_add(range.end - range.start, Relaxed);
                offset = range.end;
            }
            Ok(())
        };
        self.note(view());
    }

    /// Replaces or swaps films, behind the mount or through it.
    pub fn rearrange(&self, point: Option<&PathBuf>, random: &mut Random) {
        sleep(Duration::from_millis(random.random_range(0..400)));
        let at = point.filter(|_| random.random_bool(0.7)).unwrap_or(&self.origin);
        let (one, other, new) = (any_name(random), any_name(random), at.join("new"));
        self.note(match random.random_range(0..4) {
            0 => self.overwrite(&one, &self.new_film(random), point),
            1 => fs::write(&new, self.new_film(random))
                .and_then(|()| fs::rename(&new, at.join(&one))),
            _ => renameat_with(CWD, at.join(&one), CWD, at.join(&other), RenameFlags::EXCHANGE)
                .map_err(Into::into),
        });
        [one, other].iter().for_each(|name| self.record_name(name));
        self.tally.changes.fetch_add(1, Relaxed);
    }

    /// A write that has returned is in the origin, and is read back through the mount.
    pub fn scribble(&self, point: &Path, random: &mut Random) {
        sleep(Duration::from_millis(random.random_range(0..300)));
        let mut scribble = || {
            let offset = random.random_range(0..DRAFT_BYTES - 300 * KIB);
            let range = offset..offset + random.random_range(1..300 * KIB);
            let (film, writer) = (
                Film::new("draft", DRAFT_BYTES),
                File::options().write(true).open(point.join("draft"))?,
            );
            writer.write_all_at(&film.bytes(range.clone()), offset)?;
            drop(writer);
            film.try_check(&File::open(self.origin.join("draft"))?, range.clone())?;
            let reader = File::open(point.join("draft"))?;
            film.try_check(&reader, range)?;
            // This caches it, for the next write to supersede.
            reader.read_exact_at(&mut vec![0; DRAFT_BYTES as usize], 0)
        };
        self.note(scribble());
    }

    pub fn check_all(&self, point: &Path) {
        for name in (0..FILMS).map(name).chain(["draft".into()]) {
            assert!(
                fs::read(point.join(&name)).unwrap() == fs::read(self.origin.join(&name)).unwrap(),
                "{name}"
            );
        }
    }
}
