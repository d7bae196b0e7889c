//! The last heads of next episodes that were fetched and have not been opened. With no viewings, they
//! would be the first to go.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::policy::ssd::Name;
use crate::ssd::Hold;

const MOST_HEADS: usize = 4;

/// No other lock is taken under its own.
#[derive(Default)]
pub(super) struct HeldHeads(Mutex<VecDeque<(Name, Hold)>>);

impl HeldHeads {
    pub fn add(&self, name: Name, hold: Hold) {
        let mut heads = self.0.lock();
        heads.push_front((name, hold));
        let oldest = (heads.len() > MOST_HEADS).then(|| heads.pop_back());
        drop((heads, oldest));
    }

    pub fn release(&self, goes: impl Fn(Name) -> bool) {
        let mut heads = self.0.lock();
        let (gone, kept): (VecDeque<_>, _) = heads.drain(..).partition(|(name, _)| goes(*name));
        *heads = kept;
        drop((heads, gone));
    }
}
