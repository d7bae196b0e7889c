//! A pool for calls that may block. It grows on demand and shrinks to nothing when idle.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Job;

const IDLE_LIFE: Duration = Duration::from_secs(5);

#[derive(Default)]
struct State {
    /// Bounded by the callers: each job stands for a request that the kernel has
    /// outstanding, or for a fetch that the dispatcher let through.
    queue: VecDeque<Job>,
    threads: usize,
    idle: usize,
    /// Threads that may never come back, and so do not count against the limit.
    written_off: usize,
}

struct Pool {
    name: &'static str,
    most_threads: usize,
    state: Mutex<State>,
    wake: Condvar,
}

#[derive(Clone)]
pub(crate) struct Workers(Arc<Pool>);

impl Workers {
    pub fn new(name: &'static str, most_threads: usize) -> Self {
        Self(Arc::new(Pool { name, most_threads, state: Mutex::default(), wake: Condvar::new() }))
    }

    /// What the threads are waiting for now may never answer.
    pub fn write_off_busy(&self) {
        let mut state = self.0.state.lock();
        state.written_off = (state.threads - state.idle).min(3 * self.0.most_threads);
    }

    /// Runs `job` with a part, which lives at least until then.
    pub fn run_with<T: Send + Sync + 'static>(
        &self,
        part: &Arc<T>,
        job: impl FnOnce(&Arc<T>) + Send + 'static,
    ) {
        let part = Arc::clone(part);
        self.run(move || job(&part));
    }

    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        let mut state = self.0.state.lock();
        state.queue.push_back(Box::new(job));
        self.0.wake.notify_one();
        if state.queue.len() > state.idle && state.threads < self.0.most_threads + state.written_off
        {
            let pool = Arc::clone(&self.0);
            match super::spawn(self.0.name, move || pool.work()) {
                Ok(_) => state.threads += 1,
                // The job waits for a thread that exists, or for the next attempt.
                Err(error) => tracing::warn!("cannot start a {} thread: {error}", self.0.name),
            }
        }
    }
}

impl Pool {
    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            while let Some(job) = state.queue.pop_front() {
                MutexGuard::unlocked(&mut state, job);
            }
            state.idle += 1;
            let timed_out = self.wake.wait_for(&mut state, IDLE_LIFE).timed_out();
            state.idle -= 1;
            if timed_out && state.queue.is_empty() {
                state.threads -= 1;
                return;
            }
        }
    }
}
