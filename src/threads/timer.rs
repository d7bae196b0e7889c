//! One thread that runs short jobs at their deadlines.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Job;

/// Longer delays are cut to this, which keeps the arithmetic on instants in range.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 86_400);

/// A job that has been set and can be cancelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Alarm(Instant, u64);

#[derive(Default)]
struct State {
    jobs: BTreeMap<Alarm, Job>,
    serial: u64,
    sleeping_until: Option<Instant>,
    stopped: bool,
}

#[derive(Default)]
struct Clock {
    state: Mutex<State>,
    wake: Condvar,
}

pub(crate) struct Timer(Arc<Clock>);

impl Timer {
    pub fn start() -> io::Result<Self> {
        let clock = Arc::new(Clock::default());
        let shared = Arc::clone(&clock);
        super::spawn("timer", move || shared.run())?;
        Ok(Self(clock))
    }

    pub fn after(&self, delay: Duration, job: impl FnOnce() + Send + 'static) -> Alarm {
        let mut state = self.0.state.lock();
        state.serial += 1;
        let alarm = Alarm(Instant::now() + delay.min(LONGEST), state.serial);
        state.jobs.insert(alarm, Box::new(job));
        // Nearly every alarm is a timeout that gets cancelled, and must cost no wake-up.
        if state.sleeping_until.is_none_or(|until| alarm.0 < until) {
            state.sleeping_until = Some(alarm.0);
            self.0.wake.notify_one();
        }
        alarm
    }

    /// Runs `job` after `delay`, if `part` still exists by then.
    pub fn later<T: Send + Sync + 'static>(
        &self,
        part: &Arc<T>,
        delay: Duration,
        job: impl FnOnce(&Arc<T>) + Send + 'static,
    ) {
        let part = Arc::downgrade(part);
        self.after(delay, move || part.upgrade().iter().next().map_or((), job));
    }

    /// The job will not run, unless it has begun to.
    pub fn cancel(&self, alarm: Alarm) {
        let job = self.0.state.lock().jobs.remove(&alarm);
        drop(job);
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.0.state.lock().stopped = true;
        self.0.wake.notify_one();
    }
}

impl Clock {
    fn run(&self) {
        let mut state = self.state.lock();
        while !state.stopped {
            let now = Instant::now();
            if let Some(due) = state.jobs.first_entry().filter(|job| job.key().0 <= now) {
                let job = due.remove();
                MutexGuard::unlocked(&mut state, job);
                continue;
            }
            let planned = state.sleeping_until.filter(|&until| until > now);
            let next = state.jobs.first_key_value().map(|(alarm, _)| alarm.0);
            state.sleeping_until = planned.into_iter().chain(next).min();
            match state.sleeping_until {
                Some(until) => drop(self.wake.wait_until(&mut state, until)),
                None => self.wake.wait(&mut state),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jobs_run_in_order_of_deadline_unless_cancelled() {
        let timer = Timer::start().unwrap();
        let (sender, receiver) = std::sync::mpsc::channel();
        let set = |delay| {
            let sender = sender.clone();
            timer.after(delay, move || sender.send(delay).unwrap())
        };
        let ms = Duration::from_millis;
        let never = set(Duration::MAX);
        set(ms(1));
        timer.cancel(set(ms(500)));
        set(ms(600));
        timer.cancel(never);
        drop(sender);
        assert_eq!(receiver.iter().collect::<Vec<_>>(), [ms(1), ms(600)]);
    }
}
