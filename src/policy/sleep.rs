//! How long an origin is left alone: the time for which a disk behind it would spin.

use std::time::Duration;

use super::ids::Moment;

/// The usual setting of a NAS.
pub const SPIN_DOWN: Duration = Duration::from_secs(30 * 60);

/// A disk that wakes at a call, and sleeps once it has had none for a while. It starts asleep.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sleep {
    pub wakeups: u64,
    spin_down: Duration,
    /// The time awake up to `counted_to`.
    awake: Duration,
    counted_to: Moment,
    last_call: Option<Moment>,
}

impl Sleep {
    pub fn new(spin_down: Duration) -> Self {
        let (wakeups, awake, counted_to, last_call) = Default::default();
        Self { wakeups, spin_down, awake, counted_to, last_call }
    }

    pub fn called(&mut self, now: Moment) {
        let now = now.max(self.counted_to);
        self.wakeups += u64::from(self.last_call.is_none_or(|at| now.since(at) > self.spin_down));
        (self.awake, self.counted_to, self.last_call) = (self.awake(now), now, Some(now));
    }

    pub fn awake(&self, now: Moment) -> Duration {
        let asleep_at = self.last_call.map(|at| Moment(at.0.saturating_add(self.spin_down)));
        self.awake + now.min(asleep_at.unwrap_or_default()).since(self.counted_to)
    }

    /// The time since the last call.
    pub fn idle(&self, now: Moment) -> Duration {
        now.since(self.last_call.unwrap_or_default())
    }

    /// Forgets the time and the wake-ups so far, and not whether it spins.
    pub fn start_counting(&mut self, now: Moment) {
        (self.wakeups, self.awake, self.counted_to) = (0, Duration::ZERO, now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_spins_from_a_call_until_it_has_been_left_alone() {
        let (at, mut sleep) = (|it| Moment(Duration::from_secs(it)), Sleep::new(SPIN_DOWN));
        assert_eq!(sleep.awake(at(50)).as_secs(), 0);
        [100, 700, 10_000].into_iter().for_each(|it| sleep.called(at(it)));
        assert_eq!([10_100, 20_000].map(|it| sleep.awake(at(it)).as_secs()), [2500, 4200]);
        assert_eq!(sleep.wakeups, 2);
        sleep.start_counting(at(11_000));
        assert_eq!((sleep.awake(at(20_000)).as_secs(), sleep.wakeups), (800, 0));
    }
}
