//! Asks the origin's server for a file's stamp, past the attributes that NFS, SMB and FUSE
//! cache for seconds.
//!
//! It runs beside the fetches rather than after them, so a first byte still takes one round
//! trip, and all fetches that start meanwhile share it.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::origin::{OriginFile, Stamp};
use crate::threads::Workers;

type Waiter = Box<dyn FnOnce(Option<Stamp>) + Send>;

enum State {
    Running(Vec<Waiter>),
    /// `None` if the origin would not say.
    Done(Option<Stamp>),
}

#[derive(Clone)]
pub(super) struct Inquiry(Arc<Mutex<State>>);

impl Inquiry {
    pub fn start(workers: &Workers, file: Arc<OriginFile>) -> Self {
        let inquiry = Self(Arc::new(Mutex::new(State::Running(Vec::new()))));
        let state = Arc::clone(&inquiry.0);
        workers.run(move || {
            let stamp = file.stamp_from_server().ok();
            let before = std::mem::replace(&mut *state.lock(), State::Done(stamp));
            if let State::Running(waiters) = before {
                waiters.into_iter().for_each(|waiter| waiter(stamp));
            }
        });
        inquiry
    }

    /// For an origin that caches no attributes.
    pub fn needless() -> Self {
        Self(Arc::new(Mutex::new(State::Done(None))))
    }

    pub fn is_running(&self) -> bool {
        matches!(*self.0.lock(), State::Running(_))
    }

    pub fn then(self, waiter: impl FnOnce(Option<Stamp>) + Send + 'static) {
        let stamp = match &mut *self.0.lock() {
            State::Running(waiters) => return waiters.push(Box::new(waiter)),
            State::Done(stamp) => *stamp,
        };
        waiter(stamp);
    }
}
