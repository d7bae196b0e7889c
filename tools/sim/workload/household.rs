//! A household: a few viewers who follow shows, drop some, stop halfway and watch favourites again, and a
//! media server that probes every file each night.
//!
//! Its chances are set so that it lies within what eight real households' streaming histories show:
//! 21-45% of plays follow on from the play before, 10-17% resume, 7-34% are of something that was seen
//! in the last 30 days, and a busy day (the 90th percentile) has 10-29 GB at 1 MiB a second.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use rand::RngExt;
use rand::distr::weighted::WeightedIndex;
use reelfs::sim::LibraryFile;
use smallvec::smallvec;

use super::{Random, Viewing, Workload, seconds};
use crate::cache_flags::duration;
use crate::report::{DAY, HOUR};

const SERIES: u64 = 40;
const EPISODES: u64 = 30;
const FILMS: u64 = 400;
const FILES: u64 = SERIES * EPISODES + FILMS;
const EPISODES_A_SEASON: u64 = 10;
const BYTES_A_SECOND: f64 = (1 << 20) as f64;
const HEAD: u64 = 1 << 20;
const TAIL: u64 = 256 << 10;

/// The chances that a viewer sits down on a day, and plays something more after each play.
const SITS_DOWN: f64 = 0.8;
const PLAYS_MORE: f64 = 0.65;
/// That this is the next episode of the same show.
const BINGES: f64 = 0.75;
/// Otherwise it is one of these, by these weights.
const CHOICES: [(Choice, u32); 4] =
    [(Choice::GoOn, 70), (Choice::Again, 11), (Choice::NewShow, 10), (Choice::Film, 9)];
/// That a play is broken off, and that it is then meant to be resumed.
const STOPS_EARLY: f64 = 0.22;
const RESUMES: f64 = 0.65;
/// That a show is dropped after its first episode, and after any other.
const DROPS: [f64; 2] = [0.3, 0.03];
/// A viewer follows so many shows, and watches again from among so many last plays.
const MOST_SHOWS: usize = 3;
const RECENT_PLAYS: usize = 25;

#[derive(Args, Clone, Debug)]
pub struct Household {
    /// How many follow series
    #[arg(long, value_name = "COUNT", default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=100))]
    pub viewers: u64,
    /// Leave out the nightly scan
    #[arg(long)]
    pub no_scans: bool,
    /// How long it goes on
    #[arg(long, value_name = "DURATION", default_value = "180d", value_parser = duration)]
    pub duration: Duration,
}

/// Episodes come first, series by series, and then films.
fn size(file: u64) -> u64 {
    let minutes = match file / EPISODES {
        series @ ..SERIES => 22 + 23 * (series % 2),
        _ => 85 + file % 50,
    };
    minutes * 60 * BYTES_A_SECOND as u64 + file * 4099
}

fn folder(file: u64) -> u64 {
    file.min(SERIES * EPISODES) / EPISODES_A_SEASON
}

pub fn library_bytes() -> u64 {
    (0..FILES).map(size).sum()
}

fn watch(start: f64, file: u64, run: Range<u64>) -> Viewing {
    let runs = smallvec![run];
    Viewing {
        start,
        file,
        folder: folder(file),
        file_size: size(file),
        bytes_a_second: BYTES_A_SECOND,
        runs,
    }
}

fn scan(start: f64, file: u64) -> Viewing {
    let runs = smallvec![0..HEAD, size(file) - TAIL..size(file)];
    Viewing { bytes_a_second: 20e6, runs, ..watch(start, file, 0..0) }
}

#[derive(Clone, Copy)]
enum Choice {
    GoOn,
    Again,
    NewShow,
    Film,
}

/// What one viewer is in the middle of.
#[derive(Clone, Default)]
struct Viewer {
    /// The next episode of each show, the last watched last.
    next: Vec<u64>,
    /// A file, and where to take it up.
    unfinished: Option<(u64, u64)>,
    played: Vec<u64>,
}

