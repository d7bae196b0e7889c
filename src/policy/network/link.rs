//! The cost of a transfer over one link, now and as predicted (Carbunar et al. 2013, sections 6.1
//! and 6.3). A link is shared evenly among its flows.

use crate::policy::ssd::{DAY_WEIGHTS, HOUR};

/// The paper keeps a week by the minute, and looks an hour ahead.
const HOURS: usize = 8 * 24;
/// So many hours of one flow are added to both sides of the accuracy, which is else 0/0.
const PRIOR: f64 = 1.0;

#[derive(Clone, Debug)]
pub(crate) struct Link {
    /// What one unit takes when it has the link to itself, once that is known.
    seconds: Option<f64>,
    flows: u32,
    /// The mean number of flows in each hour, by the hour's number.
    history: Box<[f32; HOURS]>,
    at: f64,
}

impl Link {
    pub fn new(now: f64, seconds: Option<f64>) -> Self {
        Self { seconds, flows: 0, history: Box::new([0.0; HOURS]), at: now }
    }

    pub fn flows(&self) -> u32 {
        self.flows
    }

    pub fn seconds(&self) -> Option<f64> {
        self.seconds
    }

    pub fn set_flows(&mut self, now: f64, flows: u32) {
        self.at = self.at.max(now - HOURS as f64 * HOUR - HOUR);
        while self.at < now {
            let hour = (self.at / HOUR) as usize;
            let end = (hour + 1) as f64 * HOUR;
            let until = end.min(now);
            self.history[hour % HOURS] += (f64::from(self.flows) * (until - self.at) / HOUR) as f32;
            if until == end {
                self.history[(hour + 1) % HOURS] = 0.0;
            }
            self.at = until;
        }
        self.flows = flows;
    }

    /// A unit took so long, as one of so many flows.
    pub fn measured(&mut self, seconds: f64, flows: u32) {
        let alone = seconds / f64::from(flows.max(1));
        self.seconds = Some(self.seconds.map_or(alone, |old| (3.0 * old + alone) / 4.0));
    }

    /// The seconds that one more unit would take. A link that is not measured yet is worth a try.
    pub fn cost(&self) -> f64 {
        self.seconds.unwrap_or(0.0) * f64::from(self.flows + 1)
    }

    /// The same over the hour after the last [`Link::set_flows`], by equations 1 and 3.
    pub fn predicted_cost(&self) -> Option<f64> {
        let past = |hour: usize| f64::from(self.history[hour % HOURS]);
        let expected = |hour: usize| {
            let days = (1..).zip(DAY_WEIGHTS);
            days.filter_map(|(day, weight)| Some(weight * past(hour.checked_sub(24 * day)?)))
                .sum::<f64>()
        };
        let (hour, part) = ((self.at / HOUR) as usize, (self.at / HOUR).fract());
        let seen: f64 = (hour - hour % 24..=hour).map(past).sum();
        let foreseen = (hour - hour % 24..hour).map(expected).sum::<f64>() + part * expected(hour);
        let ahead = (1.0 - part) * expected(hour) + part * expected(hour + 1);
        Some(self.seconds? * (ahead * (seen + PRIOR) / (foreseen + PRIOR) + 1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_that_is_busy_each_evening_is_expected_to_be_as_busy_as_today_suggests() {
        let mut link = Link::new(0.0, Some(2.0));
        let mut costs = Vec::new();
        for hour in 0..24 * 11 {
            let flows = if hour % 24 < 18 {
                0
            } else if hour < 24 * 10 {
                10
            } else {
                20
            };
            link.set_flows(f64::from(hour) * HOUR, flows);
            costs.push(link.predicted_cost().unwrap().round());
        }
        assert_eq!([costs[24 * 9 + 3], costs[24 * 9 + 18], costs[24 * 10 + 23]], [2.0, 22.0, 42.0]);
        assert_eq!(link.cost(), 42.0);
    }
}
