//! Chooses, for each open, between kernel passthrough and the ordinary way.
//!
//! The kernel fails an open whose mode differs from that of the inode's other opens. So the
//! first open sets the mode, and it holds until the last of them is released.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use fuser::{BackingId, FileHandle, FopenFlags, ReplyOpen};
use parking_lot::Mutex;
use reelfs::{Backing, Handle, Inode, Opened};

/// The kernel tells of a close after it has returned, so a writer that follows waits this long.
const CLOSE_WAIT: Duration = Duration::from_millis(200);

struct Mode {
    /// `None` for ordinary opens.
    backing: Option<(BackingId, Backing)>,
    opens: u32,
}

#[derive(Default)]
struct Table {
    modes: HashMap<Inode, Mode>,
    handles: HashMap<Handle, Inode>,
}

#[derive(Default)]
pub struct Passthrough {
    table: Mutex<Table>,
    has_warned: AtomicBool,
}

impl Passthrough {
    /// Answers an open. `backing` is the file's copy on the SSD, if that is whole.
    pub fn reply(
        &self,
        inode: Inode,
        opened: &Opened,
        ordinary: FopenFlags,
        mut backing: Option<Backing>,
        reply: ReplyOpen,
    ) {
        let handle = FileHandle(opened.handle.0);
        let mut table = self.table.lock();
        table.handles.insert(opened.handle, inode);
        let mode = table.modes.entry(inode).or_insert_with(|| {
            let backing = backing
                .take()
                .and_then(|backing| Some((self.register(&reply, &backing)?, backing)));
            Mode { backing, opens: 0 }
        });
        mode.opens += 1;
        match &mode.backing {
            Some((id, _)) => {
                reply.opened_passthrough(handle, ordinary - FopenFlags::FOPEN_KEEP_CACHE, id)
            }
            None => reply.opened(handle, ordinary),
        }
    }

    /// Counts a writer as an ordinary open, unless the file's opens are passed through.
    pub fn admit_writer(&self, inode: Inode, opened: &Opened) -> bool {
        let mut table = self.table.lock();
        table.handles.insert(opened.handle, inode);
        let mode = table.modes.entry(inode).or_insert(Mode { backing: None, opens: 0 });
        mode.opens += 1;
        mode.backing.is_none()
    }

    fn is_free(&self, inode: Inode) -> bool {
        self.table.lock().modes.get(&inode).is_none_or(|mode| mode.backing.is_none())
    }

    /// Tells `then` whether no open of the file is passed through.
    pub fn when_free(self: Arc<Self>, inode: Inode, then: impl FnOnce(bool) + Send + 'static) {
        if self.is_free(inode) {
            return then(true);
        }
        let _ = thread::Builder::new().name("await-close".into()).spawn(move || {
            thread::sleep(CLOSE_WAIT);
            then(self.is_free(inode));
        });
    }

    fn register(&self, reply: &ReplyOpen, backing: &Backing) -> Option<BackingId> {
        let registered = reply.open_backing(backing);
        if let Err(error) = &registered
            && !self.has_warned.swap(true, Ordering::Relaxed)
        {
            tracing::warn!(
                "passthrough was refused ({error}), so files open normally; it needs root"
            );
        }
        registered.ok()
    }

    pub fn release(&self, handle: Handle) {
        let mut table = self.table.lock();
        let Some(key) = table.handles.remove(&handle) else { return };
        let mode = table.modes.get_mut(&key).expect("a handle holds its mode");
        mode.opens -= 1;
        if mode.opens == 0 {
            table.modes.remove(&key);
        }
    }
}
