//! Lets a process die while its request waits for the origin.
//!
//! Only a fatal signal ends a request, as on NFS. Programs do not expect `EINTR` from a file. The
//! kernel tells of the first signal alone, and of none for direct I/O, so the callers of requests that
//! wait are looked at in `/proc`.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, RefUnwindSafe};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use crossbeam::channel::{Receiver, Sender, unbounded};
use fuser::{
    Errno, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, RequestId,
};
use parking_lot::Mutex;

const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// A process in another pid namespace cannot be looked at. Any signal ends its request after this.
const UNSEEN_PATIENCE: Duration = Duration::from_secs(2);
/// The signals that do not end a process by default.
const HARMLESS: [i32; 8] = [
    libc::SIGCHLD,
    libc::SIGCONT,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
    libc::SIGURG,
    libc::SIGWINCH,
];

pub trait Reply: Send + 'static {
    fn fail(self, errno: Errno);
}

macro_rules! replies {
    ($($reply:ty),*) => {$(
        impl Reply for $reply {
            fn fail(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}

replies!(
    ReplyAttr,
    ReplyCreate,
    ReplyData,
    ReplyDirectoryPlus,
    ReplyEmpty,
    ReplyEntry,
    ReplyOpen,
    ReplyStatfs,
    ReplyStatx,
    ReplyWrite,
    ReplyXattr
);

/// A reply that an interrupt may have used up.
pub struct Pending<R>(Arc<Mutex<Option<R>>>);

impl<R: Reply> Pending<R> {
    /// One that no interrupt ends.
    pub fn new(reply: R) -> Self {
        Self(Arc::new(Mutex::new(Some(reply))))
    }

    /// Tells whether it has yet to be answered.
    pub fn waits(&self) -> impl Fn() -> bool + Send + Sync + RefUnwindSafe + use<R> {
        let reply = AssertUnwindSafe(Arc::downgrade(&self.0));
        move || reply.upgrade().is_some_and(|it| it.lock().is_some())
    }

    /// With `None`, whatever was made for the caller has to be given back.
    pub fn take(self) -> Option<R> {
        self.0.lock().take()
    }

    pub fn send(self, answer: impl FnOnce(R)) {
        if let Some(reply) = self.take() {
            answer(reply);
        }
    }

    pub fn error(self, errno: Errno) {
        self.0.abort(errno);
    }
}

trait Abort: Send + Sync {
    fn abort(&self, errno: Errno);
}

impl<R: Reply> Abort for Mutex<Option<R>> {
    fn abort(&self, errno: Errno) {
        let reply = self.lock().take();
        reply.into_iter().for_each(|reply| reply.fail(errno));
    }
}

struct Waiting {
    id: RequestId,
    pid: u32,
    since: Instant,
    reply: Weak<dyn Abort>,
}

enum News {
    Waits(Waiting),
    Signalled(RequestId),
}

pub struct Interrupts(Sender<News>);

impl Interrupts {
    pub fn start() -> io::Result<Self> {
        let (sender, news) = unbounded();
        thread::Builder::new().name("interrupts".into()).spawn(move || watch(&news))?;
        Ok(Self(sender))
    }

    /// Runs `serve`, and watches the request if that has not answered it.
    pub fn serve<R: Reply>(&self, request: &Request, reply: R, serve: impl FnOnce(Pending<R>)) {
        let pending = Pending::new(reply);
        let reply = Arc::downgrade(&pending.0);
        serve(pending);
        if reply.strong_count() > 0 {
            let (id, pid, since) = (request.request_id(), request.pid(), Instant::now());
            let _ = self.0.send(News::Waits(Waiting { id, pid, since, reply }));
        }
    }

    pub fn signalled(&self, id: RequestId) {
        let _ = self.0.send(News::Signalled(id));
    }
}

/// It sleeps for as long as no request waits.
fn watch(news: &Receiver<News>) {
    let (mut waiting, mut signalled) = (Vec::<Waiting>::new(), HashSet::new());
    loop {
        let first = if waiting.is_empty() { news.recv().map(Some) } else { Ok(None) };
        let Ok(first) = first else { return };
        thread::sleep(LOOK_INTERVAL);
        for news in first.into_iter().chain(news.try_iter()) {
            match news {
                News::Waits(request) => waiting.push(request),
                News::Signalled(id) => _ = signalled.insert(id),
            }
        }
        waiting.retain(|request| {
            let Some(reply) = request.reply.upgrade() else { return false };
            let (waited, is_signalled) = (request.since.elapsed(), signalled.contains(&request.id));
            let status = || fs::read_to_string(format!("/proc/{}/status", request.pid)).ok();
            let ends = waited >= LOOK_INTERVAL
                && status().map_or(is_signalled && waited >= UNSEEN_PATIENCE, |it| is_dying(&it));
            ends.then(|| reply.abort(Errno::EINTR)).is_none()
        });
        signalled = waiting.iter().map(|it| it.id).filter(|id| signalled.contains(id)).collect();
    }
}

/// Whether the process with this `status` in `/proc` has a signal pending that will end it.
fn is_dying(status: &str) -> bool {
    let mask = |label: &str| {
        let digits = status.lines().find_map(|line| line.strip_prefix(label));
        digits.and_then(|it| u64::from_str_radix(it.trim(), 16).ok()).unwrap_or(0)
    };
    let harmless = HARMLESS.iter().fold(0, |all, signal| all | 1 << (signal - 1));
    (mask("SigPnd:") | mask("ShdPnd:"))
        & !(mask("SigBlk:") | mask("SigIgn:") | mask("SigCgt:") | harmless)
        != 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_signal_that_will_end_the_process_counts() {
        let status = |pending: i32, caught: u64| {
            format!("SigPnd:\t0\nShdPnd:\t{:016x}\nSigCgt:\t{caught:016x}\n", 1u64 << (pending - 1))
        };
        let cases =
            [(libc::SIGKILL, 2), (libc::SIGQUIT, 2), (libc::SIGINT, 2), (libc::SIGWINCH, 0)];
        assert_eq!(
            cases.map(|(it, caught)| is_dying(&status(it, caught))),
            [true, true, false, false]
        );
    }
}
