//! The RAM policies in virtual time, against an origin that answers at once.

mod invariants;
mod next_use;
mod replacement;
mod streams;

use std::ops::Range;
use std::time::Duration;

use super::*;
use crate::units::{Bytes, GIB, KIB, MIB};

const PAGE: u64 = 256 * KIB;

fn title(number: u64) -> Title {
    Title { key: TitleKey(number.into()), size: Bytes(64 * GIB) }
}

struct Rig {
    ram: Ram,
    page: u64,
    now: Moment,
    fetched: u64,
    hit: u64,
    requested: u64,
}

impl Rig {
    fn new(policy: &str, frames: u32, page: u64, read_ahead: u64) -> Self {
        let ram = Ram::new(RamSettings {
            geometry: Geometry::new(Bytes(page)),
            frames,
            read_ahead: Bytes(read_ahead),
            loop_threshold: LOOP_THRESHOLD,
            replacement: replacement(policy).unwrap(),
        });
        Self { ram, page, now: Moment::default(), fetched: 0, hit: 0, requested: 0 }
    }

    fn wait(&mut self, seconds: f64) {
        self.now.0 += Duration::from_secs_f64(seconds);
    }

    /// One read and the read-ahead that follows it. Returns whether it waited for a fetch.
    fn read(&mut self, reader: u64, file: u64, bytes: Range<u64>) -> bool {
        self.requested += bytes.end - bytes.start;
        let visit = self.ram.visit(self.now, Reader(reader), title(file), bytes);
        let claim = self.ram.claim(self.now, &visit).unwrap();
        self.hit += claim.hit_bytes;
        for &(frame, need) in &claim.pages {
            if need == Need::Fetch {
                self.fetch(frame);
            }
            self.ram.unpin(frame);
        }
        while let Some(load) = self.ram.next_read_ahead(self.now, |_, _| false) {
            self.fetch(load.frame);
        }
        claim.pages.iter().any(|&(_, need)| need == Need::Fetch)
    }

    fn fetch(&mut self, frame: Frame) {
        self.fetched += self.page;
        self.ram.loaded(frame, true);
    }

    fn read_page(&mut self, reader: u64, file: u64, index: u64) -> bool {
        self.read(reader, file, index * self.page..(index + 1) * self.page)
    }

    /// Plays file 0 at 1 MiB/s in reads of `size`. Returns how many waited for a fetch.
    fn play(&mut self, reader: u64, bytes: Range<u64>, size: u64) -> usize {
        let reads = bytes.step_by(size as usize).filter(|&offset| {
            self.wait(size as f64 / MIB as f64);
            self.read(reader, 0, offset..offset + size)
        });
        reads.count()
    }

    fn report(&self, file: u64) -> ram::TitleReport {
        self.ram.report(title(file).key)
    }
}
