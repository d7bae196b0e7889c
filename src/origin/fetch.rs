//! The fetch of one page.
//!
//! A fetch reads until the page is whole, and then takes the file's stamp. A write moves
//! the stamp before it moves any byte, so an unchanged stamp vouches for the page. On a share only
//! the server's stamp does, which takes another round trip.

use std::ops::DerefMut;
use std::sync::Arc;
use std::time::Instant;

use rustix::fs::AtFlags;
use rustix::io::Errno;

use super::file::BLOCK_BYTES;
use super::{Attributes, OriginFile, Stamp};
use crate::error::{Result, origin_error};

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
    /// Boxed, so that its bytes stay in place when the fetch moves, whatever kind of buffer it is.
    page: Box<dyn DerefMut<Target = [u8]> + Send>,
    offset: u64,
    len: usize,
    filled: usize,
    retries: u8,
    is_in_order: bool,
    unconfirmed: Option<Box<dyn FnOnce() + Send>>,
    done: Box<dyn FnOnce(Result<Fetched>) + Send>,
}

impl Fetch {
    /// `page` must have room for `len` rounded up to whole blocks, and be aligned to them if the file
    /// is read directly. `done` runs on a thread of the fetcher's, once the page has been let go.
    pub fn new(
        file: Arc<OriginFile>,
        offset: u64,
        len: usize,
        page: impl DerefMut<Target = [u8]> + Send + 'static,
        done: impl FnOnce(Result<Fetched>) + Send + 'static,
    ) -> Self {
        Self {
            file,
            page: Box::new(page),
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

    pub(super) fn must_go_in_order(&self) -> bool {
        self.is_in_order || self.file.filesystem.reads_by_path()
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

    /// Queues it with the other fetches of its file, and returns at once.
    pub(super) fn run_in_order(self) {
        Arc::clone(&self.file).read_in_order(self.offset, move || self.run_blocking());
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
