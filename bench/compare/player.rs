//! A player that keeps a short buffer full, and counts its stalls.

use std::thread;
use std::time::{Duration, Instant};

use crate::support::KIB;

#[derive(Clone, Copy)]
pub struct Player {
    pub bytes_a_second: u64,
    pub read_bytes: u64,
    pub buffer: Duration,
}

impl Player {
    pub fn of(bytes_a_second: u64) -> Self {
        Self { bytes_a_second, read_bytes: 128 * KIB, buffer: Duration::from_secs(1) }
    }

    /// Plays up to `size` once its buffer is full, unless `read` says to stop. That is given each offset.
    /// Returns the seconds from `opened` to the start, and those spent stalled after it.
    pub fn play(self, opened: Instant, size: u64, mut read: impl FnMut(u64) -> bool) -> (f64, f64) {
        let time_of =
            |offset: u64| Duration::from_secs_f64(offset as f64 / self.bytes_a_second as f64);
        let (mut began, mut stalled) = (None, Duration::ZERO);
        for offset in (0..size).step_by(self.read_bytes as usize) {
            if time_of(offset + self.read_bytes) > self.buffer {
                began.get_or_insert_with(Instant::now);
            }
            let due = began.map(|it| it + stalled + time_of(offset));
            due.inspect(|it| {
                thread::sleep(it.saturating_duration_since(Instant::now() + self.buffer))
            });
            let goes_on = read(offset);
            stalled += due.map_or(Duration::ZERO, |it| it.elapsed());
            if !goes_on {
                break;
            }
        }
        ((began.unwrap_or_else(Instant::now) - opened).as_secs_f64(), stalled.as_secs_f64())
    }
}
