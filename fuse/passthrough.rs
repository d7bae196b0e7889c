//! Chooses, for each open, between kernel passthrough and the ordinary way.
//!
//! The kernel fails an open whose mode differs from that of the inode's other opens. So the
//! first open sets the mode, and it holds until the last of them is released.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};

use fuser::{BackingId, FileHandle, FopenFlags, ReplyOpen};
use parking_lot::Mutex;
use reelfs::{Backing, Handle, Inode, Opened};

/// One inode of the kernel's: a number and a generation.
type KernelInode = (Inode, u64);

struct Mode {
    /// `None` for ordinary opens.
    backing: Option<(BackingId, Backing)>,
    opens: u32,
}

#[derive(Default)]
struct Table {
    modes: HashMap<KernelInode, Mode>,
    handles: HashMap<Handle, KernelInode>,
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
        let (key, handle) = ((inode, opened.generation), FileHandle(opened.handle.0));
        let mut table = self.table.lock();
        table.handles.insert(opened.handle, key);
        let mode = table.modes.entry(key).or_insert_with(|| {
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
