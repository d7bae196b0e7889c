//! How fast one handle reads, and from where, over the last few seconds.

use std::ops::Range;
use std::time::Duration;

use crate::policy::{Hits, Moment};
use crate::units::MIB;

const SOURCES: [&str; 4] = ["ram", "ssd", "peer", "origin"];
/// Figures cover one to two of these. Players read in bursts.
const SPAN: Duration = Duration::from_secs(3);

/// Bytes, by [`SOURCES`].
type Counts = [u64; SOURCES.len()];

#[derive(Default)]
pub(super) struct Meter {
    pub offset: u64,
    counts: Counts,
    /// The counts at the start of the last span and of this one.
    marks: Option<[(Moment, Counts); 2]>,
}

impl Meter {
    /// A read begins.
    pub fn tick(&mut self, now: Moment) {
        let mark = (now, self.counts);
        self.marks = Some(match self.marks {
            Some(marks @ [_, (began, _)]) if now.since(began) < SPAN => marks,
            Some([_, last @ (began, _)]) if now.since(began) < 3 * SPAN => [last, mark],
            _ => [mark; 2],
        });
    }

    pub fn count(&mut self, bytes: &Range<u64>, [ram, ssd, peer]: Hits) {
        let parts = [ram, ssd, peer, (bytes.end - bytes.start).saturating_sub(ram + ssd + peer)];
        self.counts.iter_mut().zip(parts).for_each(|(count, part)| *count += part);
        self.offset = bytes.end;
    }

    fn lately(&self) -> Option<Counts> {
        self.marks.map(|[(_, then), _]| std::array::from_fn(|k| self.counts[k] - then[k]))
    }

    /// `None` until it has asked for something.
    pub fn source(&self) -> Option<&'static str> {
        SOURCES
            .into_iter()
            .zip(self.lately()?)
            .max_by_key(|(_, bytes)| *bytes)
            .map(|(name, _)| name)
    }

    pub fn rate(&self, now: Moment) -> u64 {
        match self.marks.zip(self.lately()) {
            Some(([(since, _), (began, _)], bytes)) if now.since(began) < 3 * SPAN => {
                (bytes.iter().sum::<u64>() as f64 / now.since(since).as_secs_f64().max(1.0)) as u64
            }
            _ => 0,
        }
    }

    pub fn is_more_than_a_probe(&self, size: u64) -> bool {
        self.counts.iter().sum::<u64>() >= (8 * MIB).min(size).max(MIB)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_shows_the_last_seconds_and_then_rest() {
        let (mut meter, at) = (Meter::default(), |seconds| Moment(Duration::from_secs(seconds)));
        assert_eq!(meter.source(), None);
        for second in 0..60 {
            meter.tick(at(second));
            meter.count(
                &(second * MIB..(second + 1) * MIB),
                [0, if second < 50 { 0 } else { MIB }, 0],
            );
        }
        assert_eq!(
            (meter.source(), meter.rate(at(60)), meter.offset),
            (Some("ssd"), MIB, 60 * MIB)
        );
        assert_eq!((meter.source(), meter.rate(at(70))), (Some("ssd"), 0));
    }
}
