//! Tells the kernel that names and attributes which it has cached may be out of date.
//!
//! It has a thread of its own, because the kernel first waits for the lookups in the folder.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use std::{io, thread};

use crossbeam::atomic::AtomicCell;
use crossbeam::channel::{Receiver, Sender, bounded, unbounded};
use fuser::{INodeNo, Notifier};
use reelfs::{Hint, Inode};

/// Past this many, hints are dropped, and the kernel asks again once its ttl has passed.
const MOST_WAITING: usize = 200_000;
/// An offset that means a file's attributes alone. The kernel does not wait for that.
const NO_PAGES: i64 = -1;
const PLACES: usize = 1021;
/// How long a file that was cut is kept free of invalidations, so that the kernel can learn its size.
pub const QUIET: Duration = Duration::from_secs(1);
/// How often a file whose hints are held back is looked at.
const TICK: Duration = Duration::from_millis(10);

static KERNEL: OnceLock<Notifier> = OnceLock::new();
/// When something of a file was last dropped. Many files share each place.
static DROPPED: [AtomicCell<Option<Instant>>; PLACES] = [const { AtomicCell::new(None) }; _];
/// Until when a file's hints are held back, in the same places.
static HELD: [AtomicCell<Option<Instant>>; PLACES] = [const { AtomicCell::new(None) }; _];

enum Message {
    Hint(Hint),
    Flush(Sender<()>),
}

#[derive(Clone)]
pub struct Invalidations(Sender<Message>, Receiver<Message>);

impl Invalidations {
    pub fn new() -> Self {
        let (sender, receiver) = unbounded();
        Self(sender, receiver)
    }

    pub fn give(&self, hint: Hint) {
        if self.0.len() < MOST_WAITING {
            let _ = self.0.send(Message::Hint(hint));
        }
    }

    /// Returns once the kernel has had all hints so far.
    pub fn flush(&self) {
        let (answer, answered) = bounded(1);
        let _ = self.0.send(Message::Flush(answer));
        let _ = answered.recv();
    }

    pub fn start(&self, kernel: Notifier) -> io::Result<()> {
        let (kernel, messages) = (KERNEL.get_or_init(|| kernel), self.1.clone());
        let run = move || {
            let mut held_back = HashSet::new();
            loop {
                let message = match held_back.is_empty() {
                    true => messages.recv().ok(),
                    false => messages.recv_timeout(TICK).ok(),
                };
                let _in_the_kernel = super::device::enter_kernel();
                match message {
                    Some(Message::Hint(Hint::Attributes(inode))) => _ = held_back.insert(inode),
                    Some(Message::Hint(hint)) => _ = pass_on(kernel, hint),
                    Some(Message::Flush(answer)) => {
                        held_back.drain().for_each(drop_attributes);
                        let _ = answer.send(());
                    }
                    None if held_back.is_empty() => return,
                    None => {}
                }
                held_back.extract_if(|&inode| !is_held_back(inode)).for_each(drop_attributes);
            }
        };
        thread::Builder::new().name("invalidations".into()).spawn(run).map(drop)
    }
}

fn pass_on(kernel: &Notifier, hint: Hint) -> io::Result<()> {
    match hint {
        Hint::Name(Inode(folder), name) => match kernel.expire_entry(INodeNo(folder), &name) {
            // Before Linux 6.2 a name can only be dropped outright.
            Err(error) if error.raw_os_error() == Some(libc::ENOTSUP) => {
                kernel.inval_entry(INodeNo(folder), &name)
            }
            expired => expired,
        },
        Hint::Surplus(Inode(folder), name) => kernel.inval_entry(INodeNo(folder), &name),
        _ => Ok(()),
    }
}

fn place(Inode(inode): Inode) -> usize {
    inode as usize % PLACES
}

/// Keeps hints about a file from the kernel for so long. A file that is being written has one every
/// few milliseconds.
pub fn hold_back(inode: Inode, time: Duration) {
    HELD[place(inode)].store(Some(Instant::now() + time));
}

pub fn is_held_back(inode: Inode) -> bool {
    HELD[place(inode)].load().is_some_and(|until| Instant::now() < until)
}

pub fn await_release(inode: Inode) {
    while is_held_back(inode) {
        thread::sleep(TICK);
    }
}

fn invalidate(inode: Inode, offset: i64, len: i64) -> io::Result<()> {
    DROPPED[place(inode)].store(Some(Instant::now()));
    KERNEL.get().map_or(Ok(()), |kernel| kernel.inval_inode(INodeNo(inode.0), offset, len))
}

/// Whether the file's attributes or pages may have been dropped since then.
pub fn has_dropped(inode: Inode, since: Instant) -> bool {
    DROPPED[place(inode)].load() >= Some(since)
}

pub fn drop_attributes(inode: Inode) {
    let _ = invalidate(inode, NO_PAGES, 0);
}

/// It waits for the reads of those pages, so it must not run on a thread that they need.
pub fn drop_pages(inode: Inode, bytes: Range<u64>) {
    // A length of zero is all the rest.
    let len = i64::try_from(bytes.end).map_or(0, |end| end - bytes.start as i64);
    let _ = invalidate(inode, bytes.start as i64, len);
}

/// Puts bytes in the kernel's pages, which makes the file at least that long. Some kernels do not
/// extend it for an empty store. It waits as [`drop_pages`] does.
pub fn store(Inode(inode): Inode, offset: u64, data: &[u8]) {
    KERNEL.get().map(|kernel| kernel.store(INodeNo(inode), offset, data));
}
