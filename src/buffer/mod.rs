//! The RAM arena: one anonymous mapping cut into fixed frames.
//!
//! The policy decides who may use a frame. A lock word on each frame checks that decision,
//! so a bug in the policy is a panic and never a data race.

#![allow(unsafe_code)]

mod backing;
mod lock;
#[cfg(test)]
mod model;

use std::ops::{Deref, DerefMut, Range};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::{io, slice};

use memmap2::{Advice, MmapOptions, MmapRaw};

use crate::policy::Frame;
pub(crate) use backing::Backer;
use lock::FrameLock;

pub(crate) struct Arena {
    map: MmapRaw,
    page_bytes: usize,
    locks: Box<[FrameLock]>,
}

impl Arena {
    /// Maps the arena. The kernel backs each frame when it is first filled.
    pub fn new(frames: u32, page_bytes: usize) -> io::Result<Arc<Self>> {
        let map = MmapRaw::from(MmapOptions::new().len(frames as usize * page_bytes).map_anon()?);
        // Huge pages make the kernel's copy out of the arena cheaper, and media has no
        // place in a core dump. A kernel may refuse either.
        let _ = map.advise(Advice::HugePage);
        let _ = map.advise(Advice::DontDump);
        let locks = (0..frames).map(|_| FrameLock::default()).collect();
        Ok(Arc::new(Self { map, page_bytes, locks }))
    }

    /// Has the kernel back these bytes now, so that a fill need not wait for that. It changes no byte.
    fn back(&self, bytes: Range<usize>) {
        // Before Linux 5.14 the fill waits after all.
        let _ = self.map.advise_range(Advice::PopulateWrite, bytes.start, bytes.len());
    }

    /// Borrows a frame that is not being filled.
    pub fn read(&self, frame: Frame) -> Page<'_> {
        assert!(self.locks[frame.index()].try_read(), "{frame:?} is read while it is being filled");
        Page { arena: self, frame }
    }

    /// Takes a frame that nobody reads or fills.
    pub fn fill(self: &Arc<Self>, frame: Frame) -> PageMut {
        assert!(self.locks[frame.index()].try_fill(), "{frame:?} is filled while it is in use");
        PageMut { arena: Arc::clone(self), frame }
    }

    fn start(&self, frame: Frame) -> *mut u8 {
        self.map.as_mut_ptr().wrapping_add(frame.index() * self.page_bytes)
    }
}

/// Shared access to one frame.
pub(crate) struct Page<'a> {
    arena: &'a Arena,
    frame: Frame,
}

impl Deref for Page<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the frame has a lock word, so it lies in the mapping, which outlives this
        // borrow. The word counts this reader, so no `PageMut` of the frame exists.
        unsafe { slice::from_raw_parts(self.arena.start(self.frame), self.arena.page_bytes) }
    }
}

impl Drop for Page<'_> {
    fn drop(&mut self) {
        self.arena.locks[self.frame.index()].end_read();
    }
}

/// Sole access to one frame. It keeps the arena mapped, so it can wait out a hung read.
pub(crate) struct PageMut {
    arena: Arc<Arena>,
    frame: Frame,
}

impl Deref for PageMut {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the frame lies in the mapping, which the `Arc` keeps alive, and the lock
        // word shuts out every other `Page` and `PageMut`.
        unsafe { slice::from_raw_parts(self.arena.start(self.frame), self.arena.page_bytes) }
    }
}

impl DerefMut for PageMut {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `&mut self` shuts out other borrows of this one.
        unsafe { slice::from_raw_parts_mut(self.arena.start(self.frame), self.arena.page_bytes) }
    }
}

impl Drop for PageMut {
    fn drop(&mut self) {
        self.arena.locks[self.frame.index()].end_fill();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_do_not_overlap() {
        let arena = Arena::new(3, 4096).unwrap();
        for frame in 0..3 {
            arena.fill(Frame(frame)).fill(frame as u8 + 1);
        }
        assert_eq!(*arena.read(Frame(1)), [2; 4096]);
    }

    #[test]
    #[should_panic(expected = "in use")]
    fn a_frame_that_is_read_cannot_be_filled() {
        let arena = Arena::new(1, 4096).unwrap();
        let _reader = arena.read(Frame(0));
        arena.fill(Frame(0));
    }

    #[test]
    #[should_panic(expected = "being filled")]
    fn a_frame_that_is_being_filled_cannot_be_read() {
        let arena = Arena::new(1, 4096).unwrap();
        let _writer = arena.fill(Frame(0));
        arena.read(Frame(0));
    }
}
