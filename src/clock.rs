//! The time that the policies are given.

use std::time::Instant;

use crate::policy::Moment;

/// Counts from the engine's start.
#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(self) -> Moment {
        Moment(self.0.elapsed())
    }
}
