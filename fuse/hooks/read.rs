//! Answers reads, so that the kernel never shows old bytes after new ones, or zeros past a file's end.

use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use fuser::{Errno, ReplyData};
use reelfs::{Engine, Handle, Inode};

use super::interrupts::Pending;
use super::reply::{self, errno};
use crate::kernel::device;
use crate::kernel::file_sizes::FileSizes;
use crate::kernel::invalidations::{self, QUIET};

/// A read that a change overtakes is made again so often. A busy file must not starve it.
const MOST_REPEATS: u8 = 2;
/// A request may have been on its way for this long when it is taken up.
const TRANSIT: Duration = Duration::from_millis(10);
const MOST_PAUSES: u32 = 20;

#[derive(Clone, Copy)]
pub struct Read {
    pub inode: Inode,
    pub handle: Handle,
    pub offset: u64,
    pub len: u32,
    /// Whether it fills the kernel's pages, which are locked meanwhile.
    pub is_buffered: bool,
}

#[derive(Clone)]
pub struct Reader {
    pub engine: Engine,
    pub sizes: FileSizes,
}

impl Read {
    fn locked(&self) -> Range<u64> {
        let page = rustix::param::page_size() as u64;
        let end = self.offset.saturating_add(self.len.into()).next_multiple_of(page);
        if self.is_buffered { self.offset..end } else { 0..0 }
    }

    fn is_one_page(&self) -> bool {
        self.len as usize <= rustix::param::page_size()
    }
}

impl Reader {
    pub fn read(self, read: Read, reply: Pending<ReplyData>) {
        self.attempt(read, reply, (Instant::now(), 0));
    }

    fn attempt(self, read: Read, reply: Pending<ReplyData>, (arrived, repeats): (Instant, u8)) {
        let (coherence, Read { inode, handle, offset, len, .. }) =
            (self.sizes.coherence.clone(), read);
        let epoch = coherence.epoch();
        coherence.when_clean(inode, read.locked(), move || {
            self.engine.clone().read(handle, offset, len, move |parts| {
                if repeats < MOST_REPEATS && self.sizes.coherence.has_changed(inode, epoch) {
                    return self.attempt(read, reply, (arrived, repeats + 1));
                }
                let parts = match parts {
                    Ok(parts) => parts,
                    Err(error) => return reply.error(errno(error)),
                };
                let count = parts.iter().map(|part| part.len() as u64).sum::<u64>();
                if !read.is_buffered || count == u64::from(len) {
                    return reply.send(|reply| reply::data(reply, parts));
                }
                // Read-ahead may have been sent before the kernel learnt of the end. A short reply to it
                // would set another size, and make the kernel ignore the right one.
                let is_beyond = u64::from(len) - count >= rustix::param::page_size() as u64;
                if self.sizes.may_reach_past(handle, offset + count) {
                    invalidations::hold_back(inode, QUIET);
                    if !read.is_one_page() || invalidations::has_dropped(inode, arrived - TRANSIT) {
                        return self.put_off(read, reply, (arrived, repeats));
                    }
                    self.sizes.ended(handle, offset + count);
                    // It is the reader who takes the size in, once it has woken.
                    invalidations::hold_back(inode, MOST_PAUSES * TRANSIT);
                    reply.send(|reply| reply::data(reply, parts));
                } else if is_beyond && !read.is_one_page() && self.sizes.was_cut(handle) {
                    reply.error(Errno::EIO);
                } else {
                    reply.send(|reply| reply::data(reply, parts));
                }
            });
        });
    }

    /// The kernel learns from a short reply that a file has been cut, unless it has had an invalidation
    /// of the file since it sent the request. Then it pads the reply with zeros. If read-ahead fails
    /// instead, the kernel asks again, for one page. That second read must not fail, so it waits for the
    /// writer, who has caused the invalidation, to fill the page.
    fn put_off(self, read: Read, reply: Pending<ReplyData>, tried: (Instant, u8)) {
        let Read { inode, handle, offset, .. } = read;
        // If there is no thread to be had, the dropped reply is an error too.
        let _ = thread::Builder::new().name("cut-short".into()).spawn(move || {
            if read.is_one_page()
                && self.sizes.has_refused(handle, offset)
                && tried.0.elapsed() < QUIET
            {
                thread::sleep(TRANSIT);
                return self.attempt(read, reply, tried);
            }
            let is_quiet = || !invalidations::has_dropped(inode, Instant::now() - 2 * TRANSIT);
            (0..MOST_PAUSES).take_while(|_| !is_quiet()).for_each(|_| thread::sleep(TRANSIT));
            self.sizes.refused(handle, read.locked());
            reply.error(Errno::EIO);
            invalidations::await_release(inode);
            let _in_the_kernel = device::enter_kernel();
            self.sizes.drop_refused(inode);
        });
    }
}
