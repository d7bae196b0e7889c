//! Whether the origin is away, and how long a call on it may take. A call that fails or drags raises
//! the suspicion, and only a probe of the origin's server lifts it. Nothing is probed while all is
//! well, so disks can sleep.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::ids::Moment;
use crate::error::Error;

/// The least that a call waits when there is something to fall back on.
const BRIEF: Duration = Duration::from_millis(500);
/// One stall must not make every later call wait long.
const MOST_LATENCY: Duration = Duration::from_secs(1);
/// A folder in which a call is overdue is not asked about for this long.
const LULL: Duration = Duration::from_secs(5);
const FIRM: Duration = Duration::from_secs(5);
/// Each call that has been given up on keeps a thread, and some must be left for other disks.
const MOST_ABANDONED: u32 = 48;
pub(crate) const PROBE_INTERVAL: Duration = Duration::from_millis(500);

/// How long a caller waits for the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Patience {
    /// The caller has something to fall back on.
    Brief,
    /// The same, but that is known to be out of date.
    Firm,
    /// Up to the origin's timeout.
    Full,
    /// The same, for a reader, and trying again while the origin is away.
    Read,
    /// For as long as the origin answers other calls. An fsync may take minutes.
    Lasting,
}

/// Where a call is made.
#[derive(Clone, Copy)]
pub(crate) struct Scope {
    /// Its inode number in the mount.
    pub folder: u64,
    /// Zero is the origin's own.
    pub device: u64,
}

impl Scope {
    pub const ROOT: Self = Self { folder: 1, device: 0 };
}

/// What to do after an event.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Steps {
    pub probes: bool,
    /// Call [`OriginHealth::tick`] after [`PROBE_INTERVAL`].
    pub ticks: bool,
    pub news: Option<News>,
}

/// An outage that ends at its first probe is no news.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum News {
    Away(Error),
    Back,
}

#[derive(Default)]
pub(crate) struct OriginHealth {
    /// Since when, and why.
    away: Option<(Moment, Error)>,
    /// It keeps calls waiting, rather than failing them.
    is_silent: bool,
    is_reported: bool,
    is_ticking: bool,
    /// The mount table's hash when the probe that is under way began.
    probing: Option<u64>,
    /// Of a metadata call.
    latency: Duration,
    overdue: FxHashMap<u64, Moment>,
    /// By device.
    abandoned: FxHashMap<u64, u32>,
}

impl OriginHealth {
    pub fn away(&self) -> Option<(Moment, Error)> {
        self.away
    }

    /// How long a call may take. `None` if it is not worth making.
    pub fn limit(
        &self,
        now: Moment,
        (Scope { folder, device }, patience): (Scope, Patience),
        timeout: Duration,
    ) -> Option<Duration> {
        if self.abandoned.get(&device) >= Some(&MOST_ABANDONED) && (device != 0 || self.is_silent) {
            return None;
        }
        let brief = BRIEF.max(4 * self.latency).min(timeout);
        let is_overdue = self.overdue.get(&folder).is_some_and(|&since| now.since(since) < LULL);
        // A disk that spins up is silent too, so only a long silence fails calls sooner.
        let is_gone =
            self.is_silent && self.away.is_some_and(|(since, _)| now.since(since) > timeout);
        match patience {
            Patience::Brief => (!self.is_silent && !is_overdue).then_some(brief),
            Patience::Firm => {
                (!self.is_silent || !self.is_reported).then_some(FIRM.max(brief).min(timeout))
            }
            Patience::Full if is_gone => Some(brief),
            _ => Some(timeout),
        }
    }

    pub fn answered_in(&mut self, took: Duration) {
        self.latency = (3 * self.latency + took.min(MOST_LATENCY)) / 4;
    }

    /// A call has been given up on.
    pub fn fell_behind(&mut self, now: Moment, Scope { folder, device }: Scope) {
        *self.abandoned.entry(device).or_default() += 1;
        self.overdue.retain(|_, since| now.since(*since) < LULL);
        self.overdue.insert(folder, now);
    }

    /// Such a call has ended after all.
    pub fn caught_up(&mut self, Scope { folder, device }: Scope) {
        self.abandoned.entry(device).and_modify(|count| *count = count.saturating_sub(1));
        self.overdue.remove(&folder);
    }

    /// The calls that are stuck are on a share that has been replaced.
    pub fn remounted(&mut self) {
        self.abandoned.clear();
    }

    /// A call has met an outage, which may be the whole origin's.
    pub fn suspect(&mut self, now: Moment, cause: Error) -> Steps {
        self.is_silent |= cause == Error::TimedOut;
        let probes = self.away.is_none();
        self.away.get_or_insert((now, cause));
        Steps { probes, ticks: !std::mem::replace(&mut self.is_ticking, true), news: None }
    }

    pub fn tick(&mut self, now: Moment) -> Steps {
        self.is_ticking = self.away.is_some();
        let Some((since, cause)) = self.away else { return Steps::default() };
        let is_news =
            now.since(since) >= PROBE_INTERVAL && !std::mem::replace(&mut self.is_reported, true);
        Steps { probes: true, ticks: true, news: is_news.then_some(News::Away(cause)) }
    }

