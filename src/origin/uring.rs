//! The io_uring fetcher: one thread that owns the ring and sleeps in it.
//!
//! A fetch stays in the table until the kernel has completed its entry, however long ago
//! its readers gave up. That is what keeps the kernel's pointers valid.

#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::{io, thread};

use io_uring::squeue::{Entry, Flags};
use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, Probe, opcode};
use rustix::event::{EventfdFlags, eventfd};
use rustix::fs::Statx;
use rustix::io::Errno;
use slotmap::{DefaultKey, Key, KeyData, SlotMap};

use super::inbox::{Inbox, Port};
use super::{Attributes, Fetch, Stamp};
use crate::error::origin_error;
use crate::policy::dispatch::MOST_IN_FLIGHT;

/// The user data of the doorbell's entry. No key of a slot map is zero.
const DOORBELL: u64 = 0;
/// The user data of the entry that leads a read. No key has an even version, as this has.
const LEADER: u64 = 1;

pub(crate) struct Ring {
    inbox: Arc<Inbox<Fetch>>,
    doorbell: Arc<OwnedFd>,
}

impl Ring {
    pub fn start() -> io::Result<Self> {
        let doorbell = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        let (inbox, (report, started)) = (Arc::new(Inbox::new()), crossbeam::channel::bounded(1));
        let (posted, bell) = (Arc::clone(&inbox), Arc::clone(&doorbell));
        crate::threads::spawn("origin-ring", move || match set_up() {
            Ok(ring) => {
                let _ = report.send(Ok(()));
                let mut driver = Driver { ring, doorbell: bell, table: SlotMap::new() };
                driver.arm_doorbell();
                posted.serve(&mut driver);
            }
            Err(error) => drop(report.send(Err(error))),
        })?;
        started.recv().map_err(io::Error::other)??;
        Ok(Self { inbox, doorbell })
    }

    pub fn submit(&self, fetch: Fetch) {
        self.inbox.post(fetch, || self.ring_doorbell());
    }

    fn ring_doorbell(&self) {
        // It fails only if the counter is full, and then the bell is ringing anyway.
        let _ = rustix::io::write(&self.doorbell, &1u64.to_ne_bytes());
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        self.inbox.close(|| self.ring_doorbell());
    }
}

/// Whether an engine can fetch with io_uring here. If not, it uses a pool of threads.
pub fn check_io_uring() -> io::Result<()> {
    Ring::start().map(drop)
}

/// Makes a ring and tries each call that the driver needs, since a sandbox may block any.
fn set_up() -> io::Result<IoUring> {
    let mut ring = IoUring::new(4 * MOST_IN_FLIGHT as u32)?;
    let mut probe = Probe::new();
    ring.submitter().register_probe(&mut probe)?;
    let needed = [opcode::Readv::CODE, opcode::Statx::CODE, opcode::PollAdd::CODE];
    if !needed.into_iter().all(|code| probe.is_supported(code)) {
        return Err(io::ErrorKind::Unsupported.into());
    }
    // The default of four workers a core would cap the depth on a network origin. Some may be
    // stuck on a share that has since been mounted anew.
    ring.submitter().register_iowq_max_workers(&mut [8 * MOST_IN_FLIGHT as u32; 2])?;
    check_reads_block(&mut ring)?;
    Ok(ring)
}

/// Makes `read` a plain blocking read on one of the kernel's workers, by linking it behind
/// a no-op that is sent there.
///
/// Any other read of a FUSE file is first tried without blocking, which FUSE does not
/// honour. On this thread, a hung origin would then hold up every fetch. Even with `ASYNC`,
/// the kernel resumes a short try by itself, and where the origin uses `direct_io` it does
/// so from the old offset: the page comes back whole, with the wrong bytes (Linux 6.18).
fn on_worker(read: Entry) -> [Entry; 2] {
    [opcode::Nop::new().build().flags(Flags::ASYNC | Flags::IO_LINK).user_data(LEADER), read]
}

/// Checks that this kernel treats [`on_worker`] so. A plain read of an empty eventfd that
/// does not block fails at once, where a try would be followed by a wait.
fn check_reads_block(ring: &mut IoUring) -> io::Result<()> {
    let empty = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
    // Leaked, because a failed check leaves the read waiting.
    let count = Box::leak(Box::new([0u8; 8]));
    let read = opcode::Read::new(Fd(empty.as_raw_fd()), count.as_mut_ptr(), 8).build();
    // SAFETY: the buffer is never freed or touched again.
    unsafe { ring.submission().push_multiple(&on_worker(read)) }.map_err(io::Error::other)?;
    let patience = Timespec::new().sec(2);
    ring.submitter().submit_with_args(2, &SubmitArgs::new().timespec(&patience))?;
    match ring.completion().last() {
        Some(read) if read.result() == -libc::EAGAIN => Ok(()),
        _ => Err(io::Error::other("linked reads do not run on a worker")),
    }
}

