//! One read of the origin, into the frames of pages that follow each other.
//!
//! A fetch reads until its pages are whole, and then takes the file's stamp. A write moves
//! the stamp before it moves any byte, so an unchanged stamp vouches for them. On a share only
//! the server's stamp does, which takes another round trip, and so the fetches of a run share one.

use std::io::IoSliceMut;
use std::ops::{DerefMut, Range};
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

/// Boxed, so that its bytes stay in place when the fetch moves, whatever kind of buffer it is.
pub(crate) type PageBuffer = Box<dyn DerefMut<Target = [u8]> + Send>;

pub(crate) struct Fetch {
    /// Its stamp vouches for the bytes.
    pub(super) file: Arc<OriginFile>,
    /// They are read through this, which is the same or another handle of it.
    pub(super) handle: Arc<OriginFile>,
    pages: Vec<PageBuffer>,
    offset: u64,
    len: usize,
    filled: usize,
    retries: u8,
    is_in_order: bool,
    landed: Option<Box<dyn FnOnce(bool) + Send>>,
    done: Box<dyn FnOnce(Result<Fetched>) + Send>,
}

impl Fetch {
    /// `pages` must have room for the bytes rounded up to whole blocks, and be aligned to them if the
    /// file is read directly. `done` runs on a thread of the fetcher's, once they have been let go.
    pub fn new(
        file: Arc<OriginFile>,
        bytes: Range<u64>,
        pages: Vec<PageBuffer>,
        done: impl FnOnce(Result<Fetched>) + Send + 'static,
    ) -> Self {
        Self {
            handle: Arc::clone(&file),
            file,
            pages,
            offset: bytes.start,
            len: (bytes.end - bytes.start) as usize,
            filled: 0,
            retries: 0,
            is_in_order: false,
            landed: None,
            done: Box::new(done),
        }
    }

    pub fn through(self, handle: Arc<OriginFile>) -> Self {
        Self { handle, ..self }
    }

    /// `landed` runs when the reads are over and the pages have been let go, and is told whether those
    /// are whole. The server is not asked for the stamp for a while, unless [`OriginFile::hurry`] is called
    /// then or later. Another's call of that may end the fetch first.
    pub fn on_landing(self, landed: impl FnOnce(bool) + Send + 'static) -> Self {
        Self { landed: Some(Box::new(landed)), ..self }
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
    pub(super) fn unfilled(&mut self) -> (Vec<IoSliceMut<'_>>, u64) {
        let (room, mut start) = (self.filled..self.len.next_multiple_of(BLOCK_BYTES), 0);
        let parts = self.pages.iter_mut().filter_map(|page| {
            let own = start..start + page.len();
            start = own.end;
            let part = room.start.max(own.start) - own.start
                ..room.end.min(own.end).checked_sub(own.start)?;
            (!part.is_empty()).then(|| IoSliceMut::new(&mut page[part]))
        });
        (parts.collect(), self.offset + self.filled as u64)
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

    /// The reads are over.
    pub(super) fn land(&mut self) {
        self.pages.clear();
        self.landed.take().into_iter().for_each(|landed| landed(self.filled == self.len));
    }

    pub(super) fn finish(mut self, stamp: Result<Stamp>) {
        self.land();
        self.ending()(stamp.map(Some));
    }

    /// For a remote file whose reads are done.
    pub(super) fn finish_by_inquiry(mut self) {
        let (file, is_whole) = (Arc::clone(&self.file), self.filled == self.len);
        let landed = self.landed.take();
        file.inquire(self.ending());
        match landed {
            Some(landed) => landed(is_whole),
            None => file.hurry(),
        }
    }

    /// Lets go of the pages, and returns what ends the fetch.
    fn ending(self) -> impl FnOnce(Result<Option<Stamp>>) + use<> {
        let (Self { filled: len, done, .. }, read_at) = (self, Instant::now());
        move |stamp| done(stamp.map(|stamp| Fetched { len, stamp, read_at }))
    }

    /// Queues it with the other fetches of its handle, and returns at once.
    pub(super) fn run_in_order(self) {
        Arc::clone(&self.handle).read_in_order(self.offset, move || self.run_blocking());
    }

    pub(super) fn run_blocking(mut self) {
        let handle = Arc::clone(&self.handle);
        loop {
            let (mut parts, offset) = self.unfilled();
            let read = handle.read_into(&mut parts, offset);
            match self.advance(read) {
                Ok(true) => {}
                Ok(false) if self.is_remote() => return self.finish_by_inquiry(),
                Ok(false) => break,
                Err(error) => return self.finish(Err(error)),
            }
        }
        self.land();
        let found = Attributes::partial(&*self.file, AtFlags::empty(), Stamp::MASK);
        self.finish(found.map(|it| it.stamp()));
    }
}
