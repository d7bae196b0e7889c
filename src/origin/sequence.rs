//! Reads an rclone descriptor in order, one page at a time.
//!
//! rclone keeps one stream open for each descriptor. A read out of order opens another, by the file's
//! first name, and so gets nothing or another file once that name has gone.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::{Fetch, MOST_IN_FLIGHT, OriginFile};
use crate::error::Result;
use crate::threads::Workers;
use crate::units::{KIB, MIB};

/// The kernel's requests come this far out of order.
const DISORDER: u64 = MIB;
/// How long the page before is waited for, and how long where a seek would be fatal.
const WAITS: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(200)];
/// Where a seek would be fatal, a gap of up to this is read and thrown away.
const LONGEST_GAP: u64 = 64 * MIB;
/// After so many pages in order, the oldest fetch has its turn.
const LONGEST_RUN: u32 = 32;
const PEEK_BYTES: u64 = 16 * KIB;

static READERS: LazyLock<Workers> =
    LazyLock::new(|| Workers::new("origin-stream", 8 * MOST_IN_FLIGHT));

#[derive(Default)]
pub(super) struct Sequence {
    queue: Mutex<Queue>,
    arrival: Condvar,
    /// Held across each read.
    stream: Mutex<Stream>,
}

#[derive(Default)]
struct Queue {
    /// Oldest first.
    waiting: VecDeque<Fetch>,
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
    /// `pread` of the descriptor that this belongs to.
    pub fn read_at(
        &self,
        file: &OriginFile,
        buffer: &mut [u8],
        offset: u64,
    ) -> rustix::io::Result<usize> {
        let mut stream = self.stream.lock();
        let peeked = std::mem::take(&mut stream.peeked);
        let count = match buffer.get_mut(..peeked.len()) {
            Some(room @ [_, ..]) if offset == stream.position => {
                room.copy_from_slice(&peeked);
                peeked.len()
            }
            _ => rustix::io::pread(file, buffer, offset)?,
        };
        stream.position = offset + count as u64;
        Ok(count)
    }

    fn position(&self) -> u64 {
        self.stream.lock().position
    }

    fn next(&self, is_adrift: bool, run: &mut u32) -> Option<Fetch> {
        let (position, deadline) =
            (self.position(), Instant::now() + WAITS[usize::from(is_adrift)]);
        let mut queue = self.queue.lock();
        loop {
            let (slot, is_early) = choose(queue.waiting.iter().map(Fetch::offset), position, *run);
            if !is_early || self.arrival.wait_until(&mut queue, deadline).timed_out() {
                *run = if slot == 0 { 0 } else { *run + 1 };
                let next = queue.waiting.remove(slot);
                queue.has_reader = next.is_some();
                return next;
            }
        }
    }
}

impl OriginFile {
    /// Starts the fetch once it is its turn.
    pub(super) fn fetch_in_order(self: Arc<Self>, fetch: Fetch) {
        let mut queue = self.sequence.queue.lock();
        queue.waiting.push_back(fetch);
        self.sequence.arrival.notify_one();
        if !std::mem::replace(&mut queue.has_reader, true) {
            drop(queue);
            READERS.run(move || self.fetch_all());
        }
    }

    fn fetch_all(&self) {
        let mut run = 0;
        while let Some(fetch) = self.sequence.next(self.is_adrift(), &mut run) {
            let gap = self.sequence.position()..fetch.offset();
            if (1..=LONGEST_GAP).contains(&gap.end.saturating_sub(gap.start)) && self.is_adrift() {
                // The fetch meets any error by itself.
                let mut steps = gap.clone().step_by(MIB as usize);
                let _ = steps.try_for_each(|at| self.read(&(at..gap.end.min(at + MIB))).map(drop));
            }
            fetch.run_blocking();
        }
    }

    /// The position of its stream and the bytes that come next, which stay there to be read.
    fn peek(&self) -> Result<(u64, Vec<u8>)> {
        let mut stream = self.sequence.stream.lock();
        if stream.peeked.is_empty() {
            let next = stream.position..stream.position + PEEK_BYTES;
            stream.peeked = self.read_by(&next, |to, at| rustix::io::pread(self, to, at))?;
        }
        Ok((stream.position, stream.peeked.clone()))
    }

    /// rclone opens the stream at the first read, which must come while the file has its name.
    pub fn start_stream(&self) {
        if self.filesystem.reads_by_path() && self.sequence.position() == 0 {
            let _ = self.peek();
        }
    }

    /// Whether its stream has begun, and has ended or goes on otherwise than `other`.
    pub fn streams_apart_from(&self, other: &Self) -> Result<bool> {
        if self.sequence.position() == 0 {
            return Ok(false);
        }
        let (start, own) = self.peek()?;
        Ok(own.is_empty() || own != other.read(&(start..start + own.len() as u64))?)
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
