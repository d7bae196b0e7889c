//! Keeps the first read of a descriptor of rclone's apart from our writes to the same file.
//!
//! At that read rclone looks at the size of its cached copy, and then truncates the copy to it. A write
//! that lands in between is lost, from the upload too.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::{RwLock, RwLockReadGuard};

use super::token::Token;

/// Files that share one only delay each other a little.
static LOCKS: [RwLock<()>; 256] = [const { RwLock::new(()) }; 256];

/// That of one descriptor.
pub(super) struct WriteGate {
    lock: &'static RwLock<()>,
    has_read: AtomicBool,
}

impl WriteGate {
    pub fn new(file: Option<Token>) -> Self {
        let slot = file.map_or(0, |Token(hash)| hash.get() as usize % LOCKS.len());
        Self { lock: &LOCKS[slot], has_read: AtomicBool::new(false) }
    }

    pub fn read<T>(&self, read: impl FnOnce() -> T) -> T {
        let _alone = (!self.has_read.swap(true, SeqCst)).then(|| self.lock.write());
        read()
    }

    /// Hold it across a write.
    pub fn writing(&self) -> RwLockReadGuard<'static, ()> {
        self.lock.read()
    }
}
