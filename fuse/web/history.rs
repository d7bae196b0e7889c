//! The bytes served so far, sampled for the page's chart. Samples thin out as the mount ages, until
//! they span a day.

use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{io, thread};

use parking_lot::Mutex;
use reelfs::Engine;
use serde::Serialize;

const MOST_SAMPLES: usize = 180;
const INTERVALS: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(512)];

#[derive(Clone, Copy, Serialize)]
pub struct Sample {
    /// In seconds since 1970.
    time: u64,
    requested_bytes: u64,
    ram_hit_bytes: u64,
    ssd_hit_bytes: u64,
    peer_hit_bytes: u64,
}

/// Adds one, and returns the interval to the next.
fn add<T>(samples: &mut Vec<T>, sample: T, interval: Duration) -> Duration {
    samples.push(sample);
    if samples.len() <= MOST_SAMPLES {
        return interval;
    } else if interval == INTERVALS[1] {
        samples.remove(0);
        return interval;
    }
    *samples = std::mem::take(samples).into_iter().step_by(2).collect();
    2 * interval
}

pub struct History(Arc<Mutex<Vec<Sample>>>);

impl History {
    pub fn start(engine: Engine) -> io::Result<Self> {
        let (samples, mut interval) = (Arc::new(Mutex::new(Vec::new())), INTERVALS[0]);
        let history = Self(Arc::clone(&samples));
        thread::Builder::new().name("history".into()).spawn(move || {
            loop {
                let reelfs::Status {
                    requested_bytes,
                    ram_hit_bytes,
                    ssd_hit_bytes,
                    peer_hit_bytes,
                    ..
                } = engine.status();
                let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
                interval = add(
                    &mut samples.lock(),
                    Sample { time, requested_bytes, ram_hit_bytes, ssd_hit_bytes, peer_hit_bytes },
                    interval,
                );
                thread::sleep(interval);
            }
        })?;
        Ok(history)
    }

    pub fn samples(&self) -> Vec<Sample> {
        self.0.lock().clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_stay_evenly_spaced_and_come_to_span_a_day() {
        let (mut samples, mut interval, mut now) = (Vec::new(), INTERVALS[0], 0);
        while now < 3 * 86_400 {
            interval = add(&mut samples, now, interval);
            assert!(samples.windows(2).all(|pair| pair[1] - pair[0] == interval.as_secs()));
            now += interval.as_secs();
        }
        assert_eq!((samples.len(), (now - samples[0]) / 86_400), (MOST_SAMPLES, 1));
    }
}
