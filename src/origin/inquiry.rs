//! Asks the origin's server for a file's stamp, past the attributes that NFS, SMB and FUSE cache
//! for seconds.
//!
//! An answer vouches only for bytes that had come before the question was put. So nobody joins a
//! question that is under way, and all who have to wait share the next.

use parking_lot::Mutex;

use super::Stamp;
use crate::error::Result;

/// For one file. With fewer, most pages would wait out a round trip before their question is put.
const MOST_UNDER_WAY: u8 = 8;

type Waiter = Box<dyn FnOnce(Result<Option<Stamp>>) + Send>;

/// The questions about one file.
#[derive(Default)]
pub(super) struct Inquiries(Mutex<State>);

#[derive(Default)]
struct State {
    waiting: Vec<Waiter>,
    askers: u8,
}

impl Inquiries {
    /// Adds `waiter` to the next question. If this returns true, the caller must have a thread run
    /// [`Self::ask_for_all`].
    #[must_use]
    pub fn join(&self, waiter: Waiter) -> bool {
        let mut state = self.0.lock();
        state.waiting.push(waiter);
        let needs_asker = state.askers < MOST_UNDER_WAY;
        state.askers += u8::from(needs_asker);
        needs_asker
    }

    /// Asks until nobody waits.
    pub fn ask_for_all(&self, ask: impl Fn() -> Result<Option<Stamp>>) {
        loop {
            let mut state = self.0.lock();
            let waiting = std::mem::take(&mut state.waiting);
            if waiting.is_empty() {
                state.askers -= 1;
                return;
            }
            drop(state);
            let stamp = ask();
            waiting.into_iter().for_each(|waiter| waiter(stamp));
        }
    }
}
