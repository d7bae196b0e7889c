//! Whether the SSD is fit to be read and written. Each fault benches it for a while, so it
//! recovers with no help.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// After a failure, the disk is tried again this much later.
pub(super) const REST: Duration = Duration::from_secs(2);

#[derive(Default)]
struct State {
    /// Reads that were given up on and have not come back.
    stalled_reads: i32,
    reads_from: Option<Instant>,
    writes_from: Option<Instant>,
    damaged_segments: u64,
    last_error: Option<String>,
    is_retired: bool,
}

#[derive(Default)]
pub(super) struct Health(Mutex<State>);

fn has_come(time: Option<Instant>) -> bool {
    time.is_none_or(|time| time <= Instant::now())
}

impl Health {
    pub fn can_read(&self) -> bool {
        let state = self.0.lock();
        !state.is_retired && state.stalled_reads == 0 && has_come(state.reads_from)
    }

    pub fn can_write(&self) -> bool {
        let state = self.0.lock();
        !state.is_retired && has_come(state.writes_from)
    }

    /// Benches it for good, as its directory is given up.
    pub fn retire(&self) {
        let mut state = self.0.lock();
        state.is_retired = true;
        state.last_error = Some("it has been given up for the next mount".into());
    }

    pub fn is_retired(&self) -> bool {
        self.0.lock().is_retired
    }

    pub fn read_stalled(&self) {
        self.0.lock().stalled_reads += 1;
        self.read_failed(&"a read took too long");
    }

    pub fn stall_ended(&self) {
        let mut state = self.0.lock();
        state.stalled_reads -= 1;
        state.reads_from = Some(Instant::now() + REST);
    }

    pub fn read_failed(&self, error: &dyn std::fmt::Display) {
        self.0.lock().reads_from = Some(Instant::now() + REST);
        self.record_error(format!("cannot read: {error}"));
    }

    pub fn write_failed(&self, error: &dyn std::fmt::Display) {
        self.0.lock().writes_from = Some(Instant::now() + REST);
        self.record_error(format!("cannot write: {error}"));
    }

    pub fn damage_found(&self, what: &str) {
        self.0.lock().damaged_segments += 1;
        self.record_error(what.to_owned());
    }

    /// Logs an error unless it is the last one again.
    pub fn record_error(&self, error: String) {
        if self.0.lock().last_error.replace(error.clone()).as_ref() != Some(&error) {
            tracing::warn!("SSD cache: {error}");
        }
    }

    /// How often damage was found, and the last error.
    pub fn report(&self) -> (u64, Option<String>) {
        let state = self.0.lock();
        (state.damaged_segments, state.last_error.clone())
    }
}
