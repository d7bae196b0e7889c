//! Drops the kernel's copy of what viewers have left behind.
//!
//! It has a thread of its own, because the kernel waits for any read in the range. That wait
//! cannot be interrupted and holds the FUSE device open, so it must not begin on a read that
//! is known to be slow, and the daemon must not exit during it.

use std::time::{Duration, Instant};
use std::{io, thread};

use crossbeam::channel::{Receiver, bounded};
use reelfs::{Engine, Hint};

/// Past this many, hints are dropped. The kernel then keeps some pages, and no harm is done.
const MOST_WAITING: usize = 4096;
/// A follower or a rewind within this time is best served by the kernel. A file that is
/// closed by then is left alone, as its next open drops its pages.
const DELAY: Duration = Duration::from_secs(1);
const LOWEST_PRIORITY: i32 = 19;

pub struct DropBehind(Receiver<(Instant, Hint)>);

impl DropBehind {
    /// Also returns the callback for the engine, which exists before the mount does.
    pub fn new() -> (Self, impl Fn(Hint) + Clone + Send + Sync) {
        let (sender, receiver) = bounded(MOST_WAITING);
        (Self(receiver), move |hint| drop(sender.try_send((Instant::now(), hint))))
    }

    pub fn start(self, engine: Engine) -> io::Result<()> {
        let run = move || {
            // Freeing pages can wait for a core that no reader wants. On Linux this sets
            // the calling thread's priority alone.
            let _ = rustix::process::setpriority_process(None, LOWEST_PRIORITY);
            for (given, hint) in self.0 {
                thread::sleep(DELAY.saturating_sub(given.elapsed()));
                let _in_the_kernel = super::device::enter_kernel();
                if let Hint::DropBehind(inode, bytes) = &hint
                    && engine.is_timely(&hint)
                    && !super::invalidations::is_held_back(*inode)
                {
                    super::invalidations::drop_pages(*inode, bytes.clone());
                }
            }
        };
        thread::Builder::new().name("drop-behind".into()).spawn(run).map(drop)
    }
}
