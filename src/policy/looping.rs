//! The looping reference indicator δ of one title (Ryu et al. 2002, equation 2):
//! effective jumps back, as a share of those jumps and the blocks played in sequence.

use std::time::Duration;

use crate::units::MIB;

/// The paper's δ*. At or above it, ABM puts a title under LRU.
pub const LOOP_THRESHOLD: f64 = 0.01;
/// The paper's block is one second of play. A reader that goes faster than this rate is
/// taken to be running ahead of play, so its blocks are counted by their bytes.
const BYTES_PER_BLOCK: f64 = (2 * MIB) as f64;
/// The paper's θ: how many blocks each stream plays before the window slides.
const STEP_BLOCKS: f64 = 50.0;
/// The paper's window W, in steps. In a shorter one a single burst of five jumps passes
/// δ*, and titles whose loops are rare spend too long under LRU.
const STEPS: usize = 12;

#[derive(Clone, Copy, Debug, Default)]
struct Sample {
    loops: f32,
    blocks: f64,
}

/// A sliding window over one title's reads. It slides as the title is played, whatever the
/// size of a page or a read. Silence within a stream counts as play: players read in bursts.
#[derive(Debug, Default)]
pub(super) struct Indicator {
    /// The last `STEPS` closed steps, oldest first. Empty for a title that was only probed.
    closed: Vec<Sample>,
    open: Sample,
    delta: f64,
}

impl Indicator {
    pub fn delta(&self) -> f64 {
        self.delta
    }

    /// One of the title's `streams` read on by `bytes`, `elapsed` after its last read.
    pub fn played(&mut self, bytes: u64, elapsed: Duration, streams: u32) {
        let mut blocks = elapsed.as_secs_f64().max(bytes as f64 / BYTES_PER_BLOCK);
        let step = STEP_BLOCKS * f64::from(streams);
        for _ in 0..=STEPS {
            let room = (step - self.open.blocks).max(0.0);
            if blocks < room {
                self.open.blocks += blocks;
                return;
            }
            blocks -= room;
            self.open.blocks += room;
            if self.closed.len() == STEPS {
                self.closed.remove(0);
            }
            self.closed.push(std::mem::take(&mut self.open));
            self.update();
        }
    }

    /// A stream jumped back over a loop that fits in its share of the arena (equation 1).
    pub fn looped(&mut self) {
        self.open.loops += 1.0;
        self.update();
    }

    fn update(&mut self) {
        let window = || self.closed.iter().chain([&self.open]);
        let loops: f64 = window().map(|sample| f64::from(sample.loops)).sum();
        let blocks: f64 = window().map(|sample| sample.blocks).sum();
        self.delta = loops / (loops + blocks);
    }
}
