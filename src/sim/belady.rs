//! The offline bound (Belady 1966): evict the page whose next read is furthest away. No cache
//! of the same size fetches fewer pages. It reads nothing ahead and obeys no budget.
//!
//! What a smaller such cache holds, a larger one holds too. So it is run for RAM alone and for
//! both tiers together, and the difference is the SSD's.

use std::collections::BinaryHeap;

use rustc_hash::FxHashMap;

use super::{Access, Outcome, SimError};
use crate::policy::Geometry;

/// They take about 25 bytes each.
const MOST_READS: usize = 100_000_000;
const NEVER: u32 = u32::MAX;
/// Pages are looked up in groups, since they are read in runs.
const GROUP: u64 = 8;
const MOST_PARTWAY: usize = 1 << 16;

/// One stream's pass over one page.
struct Read {
    /// The number of the next read of the page.
    next: u32,
    bytes: u32,
    page_bytes: u32,
}

pub(super) struct Belady {
    geometry: Geometry,
    ram_pages: u64,
    ssd_bytes: u64,
    reads: Vec<Read>,
    /// The last read of each page, by file, size and group.
    last: FxHashMap<(u64, u64, u64), [u32; GROUP as usize]>,
    /// Where a stream stopped in the middle of a page of a file, and that read's number.
    partway: FxHashMap<(u64, u64, u64), (u64, u32)>,
    counted_from: usize,
}

impl Belady {
    pub fn new(geometry: Geometry, ram_pages: u64, ssd_bytes: u64) -> Self {
        let (reads, last, partway, counted_from) = Default::default();
        Self { geometry, ram_pages, ssd_bytes, reads, last, partway, counted_from }
    }

    pub fn start_counting(&mut self) {
        self.counted_from = self.reads.len();
        self.partway.clear();
    }

    pub fn note(&mut self, access: &Access) -> Result<(), SimError> {
        let &Access { stream, file, file_size, .. } = access;
        let mut partway = self.partway.remove(&(stream, file, file_size));
        if access.bytes.is_empty() {
            return Ok(());
        }
        let pages = (access.bytes.end - access.bytes.start) / self.geometry.page_bytes();
        if self.reads.len() + pages as usize > MOST_READS {
            return Err(SimError(format!(
                "belady keeps every page access in memory, and takes {MOST_READS} at most; \
                 raise --page-size, or replay a shorter trace"
            )));
        }
        for index in self.geometry.pages(&access.bytes) {
            let part = self.geometry.clip(index, &access.bytes);
            let page = self.geometry.clip(index, &(0..file_size));
            // Reading on in a page is no hit, as it is none in a mount.
            let number = match partway.take() {
                Some((offset, number)) if offset == part.start => number,
                _ => {
                    let number = self.reads.len() as u32;
                    let group = self.last.entry((file, file_size, index.0 / GROUP));
                    let last = &mut group.or_insert([NEVER; _])[(index.0 % GROUP) as usize];
                    if let Some(before) = self.reads.get_mut(*last as usize) {
                        before.next = number;
                    }
                    *last = number;
                    let page_bytes = (page.end - page.start) as u32;
                    self.reads.push(Read { next: NEVER, bytes: 0, page_bytes });
                    number
                }
            };
            self.reads[number as usize].bytes += (part.end - part.start) as u32;
            if part.end < page.end {
                if self.partway.len() >= MOST_PARTWAY {
                    self.partway.clear();
                }
                self.partway.insert((stream, file, file_size), (part.end, number));
            }
        }
        Ok(())
    }

    /// How much of each read's page is there, in a cache where a page takes `weight` of
    /// `capacity`. Part of a page may go, or short pages could beat the bound.
    fn held(&self, capacity: u64, weight: impl Fn(&Read) -> u32) -> Vec<u32> {
        // A page in the cache goes by the number of its next read.
        let (mut held, mut awaited) = (vec![0; self.reads.len()], BinaryHeap::new());
        let (mut used, mut tidy_len) = (0, 0);
        for (number, read) in self.reads.iter().enumerate() {
            used += u64::from(weight(read) - held[number]);
            while used > capacity {
                let furthest = &mut held[*awaited.peek().expect("a full cache") as usize];
                let given = (used - capacity).min((*furthest).into());
                (used, *furthest) = (used - given, *furthest - given as u32);
                if *furthest == 0 {
                    awaited.pop();
                }
            }
            if read.next == NEVER {
                used -= u64::from(weight(read));
            } else {
                held[read.next as usize] = weight(read);
                awaited.push(read.next);
            }
            if awaited.len() > 2 * tidy_len {
                awaited.retain(|&next| next as usize > number);
                tidy_len = awaited.len();
            }
        }
        held
    }

    pub fn finish(mut self) -> Outcome {
        self.last = FxHashMap::default();
        let in_ram = self.held(self.ram_pages, |_| 1);
        let both = self.ram_pages * self.geometry.page_bytes() + self.ssd_bytes;
        let in_either = (self.ssd_bytes > 0).then(|| self.held(both, |read| read.page_bytes));
        let (mut outcome, mut is_stored) = (Outcome::default(), vec![false; self.reads.len()]);
        for (number, read) in self.reads.iter().enumerate() {
            let in_ram = in_ram[number] * read.page_bytes;
            let cached = in_either.as_ref().map_or(in_ram, |held| held[number]);
            let from_ssd = cached.saturating_sub(in_ram);
            if read.next != NEVER {
                is_stored[read.next as usize] = from_ssd > 0 || is_stored[number] && cached > 0;
            }
            if number < self.counted_from {
                continue;
            }
            let (bytes, page_bytes) = (u64::from(read.bytes), u64::from(read.page_bytes));
            outcome.requested_bytes += bytes;
            outcome.ram_hit_bytes += bytes * u64::from(cached - from_ssd) / page_bytes;
            outcome.ssd_hit_bytes += bytes * u64::from(from_ssd) / page_bytes;
            outcome.origin_bytes += page_bytes - u64::from(cached);
            // It writes only what it will read back, and counts the write at that read.
            if !is_stored[number] {
                outcome.ssd_written_bytes += u64::from(from_ssd);
            }
        }
        outcome
    }
}
