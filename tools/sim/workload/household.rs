//! A household: a few viewers who watch series in order and films at weekends, a child with
//! favourites, and a media server that probes every file each night. It is our own invention,
//! and was fitted to no measurement.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use rand::RngExt;
use rand::distr::weighted::WeightedIndex;
use smallvec::smallvec;

use super::{Random, Viewing, Workload, seconds};
use crate::cache_flags::duration;
use crate::report::{DAY, HOUR};

const SERIES: u64 = 40;
const EPISODES: u64 = 30;
const FILMS: u64 = 400;
const FILES: u64 = SERIES * EPISODES + FILMS;
const FAVOURITES: usize = 6;
/// 4 Mbit/s.
const BYTES_A_SECOND: f64 = 500_000.0;
const HEAD: u64 = 1 << 20;
const TAIL: u64 = 256 << 10;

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

pub fn library_bytes() -> u64 {
    (0..FILES).map(size).sum()
}

fn watch(start: f64, file: u64, run: Range<u64>) -> Viewing {
    let runs = smallvec![run];
    Viewing {
        start,
        file,
        folder: (file / EPISODES).min(SERIES),
        file_size: size(file),
        bytes_a_second: BYTES_A_SECOND,
        runs,
    }
}

fn scan(start: f64, file: u64) -> Viewing {
    let runs = smallvec![0..HEAD, size(file) - TAIL..size(file)];
    Viewing { bytes_a_second: 20e6, runs, ..watch(start, file, 0..0) }
}

/// Where a viewer is in a series.
#[derive(Clone, Copy)]
struct Place {
    file: u64,
    offset: u64,
}

impl Workload for Household {
    fn viewings(&self, random: &mut Random) -> Result<Vec<Viewing>> {
        let days = seconds(self.duration)? / DAY;
        let by_rank = |count: u64| WeightedIndex::new((1..=count).map(|it| (it as f64).powf(-0.5)));
        let (series, films) = (by_rank(SERIES)?, by_rank(FILMS)?);
        let begin = |series: u64| Place { file: series * EPISODES, offset: 0 };
        let film = |random: &mut Random| SERIES * EPISODES + random.sample(&films) as u64;
        let mut places: Vec<_> =
            (0..self.viewers).map(|_| begin(random.sample(&series) as u64)).collect();
        let mut favourites: [u64; FAVOURITES] = std::array::from_fn(|_| film(random));
        let mut viewings = Vec::new();
        for day in 0..days.ceil() as u64 {
            let at = |random: &mut Random, hours: Range<f64>| {
                day as f64 * DAY + random.random_range(hours) * HOUR
            };
            if !self.no_scans {
                let night = day as f64 * DAY + 3.0 * HOUR;
                viewings.extend((0..FILES).map(|file| scan(night + 0.2 * file as f64, file)));
            }
            // The child watches a favourite on most days, and finds a new one each fortnight.
            if random.random_bool(1.0 / 14.0) {
                favourites[random.random_range(0..FAVOURITES)] = film(random);
            }
            if random.random_bool(0.6) {
                let file = favourites[random.random_range(0..FAVOURITES)];
                let end = (size(file) as f64 * random.random_range(0.3..1.3)) as u64;
                viewings.push(watch(at(random, 15.0..17.0), file, 0..end.min(size(file))));
            }
            if day % 7 >= 5 {
                let file = film(random);
                viewings.push(watch(at(random, 19.0..21.0), file, 0..size(file)));
            }
            for viewer in 0..places.len() {
                let mut time = at(random, 18.0..22.0);
                for _ in 0..random.random_range(0..=3) {
                    let Place { file, offset } = places[viewer];
                    // Now and then the viewer falls asleep, and goes back a minute next time.
                    if offset == 0 && random.random_bool(0.1) {
                        let end = random.random_range(size(file) / 4..size(file));
                        viewings.push(watch(time, file, 0..end));
                        places[viewer].offset = end - 60 * BYTES_A_SECOND as u64;
                        break;
                    }
                    viewings.push(watch(time, file, offset..size(file)));
                    time += (size(file) - offset) as f64 / BYTES_A_SECOND + 20.0;
                    // Half of the new series are on another viewer's advice.
                    places[viewer] = if (file + 1) % EPISODES > 0 {
                        Place { file: file + 1, offset: 0 }
                    } else if places.len() > 1 && random.random_bool(0.5) {
                        let other = (viewer + random.random_range(1..places.len())) % places.len();
                        begin(places[other].file / EPISODES)
                    } else {
                        begin(random.sample(&series) as u64)
                    };
                }
            }
        }
        viewings.retain(|viewing| viewing.start < days * DAY);
        viewings.sort_by(|a, b| a.start.total_cmp(&b.start));
        Ok(viewings)
    }

    fn name(&self, file: u64) -> String {
        match file / EPISODES {
            series @ ..SERIES => {
                format!("tv/series{:02}/e{:02}.mkv", series + 1, file % EPISODES + 1)
            }
            _ => format!("films/film{:03}.mkv", file - SERIES * EPISODES + 1),
        }
    }

    fn row_bytes(&self) -> u64 {
        16 << 20
    }
}
