//! Results as people read them: tables, and figures that are a table and a plot at once.

mod plot;
mod table;

use reelfs::sim::Outcome;

pub use plot::{Axis, Figure, svg};
pub use table::Table;

pub const HOUR: f64 = 3600.0;
pub const DAY: f64 = 24.0 * HOUR;

/// The ratios that an outcome is judged by.
pub trait Figures {
    /// The share of the requested bytes that either tier held.
    fn hit_ratio(&self) -> f64;
    /// Bytes written after the first fill. A shorter run counts as a day, as it does to the budget.
    fn overwritten_a_day(&self) -> f64;
    /// A shorter run counts as a day here too.
    fn awake_hours_a_day(&self) -> Option<f64>;
    /// The share of the starts.
    fn starts_from_cache(&self) -> f64;
}

impl Figures for Outcome {
    fn hit_ratio(&self) -> f64 {
        (self.ram_hit_bytes + self.ssd_hit_bytes) as f64 / self.requested_bytes.max(1) as f64
    }

    fn overwritten_a_day(&self) -> f64 {
        (self.ssd_written_bytes - self.first_fill_bytes) as f64 / (self.seconds / DAY).max(1.0)
    }

    fn awake_hours_a_day(&self) -> Option<f64> {
        Some(self.origin_awake_seconds? / HOUR / (self.seconds / DAY).max(1.0))
    }

    fn starts_from_cache(&self) -> f64 {
        self.starts_from_cache.unwrap_or(0) as f64 / self.starts.unwrap_or(0).max(1) as f64
    }
}

/// A length of time, in the largest unit that it has two of.
pub fn span(seconds: f64) -> String {
    let units = [(DAY, "days"), (HOUR, "hours"), (60.0, "minutes")];
    let (unit, name) =
        units.into_iter().find(|it| seconds >= 2.0 * it.0).unwrap_or((1.0, "seconds"));
    format!("{:.1} {name}", seconds / unit)
}
