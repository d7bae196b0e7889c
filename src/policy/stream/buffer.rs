//! What a run has fetched for it beyond the next second: a viewer's minutes in hand, and the long runs
//! that a disk or a cloud mount wants.

use std::ops::Range;
use std::time::Duration;

use crate::policy::dispatch::Window;
use crate::policy::ids::{Geometry, Moment, PageIndex};

/// A shorter gap between reads may be the machine's doing.
const PAUSE: Duration = Duration::from_millis(10);
/// A run that has paused for this long in all is being played.
const PAUSES_OF_A_VIEWER: Duration = Duration::from_secs(2);
/// A viewer's buffer is filled to this, in seconds of play, whenever it has fallen to half.
const HIGH_MARK: f64 = 120.0;
/// No buffer is more than so many times what its run has proved, as most who quit do so early.
const EARNINGS: u64 = 4;
/// The rate is an average over about this long.
const RATE_SPAN: Duration = Duration::from_secs(30);
/// A run that has had to wait within this time is starved.
const STARVED: Duration = Duration::from_secs(2);
/// A page that has failed may be a bad sector, each try of which holds its disk for seconds.
const RETRY: Duration = Duration::from_secs(10);

/// What bounds a buffer, in bytes.
#[derive(Clone, Copy, Debug)]
pub(in crate::policy) struct Bounds {
    pub geometry: Geometry,
    pub title: u64,
    pub most: u64,
    pub window: Window,
}

#[derive(Clone, Debug)]
pub(super) struct Buffer {
    /// Those that are to be fetched, if they are absent.
    pub pages: Range<PageIndex>,
    /// No page from here on is fetched for this run, earned or not.
    pub limit: PageIndex,
    paused: Duration,
    read_at: Moment,
    waited_at: Option<Moment>,
    failed_at: Option<Moment>,
    rate_bytes: f64,
    rate_since: Moment,
}

impl Buffer {
    pub fn new(now: Moment) -> Self {
        let (pages, limit, paused, waited_at, failed_at, rate_bytes) = Default::default();
        Self {
            pages,
            limit,
            paused,
            read_at: now,
            waited_at,
            failed_at,
            rate_bytes,
            rate_since: now,
        }
    }

    pub fn read(&mut self, now: Moment, bytes: u64) {
        let last = std::mem::replace(&mut self.read_at, now);
        if self.waited_at != Some(last) && now.since(last) >= PAUSE {
            self.paused += now.since(last);
        }
        let averaged = now.since(self.rate_since);
        if averaged > RATE_SPAN {
            self.rate_bytes *= (RATE_SPAN / 2).div_duration_f64(averaged);
            self.rate_since = Moment(now.0 - RATE_SPAN / 2);
        }
        self.rate_bytes += bytes as f64;
    }

    /// The last read has to wait, so the gap after it is no pause.
    pub fn waits(&mut self) {
        self.waited_at = Some(self.read_at);
    }

    pub fn is_starved(&self, now: Moment) -> bool {
        self.waited_at.is_some_and(|at| at == self.read_at || now.since(at) < STARVED)
    }

    /// The bytes that it plays in a second, if it is a viewer's.
    pub fn rate(&self) -> Option<f64> {
        let averaged = self.read_at.since(self.rate_since).as_secs_f64();
        (self.paused >= PAUSES_OF_A_VIEWER).then(|| self.rate_bytes / averaged)
    }

    /// For a run that stands at `first` and has proved so many bytes.
    pub fn plan(&mut self, first: PageIndex, proven: u64, bounds: &Bounds) {
        let played = self.rate().map(|rate| (rate * HIGH_MARK) as u64);
        let high = played.unwrap_or(bounds.window.bulk_bytes).min(EARNINGS * proven);
        let low = if played.is_some() { high / 2 } else { high * 7 / 8 };
        let [high, low] = [high, low].map(|bytes| {
            bounds.geometry.page_at(bytes.max(bounds.window.least_bytes).min(bounds.most)).0
        });
        let last = bounds.geometry.page_from(bounds.title);
        self.limit = PageIndex(first.0 + bounds.geometry.page_at(bounds.most).0).min(last);
        self.pages.start = self.pages.start.max(first);
        let is_resting = self.failed_at.is_some_and(|at| self.read_at.since(at) < RETRY);
        if !self.pages.is_empty() || self.pages.start.0 < first.0 + low && !is_resting {
            self.pages.end = PageIndex(first.0 + high).min(last);
        }
    }

    pub fn go_back_to(&mut self, index: PageIndex, has_failed: bool) {
        self.pages = index..index;
        self.failed_at = has_failed.then_some(self.read_at).or(self.failed_at);
    }

    /// It takes no more pages until its next plan.
    pub fn stop(&mut self) {
        self.pages.end = self.pages.start;
    }
}
