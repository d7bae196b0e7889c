//! The simulated link: counts each call, and delays, fails or holds its answer.
//!
//! Calls overlap as on a network. Each takes one round trip, and a read also what the simulator's
//! model of the origin charges.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use fuser::Errno;
use parking_lot::{Condvar, Mutex, MutexGuard};
use reelfs::sim::OriginModel;

use crate::conditions::{Calls, Conditions};

type Answer = Box<dyn FnOnce(Result<(), Errno>) + Send>;

/// Files and handles go by numbers.
pub struct Read {
    pub file: u64,
    pub handle: u64,
    pub bytes: Range<u64>,
    /// Getting the bytes from the folder has taken since then, which is part of its time.
    pub asked_at: Instant,
}

struct Call {
    name: &'static str,
    read: Option<Read>,
    answer: Answer,
}

struct State {
    conditions: Conditions,
    counts: BTreeMap<&'static str, u64>,
    held: Vec<Call>,
    /// By the time that each is due, and then by arrival.
    travelling: BTreeMap<(Instant, u64), (Call, Result<(), Errno>)>,
    sent: u64,
    model: OriginModel,
    started: Instant,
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
            model: OriginModel::default(),
            started: Instant::now(),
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
        for mut call in std::mem::take(&mut state.held) {
            call.read.iter_mut().for_each(|read| read.asked_at = Instant::now());
            state.send(call);
        }
        self.0.1.notify_one();
    }

    /// The calls so far by name, `read_bytes`, `most_reads_in_flight`, `closed_files`, `disk_seeks`,
    /// `disk_spin_ups`, `stream_requests`, and those `held` now.
    pub fn counts(&self) -> serde_json::Value {
        let state = self.0.0.lock();
        let mut counts = serde_json::json!(state.counts);
        counts["held"] = state.held.len().into();
        let costly = state.model.counts;
        counts["disk_seeks"] = costly.seeks.into();
        counts["disk_spin_ups"] = costly.spin_ups.into();
        counts["stream_requests"] = costly.requests.into();
        counts
    }

    /// A close does not cross the link.
    pub fn close(&self, handle: u64) {
        let mut state = self.0.0.lock();
        state.model.close(handle);
        *state.counts.entry("closed_files").or_default() += 1;
    }

    /// Runs `answer` when a call would be over.
    pub fn call(
        &self,
        name: &'static str,
        read: Option<Read>,
        answer: impl FnOnce(Result<(), Errno>) + Send + 'static,
    ) {
        let mut state = self.0.0.lock();
        *state.counts.entry(name).or_default() += 1;
        if let Some(Read { bytes, .. }) = &read {
            state.reads_in_flight += 1;
            let in_flight = state.reads_in_flight;
            *state.counts.entry("read_bytes").or_default() += bytes.end - bytes.start;
            let most = state.counts.entry("most_reads_in_flight").or_default();
            *most = in_flight.max(*most);
        }
        state.send(Call { name, read, answer: Box::new(answer) });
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
        let (costs, now) = (self.conditions.costs.costs(), Instant::now().max(self.awake_at));
        let due = match call.read.as_ref().filter(|it| !it.bytes.is_empty()) {
            Some(Read { file, handle, bytes, asked_at }) => {
                let since_start = self.awake_at.max(*asked_at) - self.started;
                self.started
                    + self.model.read((&costs, since_start), (*file, *handle), bytes.clone())
            }
            None => now + costs.latency,
        };
        let outcome =
            if Calls::covers(self.conditions.fail, call.name) { Err(Errno::EIO) } else { Ok(()) };
        self.sent += 1;
        self.travelling.insert((due, self.sent), (call, outcome));
    }
}
