//! The simulated link: counts each call, and delays, fails or holds its answer.
//!
//! Calls overlap as on a network. Each takes one round trip, and the bytes of all reads
//! queue for one wire.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use fuser::Errno;
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::conditions::{Calls, Conditions};

type Answer = Box<dyn FnOnce(Result<(), Errno>) + Send>;

struct Call {
    name: &'static str,
    bytes: u64,
    answer: Answer,
}

struct State {
    conditions: Conditions,
    counts: BTreeMap<&'static str, u64>,
    held: Vec<Call>,
    /// By the time that each is due, and then by arrival.
    travelling: BTreeMap<(Instant, u64), (Call, Result<(), Errno>)>,
    sent: u64,
    wire_free_at: Instant,
    awake_at: Instant,
    reads_in_flight: u64,
}

#[derive(Clone)]
pub struct Link(Arc<(Mutex<State>, Condvar)>);

impl Link {
    pub fn start(conditions: Conditions) -> Self {
        let state = State {
            conditions,
            counts: BTreeMap::new(),
            held: Vec::new(),
            travelling: BTreeMap::new(),
            sent: 0,
            wire_free_at: Instant::now(),
            awake_at: Instant::now(),
            reads_in_flight: 0,
        };
        let link = Self(Arc::new((Mutex::new(state), Condvar::new())));
        let courier = link.clone();
        thread::spawn(move || courier.deliver());
        link
    }

    pub fn conditions(&self) -> Conditions {
        self.0.0.lock().conditions.clone()
    }

    pub fn set(&self, conditions: Conditions) {
        let mut state = self.0.0.lock();
        state.conditions = conditions;
        for call in std::mem::take(&mut state.held) {
            state.send(call);
        }
        self.0.1.notify_one();
    }

    /// The calls so far by name, `read_bytes`, `most_reads_in_flight`, `closed_files`, and those
    /// `held` now.
    pub fn counts(&self) -> serde_json::Value {
        let state = self.0.0.lock();
        let mut counts = serde_json::json!(state.counts);
        counts["held"] = state.held.len().into();
        counts
    }

    /// A close does not cross the link.
    pub fn count_close(&self) {
        *self.0.0.lock().counts.entry("closed_files").or_default() += 1;
    }

    /// Runs `answer` when a call that carries so many bytes would be over.
    pub fn call(
        &self,
        name: &'static str,
        bytes: u64,
        answer: impl FnOnce(Result<(), Errno>) + Send + 'static,
    ) {
        let mut state = self.0.0.lock();
        *state.counts.entry(name).or_default() += 1;
        if name == "read" {
            state.reads_in_flight += 1;
            let in_flight = state.reads_in_flight;
            *state.counts.entry("read_bytes").or_default() += bytes;
            let most = state.counts.entry("most_reads_in_flight").or_default();
            *most = in_flight.max(*most);
        }
        state.send(Call { name, bytes, answer: Box::new(answer) });
        self.0.1.notify_one();
    }

    fn deliver(&self) {
        let (state, wake) = &*self.0;
        let mut state = state.lock();
        loop {
            match state.travelling.first_entry() {
                Some(first) if first.key().0 <= Instant::now() => {
                    let (call, outcome) = first.remove();
                    state.reads_in_flight -= u64::from(call.name == "read");
                    MutexGuard::unlocked(&mut state, || (call.answer)(outcome));
                }
                Some(first) => {
                    let due = first.key().0;
                    wake.wait_until(&mut state, due);
                }
                None => wake.wait(&mut state),
            }
        }
    }
}

impl State {
    fn send(&mut self, call: Call) {
        if Calls::covers(self.conditions.hang, call.name) {
            return self.held.push(call);
        }
        if let Some(spin_up) = self.conditions.spin_up.take() {
            self.awake_at = Instant::now() + spin_up;
        }
        let mut due = Instant::now().max(self.awake_at) + self.conditions.latency;
        if let Some(rate) = self.conditions.bandwidth.filter(|_| call.bytes > 0) {
            due = due.max(self.wire_free_at)
                + Duration::from_secs_f64(call.bytes as f64 / rate.0.max(1) as f64);
            self.wire_free_at = due;
        }
        let outcome =
            if Calls::covers(self.conditions.fail, call.name) { Err(Errno::EIO) } else { Ok(()) };
        self.sent += 1;
        self.travelling.insert((due, self.sent), (call, outcome));
    }
}
