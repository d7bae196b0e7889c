//! Asks the origin's server for a file's stamp, past the attributes that NFS, SMB and FUSE cache
//! for seconds.
//!
//! An answer vouches only for bytes that had come before the question was put. So nobody joins a
//! question that is under way, and all who have to wait share the next. While no reader needs the
//! answer, that is put off, so that one question confirms a whole run.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Stamp;
use crate::error::Result;

/// For one file. With fewer, most pages would wait out a round trip before their question is put.
const MOST_UNDER_WAY: u8 = 8;
/// How long a question is put off.
const DELAY: Duration = Duration::from_millis(250);

type Waiter = Box<dyn FnOnce(Result<Option<Stamp>>) + Send>;

/// The questions about one file.
#[derive(Default)]
pub(super) struct Inquiries {
    state: Mutex<State>,
    hurried: Condvar,
}

#[derive(Default)]
struct State {
    waiting: Vec<Waiter>,
    is_hurried: bool,
    askers: u8,
    /// Whether one of them is to put the next question.
    has_next: bool,
}

impl Inquiries {
    /// Adds `waiter` to the next question. If this returns true, the caller must have a thread run
    /// [`Self::ask_for_all`].
    #[must_use]
    pub fn join(&self, waiter: Waiter) -> bool {
        let mut state = self.state.lock();
        state.waiting.push(waiter);
        let needs_asker = !state.has_next && state.askers < MOST_UNDER_WAY;
        state.askers += u8::from(needs_asker);
        state.has_next |= needs_asker;
        needs_asker
    }

    /// The next question is put as soon as it can be, if anyone waits for it.
    pub fn hurry(&self) {
        let mut state = self.state.lock();
        state.is_hurried = !state.waiting.is_empty();
        self.hurried.notify_one();
    }

    /// Asks until nobody waits.
    pub fn ask_for_all(&self, ask: impl Fn() -> Result<Option<Stamp>>) {
        let mut state = self.state.lock();
        loop {
            self.hurried.wait_while_until(&mut state, |it| !it.is_hurried, Instant::now() + DELAY);
            (state.is_hurried, state.has_next) = (false, false);
            let waiting = std::mem::take(&mut state.waiting);
            drop(state);
            let stamp = ask();
            waiting.into_iter().for_each(|waiter| waiter(stamp));
            state = self.state.lock();
            if state.has_next || state.waiting.is_empty() {
                state.askers -= 1;
                return;
            }
            state.has_next = true;
        }
    }
}
