//! Gets memory for the arena a little ahead of its first use.
//!
//! In a virtual machine a new page can take 2 ms for each MiB. A disk that has one read at a time would
//! stand still for that long, which is a fifth of its speed.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::Arena;
use crate::policy::Frame;
use crate::threads::Workers;

/// A huge page. The kernel keeps the process's mappings locked for each step.
const STEP_BYTES: usize = 2 << 20;
/// It keeps as far ahead as has been used, up to this.
const MOST_AHEAD_BYTES: usize = 16 << 20;

pub(crate) struct Backer {
    arena: Arc<Arena>,
    /// How much has been asked for.
    end: AtomicUsize,
    worker: Workers,
}

impl Backer {
    pub fn new(arena: Arc<Arena>) -> Self {
        let backer = Self { arena, end: AtomicUsize::new(0), worker: Workers::new("arena", 1) };
        backer.reach(STEP_BYTES);
        backer
    }

    /// This frame is about to be filled. Frames are first used in order. It does not block.
    pub fn fills(&self, frame: Frame) {
        let used = (frame.index() + 1) * self.arena.page_bytes;
        self.reach(used + used.min(MOST_AHEAD_BYTES));
    }

    fn reach(&self, end: usize) {
        let end = end.next_multiple_of(STEP_BYTES).min(self.arena.map.len());
        let start = self.end.fetch_max(end, Relaxed);
        if start < end {
            self.worker.run_with(&self.arena, move |arena| {
                (start..end)
                    .step_by(STEP_BYTES)
                    .for_each(|at| arena.back(at..end.min(at + STEP_BYTES)));
            });
        }
    }
}
