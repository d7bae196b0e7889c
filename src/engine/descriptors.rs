//! Bounds how many open files hold a descriptor of the origin.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

use super::source::Source;

/// The sources that have a descriptor, oldest first.
pub(super) struct Descriptors {
    holders: Mutex<VecDeque<Weak<Source>>>,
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
    /// If there are too many, the oldest is closed. Its next miss opens it again.
    pub fn count(&self, source: &Arc<Source>) {
        let mut holders = self.holders.lock();
        if holders.len() >= self.most {
            holders.retain(|holder| holder.strong_count() > 0);
        }
        let oldest = (holders.len() >= self.most).then(|| holders.pop_front()).flatten();
        holders.push_back(Arc::downgrade(source));
        drop(holders);
        oldest.and_then(|it| it.upgrade()).filter(|it| it.has_name()).map(|it| it.take_file());
    }
}
