//! Keeps the first read of a descriptor of rclone's apart from our writes to the same file.
//!
//! At that read rclone looks at the size of its cached copy, and then truncates the copy to it. A write
//! that lands in between is lost, from the upload too.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::Attributes;

/// A file's mounting, its device, and its token or else its number.
type Key = (u32, u64, u64);

/// Each open file has its own, since it is held across calls that may hang.
static LOCKS: Mutex<BTreeMap<Key, Weak<RwLock<()>>>> = Mutex::new(BTreeMap::new());

/// That of one descriptor.
pub(super) struct WriteGate {
    lock: Arc<RwLock<()>>,
    has_read: AtomicBool,
}

impl WriteGate {
    pub fn new(file: &Attributes) -> Self {
        let key =
            (file.mounting, file.id.device, file.token.map_or(file.id.inode, |it| it.0.get()));
        let mut locks = LOCKS.lock();
        let lock = locks.get(&key).and_then(Weak::upgrade).unwrap_or_default();
        locks.retain(|_, lock| lock.strong_count() > 0);
        locks.insert(key, Arc::downgrade(&lock));
        Self { lock, has_read: AtomicBool::new(false) }
    }

    /// `read` is one system call.
    pub fn read<T, E>(&self, read: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        let _alone = (!self.has_read.load(SeqCst)).then(|| self.lock.write());
        read().inspect(|_| self.has_read.store(true, SeqCst))
    }

    /// Hold it across a write.
    pub fn writing(&self) -> RwLockReadGuard<'_, ()> {
        self.lock.read()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::origin::Filesystem::Rclone;
    use crate::origin::samples::file;

    #[test]
    fn writes_to_the_same_file_are_shut_out_until_a_read_has_succeeded() {
        let [reader, writer, other] =
            [1, 1, 2].map(|token| WriteGate::new(&file(Rclone, 5, token, 0)));
        let may_write = || [&writer, &other].map(|gate| gate.lock.try_read().is_some());
        assert_eq!(reader.read(|| Err::<(), _>(may_write())), Err([false, true]));
        assert_eq!(reader.read(|| Ok::<_, ()>(may_write())), Ok([false, true]));
        assert_eq!(reader.read(|| Ok::<_, ()>(may_write())), Ok([true, true]));
    }
}
