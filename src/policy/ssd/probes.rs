//! Which titles are probed again and again, as by a nightly scan. Their heads and tails are
//! worth storing though nobody watches them. This is kept in memory alone, so that a scan of
//! titles that are not stored writes nothing.

use rustc_hash::FxHashMap;

use super::history::{DAY, HOUR};
use super::records::Name;

/// Probes closer together than this are one occasion.
const OCCASION: f64 = 6.0 * HOUR;
/// A title that is probed less often than this has no habit of it.
const LONGEST_INTERVAL: f64 = 8.0 * DAY;
const MOST_TITLES: usize = 100_000;

#[derive(Clone, Copy, Debug)]
pub(super) struct Probe {
    at: f64,
    /// The seconds between the last two occasions, or infinity after the first.
    interval: f32,
    /// The most that one stream read on the last occasion.
    bytes: u32,
}

#[derive(Default)]
pub(super) struct Probes {
    titles: FxHashMap<Name, Probe>,
    pruned_at: f64,
}

impl Probes {
    pub fn get(&self, name: Name) -> Option<Probe> {
        self.titles.get(&name).copied()
    }

    /// A stream that may be a probe has read so many bytes.
    pub fn note(&mut self, now: f64, name: Name, bytes: u64) {
        let bytes = bytes as u32;
        match self.titles.get_mut(&name) {
            Some(last) if now - last.at < OCCASION => last.bytes = last.bytes.max(bytes),
            Some(last) => *last = Probe { at: now, interval: (now - last.at) as f32, bytes },
            None => {
                if self.titles.len() >= MOST_TITLES && now - self.pruned_at > OCCASION {
                    self.titles.retain(|_, probe| now - probe.at < LONGEST_INTERVAL);
                    self.pruned_at = now;
                }
                // A scan goes round, so dropping the oldest would leave no title seen twice.
                if self.titles.len() < MOST_TITLES {
                    self.titles.insert(name, Probe { at: now, interval: f32::INFINITY, bytes });
                }
            }
        }
    }

    /// The stream turned out to be a viewing, so the title's probes are as they were before it.
    pub fn restore(&mut self, name: Name, before: Option<Probe>) {
        match before {
            Some(probe) => self.titles.insert(name, probe),
            None => self.titles.remove(&name),
        };
    }

    /// How often a second probes will read each byte, of so many stored at an end of the title.
    pub fn reads(&self, now: f64, name: Name, stored: u32) -> f64 {
        let habit = self.get(name).filter(|probe| f64::from(probe.interval) <= LONGEST_INTERVAL);
        habit.map_or(0.0, |Probe { at, interval, bytes }| {
            let interval = f64::from(interval).max(DAY);
            let share = f64::from(bytes) / f64::from(bytes.max(stored));
            // Each probe that fails to come halves the trust in the next.
            share / interval * (1.0 - (now - at) / interval).min(0.0).exp2()
        })
    }
}
