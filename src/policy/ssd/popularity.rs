//! A title's viewings, fading with time, for each eighth of its length. Counts for single
//! segments would be too thin to predict from.

/// How many parts of a title are counted apart.
pub const BANDS: usize = 8;
/// A viewing counts half after this many seconds.
const HALF_LIFE: f64 = 7.0 * 86_400.0;

/// How many viewers reached each band of a title.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Popularity {
    /// The counts as they stood at `at`.
    pub reach: [f32; BANDS],
    /// In seconds.
    pub at: f64,
}

impl Popularity {
    pub(super) fn band(offset: u64, size: u64) -> usize {
        (offset / size.div_ceil(BANDS as u64).max(1)) as usize
    }

    pub(super) fn viewings(&self, now: f64, band: usize) -> f64 {
        f64::from(self.reach[band]) * ((self.at - now) / HALF_LIFE).min(0.0).exp2()
    }

    /// The logarithm of the count at time zero. All counts fade alike, so this orders them
    /// for all time.
    pub(super) fn standing(&self, band: usize) -> f64 {
        f64::from(self.reach[band]).log2() + self.at / HALF_LIFE
    }

    /// The standing of its most viewed band.
    pub(super) fn best_standing(&self) -> f64 {
        (0..BANDS).map(|band| self.standing(band)).fold(f64::NEG_INFINITY, f64::max)
    }

    /// Replaces each band's count by what `change` makes of the band and its count now.
    pub(super) fn update(&mut self, now: f64, change: impl Fn(usize, f64) -> f64) {
        self.reach = std::array::from_fn(|band| change(band, self.viewings(now, band)) as f32);
        self.at = now;
    }
}
