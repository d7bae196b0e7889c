//! Lets the first read of a cold file on a share be answered as soon as its bytes have come, a round
//! trip before the server has confirmed the version.
//!
//! Nothing else of the file is cached or has come by then, so no older byte can follow. The pages
//! stay out of reach of all other reads, of the SSD and of peers until they are confirmed.

use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::policy::Frame;

/// The frames that have been filled and not confirmed. `None` once it is too late.
#[derive(Default)]
pub(crate) struct FirstByte(Mutex<Option<SmallVec<[Frame; 4]>>>);

impl FirstByte {
    /// Nothing of the file is cached, and it has not been read.
    pub fn expect(&self) {
        *self.0.lock() = Some(SmallVec::new());
    }

    pub(super) fn is_expected(&self) -> bool {
        self.0.lock().is_some()
    }

    /// Some page has been confirmed, has failed, or has come from elsewhere.
    pub(super) fn give_up(&self) {
        *self.0.lock() = None;
    }

    /// Shows `take` all the frames that have come, until it has made an answer of them.
    pub(super) fn landed<T>(
        &self,
        frame: Frame,
        take: impl FnOnce(&[Frame]) -> Option<T>,
    ) -> Option<T> {
        // This holds back the end of any other fetch, which might fill its frame again.
        let mut state = self.0.lock();
        let landed = state.as_mut()?;
        landed.push(frame);
        take(landed).inspect(|_| *state = None)
    }
}
