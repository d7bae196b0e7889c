//! Fetching one page, by io_uring or by a pool of threads that call `pread`.
//!
//! A fetch reads until the page is whole, and then takes the file's stamp. A write moves
//! the stamp before it moves any byte, so an unchanged stamp vouches for the page. On a share only
//! the server's stamp does, which takes another round trip.

use std::sync::Arc;
use std::time::Instant;

use rustix::fs::AtFlags;
use rustix::io::Errno;

use super::uring::Ring;
use super::{Attributes, OriginFile, Stamp};
use crate::buffer::PageMut;
use crate::error::{Result, origin_error};
use crate::threads::Workers;

/// The most fetches that readers have at the origin. `warm` adds a few.
pub(crate) const MOST_IN_FLIGHT: usize = 128;
/// Direct reads are whole blocks, even at the end of a file.
pub(super) const BLOCK_BYTES: usize = 4096;
/// Interrupted reads are repeated this often before they count as an error.
const MOST_RETRIES: u8 = 16;

/// How far a fetch got before the file ended, and the file's stamp after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fetched {
    pub len: usize,
    /// See [`OriginFile::stamp_from_server`].
    pub stamp: Option<Stamp>,
    /// When its bytes had come.
    pub read_at: Instant,
}

pub(crate) struct Fetch {
    pub(super) file: Arc<OriginFile>,
    page: PageMut,
    offset: u64,
    len: usize,
    filled: usize,
    retries: u8,
    is_in_order: bool,
    unconfirmed: Option<Box<dyn FnOnce() + Send>>,
    done: Box<dyn FnOnce(Result<Fetched>) + Send>,
}

impl Fetch {
    /// `done` runs on a thread of the fetcher's, once the page has been let go.
    pub fn new(
        file: Arc<OriginFile>,
        offset: u64,
        len: usize,
        page: PageMut,
        done: impl FnOnce(Result<Fetched>) + Send + 'static,
    ) -> Self {
        Self {
            file,
            page,
            offset,
            len,
            filled: 0,
            retries: 0,
            is_in_order: false,
            unconfirmed: None,
            done: Box::new(done),
        }
    }

    /// `look` runs if the page has come whole and the server has yet to be asked for the stamp.
    pub fn on_unconfirmed(self, look: impl FnOnce() + Send + 'static) -> Self {
        Self { unconfirmed: Some(Box::new(look)), ..self }
    }

    /// For a file that the origin describes by its successor. FUSE ends an asynchronous read at the
    /// size that it was last given, and a blocking one at the file's own.
    pub fn detached(self, is_detached: bool) -> Self {
        Self { is_in_order: is_detached, ..self }
    }

    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    pub(super) fn is_remote(&self) -> bool {
        self.file.filesystem.is_remote()
    }

    /// Where the next read goes, and from which offset.
    pub(super) fn unfilled(&mut self) -> (&mut [u8], u64) {
        let end = self.len.next_multiple_of(BLOCK_BYTES);
        (&mut self.page[self.filled..end], self.offset + self.filled as u64)
    }

    /// Takes in a read's result, and says whether another read is due.
    pub(super) fn advance(&mut self, read: rustix::io::Result<usize>) -> Result<bool> {
        match read {
            Ok(count) => {
                self.filled = self.len.min(self.filled + count);
                Ok(count > 0 && self.filled < self.len)
            }
            Err(Errno::INTR | Errno::AGAIN) if self.retries < MOST_RETRIES => {
                self.retries += 1;
                Ok(true)
            }
            Err(errno) => Err(origin_error(errno)),
        }
    }

    pub(super) fn finish(self, stamp: Result<Stamp>) {
        self.let_go()(stamp.map(Some));
    }

    /// For a remote file whose reads are done.
    pub(super) fn finish_by_inquiry(mut self) {
        let look = self.unconfirmed.take().filter(|_| self.filled == self.len);
        let (file, end) = (Arc::clone(&self.file), self.let_go());
        look.into_iter().for_each(|look| look());
        file.inquire(end);
    }

    /// Lets go of the page, and returns what ends the fetch.
    fn let_go(self) -> impl FnOnce(Result<Option<Stamp>>) {
        let (Self { filled: len, done, .. }, read_at) = (self, Instant::now());
        move |stamp| done(stamp.map(|stamp| Fetched { len, stamp, read_at }))
    }

