//! Bounds how many open files hold a descriptor of the origin.

use std::collections::VecDeque;
use std::sync::Weak;

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

pub(crate) trait DescriptorHolder: Send + Sync {
    /// Closes its descriptor, if it can open that again.
    fn give_back(&self);
}

pub(crate) struct Descriptors {
    /// Oldest first.
    holders: Mutex<VecDeque<Weak<dyn DescriptorHolder>>>,
    most: usize,
}

impl Default for Descriptors {
    /// The rest are for the SSD's files, calls under way and writers.
    fn default() -> Self {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self { holders: Mutex::default(), most: (limit / 4).clamp(8, 16_384) as usize }
    }
}

impl Descriptors {
    /// If there are too many, the oldest is asked for its own.
    pub fn count(&self, holder: Weak<dyn DescriptorHolder>) {
        let mut holders = self.holders.lock();
        if holders.len() >= self.most {
            holders.retain(|holder| holder.strong_count() > 0);
        }
        let oldest = (holders.len() >= self.most).then(|| holders.pop_front()).flatten();
        holders.push_back(holder);
        drop(holders);
        oldest.and_then(|it| it.upgrade()).inspect(|it| it.give_back());
    }
}