impl Viewer {
    fn choose(&mut self, random: &mut Random, choices: &WeightedIndex<u32>) -> (u64, u64) {
        if let Some(unfinished) = self.unfinished.take() {
            return unfinished;
        }
        let recent = &self.played[self.played.len().saturating_sub(RECENT_PLAYS)..];
        let file = match CHOICES[random.sample(choices)].0 {
            Choice::GoOn if !self.next.is_empty() => {
                self.next[random.random_range(0..self.next.len())]
            }
            Choice::Again if !recent.is_empty() => recent[random.random_range(0..recent.len())],
            Choice::Film => SERIES * EPISODES + random.random_range(0..FILMS),
            _ => {
                // Some begin with a later season.
                let first = random.random_range(0..SERIES * EPISODES / EPISODES_A_SEASON)
                    * EPISODES_A_SEASON;
                self.next.push(first);
                self.next.drain(..self.next.len().saturating_sub(MOST_SHOWS));
                first
            }
        };
        (file, 0)
    }

    /// Returns the next episode, if the show goes on.
    fn finish(&mut self, random: &mut Random, file: u64) -> Option<u64> {
        self.played.push(file);
        self.next.remove(self.next.iter().position(|&it| it == file)?);
        let is_dropped =
            random.random_bool(DROPS[usize::from(!file.is_multiple_of(EPISODES_A_SEASON))]);
        let next = Some(file + 1).filter(|next| next % EPISODES > 0 && !is_dropped);
        self.next.extend(next);
        next
    }

    fn sit_down(
        &mut self,
        random: &mut Random,
        choices: &WeightedIndex<u32>,
        mut time: f64,
    ) -> Vec<Viewing> {
        let (mut viewings, (mut file, mut offset)) = (Vec::new(), self.choose(random, choices));
        loop {
            if offset == 0 && random.random_bool(STOPS_EARLY) {
                let end = random.random_range(size(file) / 10..size(file) / 10 * 8);
                viewings.push(watch(time, file, 0..end));
                // A viewer who resumes goes back half a minute.
                self.unfinished =
                    random.random_bool(RESUMES).then(|| (file, end - 30 * BYTES_A_SECOND as u64));
                return viewings;
            }
            viewings.push(watch(time, file, offset..size(file)));
            time += (size(file) - offset) as f64 / BYTES_A_SECOND + 20.0;
            let next = self.finish(random, file);
            if file >= SERIES * EPISODES || !random.random_bool(PLAYS_MORE) {
                return viewings;
            }
            (file, offset) = match next {
                Some(next) if random.random_bool(BINGES) => (next, 0),
                _ => self.choose(random, choices),
            };
        }
    }
}

impl Workload for Household {
    fn viewings(&self, random: &mut Random) -> Result<Vec<Viewing>> {
        let (days, choices) =
            (seconds(self.duration)? / DAY, WeightedIndex::new(CHOICES.map(|it| it.1))?);
        let (mut viewers, mut viewings) =
            (vec![Viewer::default(); self.viewers as usize], Vec::new());
        for day in (0..days.ceil() as u64).map(|day| day as f64 * DAY) {
            if !self.no_scans {
                viewings.extend(
                    (0..FILES).map(|file| scan(day + 3.0 * HOUR + 0.2 * file as f64, file)),
                );
            }
            for viewer in &mut viewers {
                if random.random_bool(SITS_DOWN) {
                    let time = day + random.random_range(12.0..22.0) * HOUR;
                    viewings.extend(viewer.sit_down(random, &choices, time));
                }
            }
        }
        viewings.retain(|viewing| viewing.start < days * DAY);
        viewings.sort_by(|a, b| a.start.total_cmp(&b.start));
        Ok(viewings)
    }

    fn name(&self, file: u64) -> String {
        let (season, episode) =
            (file % EPISODES / EPISODES_A_SEASON + 1, file % EPISODES_A_SEASON + 1);
        match file / EPISODES + 1 {
            series @ ..=SERIES => {
                format!("tv/series{series:02}/season{season}/s{season:02}e{episode:02}.mkv")
            }
            _ => format!("films/film{:03}.mkv", file - SERIES * EPISODES + 1),
        }
    }

    fn library(&self) -> Vec<LibraryFile> {
        let file = |file| LibraryFile {
            path: self.name(file).into(),
            file,
            folder: folder(file),
            file_size: size(file),
        };
        (0..FILES).map(file).collect()
    }

    fn row_bytes(&self) -> u64 {
        16 << 20
    }
}
