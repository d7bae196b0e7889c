//! Reads an rclone descriptor in order, one page at a time.
//!
//! rclone keeps one stream open for each descriptor. A read out of order opens another, by the file's
//! first name, and so gets nothing or another file once that name has gone.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::error::Result;
use crate::units::{KIB, MIB};

/// The kernel's requests come this far out of order.
const DISORDER: u64 = MIB;
/// How long the page before is waited for, and how long where a seek would be fatal.
const WAITS: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(200)];
/// Where a seek would be fatal, a gap of up to this is read and thrown away. It covers the stripes that
/// other handles may have read.
const LONGEST_GAP: u64 = 384 * MIB;
/// After so many pages in order, the oldest fetch has its turn.
const LONGEST_RUN: u32 = 32;
const PEEK_BYTES: u64 = 16 * KIB;

/// A fetch that waits for its turn.
struct Turn {
    offset: u64,
    read: Box<dyn FnOnce() + Send>,
}

#[derive(Default)]
pub(super) struct Sequence {
    queue: Mutex<Queue>,
    arrival: Condvar,
    /// Held across each read.
    stream: Mutex<Stream>,
    /// That of the stream after its last read, for those who must not wait.
    pub reached: AtomicU64,
    /// Any gap before this offset is read and thrown away, as a seek has failed.
    pub bridges_until: AtomicU64,
}

#[derive(Default)]
struct Queue {
    /// Oldest first.
    waiting: VecDeque<Turn>,
    has_reader: bool,
}

#[derive(Default)]
struct Stream {
    position: u64,
    /// The bytes at `position`, if they have left rclone's stream already.
    peeked: Vec<u8>,
}

/// Which of the fetches at these offsets goes next, and whether one before it may be yet to come.
fn choose(offsets: impl Iterator<Item = u64>, position: u64, run: u32) -> (usize, bool) {
    let gaps = offsets.enumerate().filter_map(|(n, it)| Some((it.checked_sub(position)?, n)));
    match gaps.min() {
        Some((gap, slot)) if gap <= DISORDER && run < LONGEST_RUN => (slot, gap > 0),
        _ => (0, false),
    }
}

impl Sequence {
    /// `pread` is that of the descriptor that this belongs to.
    pub fn read_at(
        &self,
        buffer: &mut [u8],
        offset: u64,
        pread: impl FnOnce(&mut [u8], u64) -> rustix::io::Result<usize>,
    ) -> rustix::io::Result<usize> {
        let mut stream = self.stream.lock();
        let peeked = std::mem::take(&mut stream.peeked);
        let count = match buffer.get_mut(..peeked.len()) {
            Some(room @ [_, ..]) if offset == stream.position => {
                room.copy_from_slice(&peeked);
                peeked.len()
            }
            _ => pread(buffer, offset)?,
        };
        stream.position = offset + count as u64;
        self.reached.store(stream.position, Relaxed);
        Ok(count)
    }

    pub fn position(&self) -> u64 {
        self.stream.lock().position
    }

    fn next(&self, is_adrift: bool, run: &mut u32) -> Option<Turn> {
        let (position, deadline) =
            (self.position(), Instant::now() + WAITS[usize::from(is_adrift)]);
        let mut queue = self.queue.lock();
        loop {
            let (slot, is_early) = choose(queue.waiting.iter().map(|it| it.offset), position, *run);
            if !is_early || self.arrival.wait_until(&mut queue, deadline).timed_out() {
                *run = if slot == 0 { 0 } else { *run + 1 };
                let next = queue.waiting.remove(slot);
                queue.has_reader = next.is_some();
                return next;
            }
        }
    }

    /// Queues a read from `offset`. If this returns true, the caller must have a thread run
    /// [`Self::read_all`].
    #[must_use]
    pub fn push(&self, offset: u64, read: Box<dyn FnOnce() + Send>) -> bool {
        let mut queue = self.queue.lock();
        queue.waiting.push_back(Turn { offset, read });
        self.arrival.notify_one();
        !std::mem::replace(&mut queue.has_reader, true)
    }

    /// Gives each read its turn, until none is left. `skip` reads a range and throws it away.
    pub fn read_all(&self, is_adrift: impl Fn() -> bool, skip: impl Fn(Range<u64>) -> Result<()>) {
        let mut run = 0;
        while let Some(Turn { offset, read }) = self.next(is_adrift(), &mut run) {
            let gap = self.position()..offset;
            let is_short = (1..=LONGEST_GAP).contains(&gap.end.saturating_sub(gap.start));
            if is_short && (offset <= self.bridges_until.load(Relaxed) || is_adrift()) {
                // The fetch meets any error by itself.
                let _ = gap.step_by(MIB as usize).try_for_each(|at| skip(at..offset.min(at + MIB)));
            }
            read();
        }
    }

    /// The position of the stream and the bytes that come next, which stay there to be read. `read`
    /// must go straight to the descriptor.
    pub fn peek(&self, read: impl FnOnce(Range<u64>) -> Result<Vec<u8>>) -> Result<(u64, Vec<u8>)> {
        let mut stream = self.stream.lock();
        if stream.peeked.is_empty() {
            stream.peeked = read(stream.position..stream.position + PEEK_BYTES)?;
        }
        Ok((stream.position, stream.peeked.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_page_in_order_goes_first_and_no_other_waits_for_ever() {
        let far = 100 * MIB;
        for (case, offsets, run, chosen) in [
            ("in order", vec![far, 12, 8], 0, (2, false)),
            ("the one before may come", vec![far, 16, 12], 0, (2, true)),
            ("a seek", vec![0, far], 0, (0, false)),
            ("another reader's turn", vec![far, 8], LONGEST_RUN, (0, false)),
            ("none", vec![], 0, (0, false)),
        ] {
            assert_eq!(choose(offsets.into_iter(), 8, run), chosen, "{case}");
        }
    }
}