    /// Whether a probe may begin. One may hang at a time, and one more whenever the hash of the mount
    /// table has changed since.
    pub fn begin_probe(&mut self, mounts: u64) -> bool {
        self.probing.replace(mounts) != Some(mounts)
    }

    /// The probe could not be started.
    pub fn cancel_probe(&mut self) {
        self.probing = None;
    }

    pub fn end_probe(
        &mut self,
        now: Moment,
        (started, mounts): (Moment, u64),
        result: Result<(), Error>,
    ) -> Steps {
        if self.probing.take_if(|it| *it == mounts).is_none() {
            return Steps::default();
        }
        if let Some(cause) = result.err().filter(|error| error.is_outage()) {
            self.is_silent = now.since(started) >= BRIEF;
            self.away.get_or_insert((started, cause)).1 = cause;
            return self.suspect(now, cause);
        }
        (self.away, self.is_silent) = (None, false);
        Steps {
            news: std::mem::take(&mut self.is_reported).then_some(News::Back),
            ..Steps::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Patience::*;
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(30);

    fn at(millis: u64) -> Moment {
        Moment(Duration::from_millis(millis))
    }

    /// In milliseconds, for each kind of caller.
    fn limits(health: &OriginHealth, now: u64, scope: Scope) -> [Option<u128>; 3] {
        [Brief, Firm, Full].map(|it| Some(health.limit(at(now), (scope, it), TIMEOUT)?.as_millis()))
    }

    #[test]
    fn one_failed_call_costs_one_probe_and_is_no_news() {
        let mut health = OriginHealth::default();
        assert_eq!(
            health.suspect(at(0), Error::Away),
            Steps { probes: true, ticks: true, news: None }
        );
        assert_eq!(health.suspect(at(1), Error::Away), Steps::default());
        assert!(health.begin_probe(7));
        assert_eq!(health.end_probe(at(2), (at(1), 7), Ok(())), Steps::default());
        assert_eq!((health.away(), health.tick(at(500))), (None, Steps::default()));
    }

    #[test]
    fn an_outage_is_told_once_and_so_is_its_end() {
        let (mut health, mut news) = (OriginHealth::default(), Vec::new());
        health.suspect(at(0), Error::Origin(libc::EIO));
        for (now, result) in [(500, Err(Error::Away)), (1000, Err(Error::Away)), (1500, Ok(()))] {
            let steps = health.tick(at(now));
            assert!(steps.probes && steps.ticks && health.begin_probe(7));
            assert_eq!(health.away().map(|it| it.0), Some(at(0)));
            news.extend([steps, health.end_probe(at(now), (at(now), 7), result)].map(|it| it.news));
        }
        news.retain(Option::is_some);
        assert_eq!(news, [News::Away(Error::Origin(libc::EIO)), News::Back].map(Some));
    }

    #[test]
    fn a_hung_probe_is_passed_only_after_a_new_mount_and_then_counts_for_nothing() {
        let mut health = OriginHealth::default();
        health.suspect(at(0), Error::TimedOut);
        assert_eq!([7, 7, 8].map(|mounts| health.begin_probe(mounts)), [true, false, true]);
        health.end_probe(at(9), (at(8), 8), Ok(()));
        health.end_probe(at(10), (at(0), 7), Err(Error::Away));
        assert_eq!(health.away(), None);
    }

    #[test]
    fn callers_wait_less_the_longer_the_origin_is_silent() {
        let (mut health, root) = (OriginHealth::default(), Scope::ROOT);
        assert_eq!(limits(&health, 0, root), [Some(500), Some(5000), Some(30_000)]);
        (0..40).for_each(|_| health.answered_in(Duration::from_secs(60)));
        assert_eq!(limits(&health, 0, root)[0], Some(3999), "four times a capped latency");
        health.suspect(at(0), Error::TimedOut);
        assert_eq!(limits(&health, 1, root), [None, Some(5000), Some(30_000)]);
        health.tick(at(500));
        assert_eq!(limits(&health, 501, root), [None, None, Some(30_000)]);
        assert_eq!(limits(&health, 31_000, root), [None, None, Some(3999)]);
    }

    #[test]
    fn a_stuck_folder_or_disk_does_not_hold_up_the_others() {
        let (mut health, stuck) = (OriginHealth::default(), Scope { folder: 9, device: 3 });
        health.fell_behind(at(0), stuck);
        assert_eq!([1, 5000].map(|now| limits(&health, now, stuck)[0]), [None, Some(500)]);
        (1..MOST_ABANDONED).for_each(|_| health.fell_behind(at(0), stuck));
        assert_eq!(limits(&health, 9000, stuck), [None; 3]);
        assert_eq!(limits(&health, 1, Scope::ROOT)[0], Some(500));
        health.caught_up(stuck);
        assert_eq!(limits(&health, 9000, stuck)[2], Some(30_000));
    }
}
