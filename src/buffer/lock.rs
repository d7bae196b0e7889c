//! The lock word of one frame: any number of readers, or one filler. Nobody ever waits for it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::AtomicU32;

/// The word of a frame that is being filled. Otherwise it counts readers.
const FILLING: u32 = 1 << 31;

#[derive(Default)]
pub(super) struct FrameLock(AtomicU32);

impl FrameLock {
    /// After a refusal the frame can never be filled again.
    pub fn try_read(&self) -> bool {
        self.0.fetch_add(1, Acquire) < FILLING
    }

    pub fn end_read(&self) {
        self.0.fetch_sub(1, Release);
    }

    pub fn try_fill(&self) -> bool {
        self.0.compare_exchange(0, FILLING, Acquire, Relaxed).is_ok()
    }

    pub fn end_fill(&self) {
        self.0.fetch_sub(FILLING, Release);
    }
}