struct Pending {
    fetch: Fetch,
    /// The parts of its pages that the read under way fills.
    vector: Vec<libc::iovec>,
    /// The kernel's place to write, once the reads are done. Boxed, as the table moves.
    stat: Option<Box<Statx>>,
}

struct Driver {
    ring: IoUring,
    doorbell: Arc<OwnedFd>,
    table: SlotMap<DefaultKey, Pending>,
}

impl Drop for Driver {
    fn drop(&mut self) {
        // Only a panic leaves entries here. The kernel may still write to their pages.
        std::mem::forget(std::mem::take(&mut self.table));
    }
}

impl Port<Fetch> for Driver {
    fn start(&mut self, fetch: Fetch) {
        let key = self.table.insert(Pending { fetch, vector: Vec::new(), stat: None });
        self.push_read(key);
    }

    fn is_idle(&self) -> bool {
        self.table.is_empty()
    }

    fn wait(&mut self) {
        self.enter(1);
        while let Some(done) = { self.ring.completion().next() } {
            if done.user_data() == DOORBELL {
                let _ = rustix::io::read(&self.doorbell, &mut [0; 8]);
                self.arm_doorbell();
            } else if done.user_data() != LEADER {
                let count = usize::try_from(done.result());
                let result = count.map_err(|_| Errno::from_raw_os_error(-done.result()));
                self.complete(KeyData::from_ffi(done.user_data()).into(), result);
            }
        }
    }
}

impl Driver {
    fn enter(&self, completions: usize) {
        match self.ring.submit_and_wait(completions).map_err(|e| Errno::from_io_error(&e)) {
            Ok(_) | Err(Some(Errno::INTR)) => {}
            Err(Some(Errno::AGAIN | Errno::BUSY | Errno::NOMEM)) => {
                thread::sleep(std::time::Duration::from_millis(1));
            }
            Err(errno) => panic!("io_uring_enter failed with {errno:?}"),
        }
    }

    fn complete(&mut self, key: DefaultKey, result: rustix::io::Result<usize>) {
        let pending = &mut self.table[key];
        let stamp = match &pending.stat {
            Some(stat) => {
                result.map(|_| Attributes::from_statx(stat).stamp()).map_err(origin_error)
            }
            None => match pending.fetch.advance(result) {
                Ok(true) => return self.push_read(key),
                Ok(false) if pending.fetch.is_remote() => {
                    return self.take(key).finish_by_inquiry();
                }
                Ok(false) => {
                    pending.fetch.land();
                    return self.push_stat(key);
                }
                Err(error) => Err(error),
            },
        };
        self.take(key).finish(stamp);
    }

    fn take(&mut self, key: DefaultKey) -> Fetch {
        self.table.remove(key).expect("a pending fetch").fetch
    }

    fn push_read(&mut self, key: DefaultKey) {
        let Pending { fetch, vector, .. } = &mut self.table[key];
        let fd = Fd(fetch.handle.as_fd().as_raw_fd());
        let (mut parts, offset) = fetch.unfilled();
        *vector = Vec::from_iter(
            parts
                .iter_mut()
                .map(|it| libc::iovec { iov_base: it.as_mut_ptr().cast(), iov_len: it.len() }),
        );
        let read = opcode::Readv::new(fd, vector.as_ptr(), vector.len() as u32).offset(offset);
        let entries = on_worker(read.build().user_data(key.data().as_ffi()));
        // SAFETY: the fetch owns the pages and the descriptor. The pages and the vector are on the heap,
        // so they stay in place when the table moves, and none is touched until this entry completes.
        unsafe { self.push(&entries) };
    }

    fn push_stat(&mut self, key: DefaultKey) {
        let Pending { fetch, stat, .. } = &mut self.table[key];
        // SAFETY: `Statx` is the kernel's `struct statx`, which is all integers.
        let stat = stat.insert(Box::new(unsafe { std::mem::zeroed() }));
        let fd = Fd(fetch.file.as_fd().as_raw_fd());
        let entry = opcode::Statx::new(fd, c"".as_ptr(), (&raw mut **stat).cast())
            .flags(libc::AT_EMPTY_PATH)
            .mask(Stamp::MASK.bits())
            .build()
            .user_data(key.data().as_ffi());
        // SAFETY: the path is static. The box and the descriptor stay in the table, unread,
        // until this entry completes.
        unsafe { self.push(&[entry]) };
    }

    fn arm_doorbell(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.doorbell.as_raw_fd()), libc::POLLIN as u32);
        // SAFETY: a poll points to no memory, and the driver keeps the descriptor open.
        unsafe { self.push(&[poll.build().user_data(DOORBELL)]) };
    }

    /// # Safety
    /// All that `entries` point to must stay valid until their completions are taken.
    unsafe fn push(&mut self, entries: &[Entry]) {
        // SAFETY: the caller's promise is the one that `push` asks for.
        while unsafe { self.ring.submission().push_multiple(entries) }.is_err() {
            self.enter(0);
        }
    }
}