    pub(super) fn run_blocking(mut self) {
        let file = Arc::clone(&self.file);
        loop {
            let (buffer, offset) = self.unfilled();
            let read = file.read_at(buffer, offset);
            match self.advance(read) {
                Ok(true) => {}
                Ok(false) if self.is_remote() => return self.finish_by_inquiry(),
                Ok(false) => break,
                Err(error) => return self.finish(Err(error)),
            }
        }
        let found = Attributes::partial(&*file, AtFlags::empty(), Stamp::MASK);
        self.finish(found.map(|it| it.stamp()));
    }
}

pub(crate) enum Fetcher {
    Ring(Ring),
    Pread(Workers),
}

impl Fetcher {
    /// io_uring where the kernel and the sandbox allow it, and otherwise the pool.
    pub fn best() -> Self {
        Ring::start().map(Self::Ring).unwrap_or_else(|error| {
            tracing::info!("io_uring is not available ({error}); reading with a thread pool");
            Self::pread()
        })
    }

    fn pread() -> Self {
        Self::Pread(Workers::new("origin-read", 8 * MOST_IN_FLIGHT))
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Ring(_) => "io_uring",
            Self::Pread(_) => "pread",
        }
    }

    /// Starts the fetch without waiting for any of it.
    pub fn submit(&self, fetch: Fetch) {
        match self {
            _ if fetch.is_in_order || fetch.file.filesystem.reads_by_path() => {
                Arc::clone(&fetch.file).fetch_in_order(fetch)
            }
            Self::Ring(ring) => ring.submit(fetch),
            Self::Pread(workers) => workers.run(move || fetch.run_blocking()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::sync::mpsc;

    use super::*;
    use crate::buffer::Arena;
    use crate::error::Error;
    use crate::origin::Held;
    use crate::policy::Frame;

    const PAGE: usize = 8192;

    fn both() -> [Fetcher; 2] {
        [Fetcher::Ring(Ring::start().expect("the tests need io_uring")), Fetcher::pread()]
    }

    #[test]
    fn a_full_load_of_fetches_lands_in_the_right_frames() {
        let content: Vec<u8> = (0..MOST_IN_FLIGHT * PAGE - 100).map(|i| (i % 251) as u8).collect();
        let mut origin = tempfile::tempfile().unwrap();
        origin.write_all(&content).unwrap();
        let found = Held::of(&origin).attributes().unwrap();
        let file = Arc::new(OriginFile::open(&Held::of(&origin)).unwrap());
        for fetcher in both() {
            let arena = Arena::new(MOST_IN_FLIGHT as u32, PAGE).unwrap();
            let (sender, results) = mpsc::channel();
            for (index, expected) in content.chunks(PAGE).enumerate() {
                let (sender, page) = (sender.clone(), arena.fill(Frame(index as u32)));
                let done = move |result| sender.send((index, result)).unwrap();
                let offset = (index * PAGE) as u64;
                fetcher.submit(Fetch::new(file.clone(), offset, expected.len(), page, done));
            }
            for (index, result) in results.iter().take(MOST_IN_FLIGHT) {
                let expected = content.chunks(PAGE).nth(index).unwrap();
                assert_eq!(
                    result.map(|it| (it.len, it.stamp)),
                    Ok((expected.len(), Some(found.stamp())))
                );
                assert_eq!(arena.read(Frame(index as u32))[..expected.len()], *expected);
            }
        }
    }

    #[test]
    fn an_early_end_and_an_error_are_reported() {
        let mut short = tempfile::tempfile().unwrap();
        short.write_all(b"abc").unwrap();
        let folder = std::fs::File::open("/").unwrap();
        for fetcher in both() {
            let fetch = |origin| {
                let file = Arc::new(OriginFile::open_buffered(&Held::of(origin)).unwrap());
                let (sender, result) = mpsc::channel();
                let page = Arena::new(1, PAGE).unwrap().fill(Frame(0));
                fetcher.submit(Fetch::new(file, 0, PAGE, page, move |r| sender.send(r).unwrap()));
                result.recv().unwrap().map(|fetched| fetched.len)
            };
            assert_eq!(fetch(&short), Ok(3));
            assert_eq!(fetch(&folder), Err(Error::Origin(libc::EISDIR)));
        }
    }
}
