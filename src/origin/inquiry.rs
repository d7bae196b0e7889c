//! Asks the origin's server for a file's stamp, past the attributes that NFS, SMB and FUSE cache
//! for seconds.
//!
//! An answer vouches only for bytes that had come before the question was put. So nobody joins a
//! question that is under way, and all who have to wait share the next.

use std::sync::{Arc, LazyLock};

use super::{MOST_IN_FLIGHT, OriginFile, Stamp};
use crate::error::Result;
use crate::threads::Workers;

/// For one file. With fewer, most pages would wait out a round trip before their question is put.
const MOST_UNDER_WAY: u8 = 8;

/// Each job stands for a fetch. Some may be stuck on a share that has since been mounted anew.
static ASKERS: LazyLock<Workers> = LazyLock::new(|| Workers::new("origin-ask", 8 * MOST_IN_FLIGHT));

type Waiter = Box<dyn FnOnce(Result<Option<Stamp>>) + Send>;

#[derive(Default)]
pub(super) struct Inquiries {
    waiting: Vec<Waiter>,
    askers: u8,
}

impl OriginFile {
    /// Gives `waiter` a stamp that the server was asked for after this call.
    pub(super) fn inquire(
        self: Arc<Self>,
        waiter: impl FnOnce(Result<Option<Stamp>>) + Send + 'static,
    ) {
        let mut inquiries = self.inquiries.lock();
        inquiries.waiting.push(Box::new(waiter));
        if inquiries.askers < MOST_UNDER_WAY {
            inquiries.askers += 1;
            drop(inquiries);
            ASKERS.run(move || self.ask_for_all());
        }
    }

    fn ask_for_all(&self) {
        loop {
            let mut inquiries = self.inquiries.lock();
            let waiting = std::mem::take(&mut inquiries.waiting);
            if waiting.is_empty() {
                inquiries.askers -= 1;
                return;
            }
            drop(inquiries);
            let stamp = self.stamp_from_server();
            waiting.into_iter().for_each(|waiter| waiter(stamp));
        }
    }
}
