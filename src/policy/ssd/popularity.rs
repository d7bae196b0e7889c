//! A title's viewings: when they were, and how deep they went. Counts for single segments
//! would be too thin to predict from.

use super::history::History;

/// How many parts of a title are counted apart.
pub const BANDS: usize = 8;
/// In the bands, a viewing counts half after this many seconds.
const HALF_LIFE: f64 = 7.0 * 86_400.0;

/// What is known of a title's viewers.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Popularity {
    /// How many reached each band, as it stood at `at`.
    pub reach: [f32; BANDS],
    /// In seconds.
    pub at: f64,
    /// When they came.
    pub history: History,
}

impl Popularity {
    pub(super) fn band(offset: u64, size: u64) -> usize {
        (offset / size.div_ceil(BANDS as u64).max(1)) as usize
    }

    /// What is left now of a count in `reach`.
    pub(super) fn fading(&self, now: f64) -> f64 {
        ((self.at - now) / HALF_LIFE).min(0.0).exp2()
    }

    /// The count of the most viewed band, at `at`.
    pub(crate) fn most_reach(&self) -> f32 {
        self.reach.into_iter().fold(0.0, f32::max)
    }

    /// The logarithm of that count at time zero. All counts fade alike, so this orders titles
    /// for all time.
    pub(super) fn standing(&self) -> f64 {
        f64::from(self.most_reach()).log2() + self.at / HALF_LIFE
    }

    /// Replaces each band's count by what `change` makes of the band and its count now.
    pub(super) fn update(&mut self, now: f64, change: impl Fn(usize, f64) -> f64) {
        let fading = self.fading(now);
        self.reach =
            std::array::from_fn(|band| change(band, f64::from(self.reach[band]) * fading) as f32);
        self.at = now;
    }
}
