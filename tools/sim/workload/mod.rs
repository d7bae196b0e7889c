//! Synthetic workloads. Each makes viewings from a seed, and [`rows`] plays them out in time.

pub mod film;
pub mod household;
pub mod irm;
pub mod loops;
pub mod snm;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, ensure};
use rand::RngExt;
use rand_distr::Exp1;
use reelfs::sim::{Access, LibraryFile};
use slotmap::{DefaultKey, SlotMap};
use smallvec::SmallVec;

pub type Random = rand::rngs::Xoshiro256PlusPlus;

/// They are all in memory at once, at about 100 bytes each.
const MOST_VIEWINGS: f64 = 20e6;

/// One viewer's time with one file.
#[derive(Clone, Debug)]
pub struct Viewing {
    /// In seconds.
    pub start: f64,
    pub file: u64,
    pub folder: u64,
    pub file_size: u64,
    pub bytes_a_second: f64,
    /// What is played, in order.
    pub runs: SmallVec<[Range<u64>; 1]>,
}

pub trait Workload: Sync {
    /// In order of their starts.
    fn viewings(&self, random: &mut Random) -> Result<Vec<Viewing>>;

    fn name(&self, file: u64) -> String {
        format!("title{file}")
    }

    /// All that could be played, where titles follow each other.
    fn library(&self) -> Vec<LibraryFile> {
        Vec::new()
    }

    /// How much one row reads, unless the user says otherwise.
    fn row_bytes(&self) -> u64;
}

/// The value of `--duration`, within its limits.
fn seconds(duration: Duration) -> Result<f64> {
    let seconds = duration.as_secs_f64();
    let is_sane = (1.0..=3650.0 * crate::report::DAY).contains(&seconds);
    ensure!(is_sane, "a trace cannot last that long; give --duration from 1s to 3650d");
    Ok(seconds)
}

/// Refuses a workload that would make too many viewings, before it does.
fn check_count(viewings: f64, remedy: &str) -> Result<()> {
    ensure!(
        viewings <= MOST_VIEWINGS,
        "that would be {viewings:.0} requests, and the limit is {MOST_VIEWINGS}; {remedy}"
    );
    Ok(())
}

fn exponential(random: &mut Random, mean: f64) -> f64 {
    mean * random.sample::<f64, _>(Exp1)
}

/// The times of a Poisson process.
pub fn arrivals(random: &mut Random, mean_gap: f64, during: Range<f64>) -> Vec<f64> {
    let next = |time: &f64| Some(time + exponential(random, mean_gap));
    std::iter::successors(Some(during.start), next)
        .skip(1)
        .take_while(|&it| it < during.end)
        .collect()
}

struct Playing<'a> {
    stream: u64,
    viewing: &'a Viewing,
    run: usize,
    offset: u64,
    played: u64,
}

/// The viewings as rows in order of time. A row ends at a multiple of `row_bytes`, and has the
/// time at which its first byte is played, to the millisecond.
pub fn rows(viewings: &[Viewing], row_bytes: u64) -> impl Iterator<Item = Access> {
    let millis = |seconds: f64| (seconds * 1000.0).round() as u64;
    let mut waiting = (1..).zip(viewings).filter(|(_, it)| !it.runs.is_empty()).peekable();
    let mut playing = SlotMap::<DefaultKey, Playing<'_>>::new();
    let mut due = BinaryHeap::<Reverse<(u64, DefaultKey)>>::new();
    std::iter::from_fn(move || {
        let next = due.peek().map_or(u64::MAX, |it| it.0.0);
        if let Some((stream, viewing)) = waiting.next_if(|(_, it)| millis(it.start) < next) {
            let offset = viewing.runs[0].start;
            let key = playing.insert(Playing { stream, viewing, run: 0, offset, played: 0 });
            due.push(Reverse((millis(viewing.start), key)));
        }
        let mut first = due.peek_mut()?;
        let Reverse((time, key)) = *first;
        let it = &mut playing[key];
        let &Viewing { start, file, folder, file_size, bytes_a_second, ref runs } = it.viewing;
        let bytes = it.offset..(it.offset + 1).next_multiple_of(row_bytes).min(runs[it.run].end);
        (it.offset, it.played) = (bytes.end, it.played + bytes.end - bytes.start);
        if it.offset == runs[it.run].end {
            it.run += 1;
            it.offset = runs.get(it.run).map_or(0, |run| run.start);
        }
        let stream = it.stream;
        if it.run < runs.len() {
            first.0.0 = millis(start + it.played as f64 / bytes_a_second);
        } else {
            PeekMut::pop(first);
            playing.remove(key);
        }
        Some(Access { time: Duration::from_millis(time), stream, file, folder, bytes, file_size })
    })
}
