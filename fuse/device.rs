//! The daemon's own hold on the FUSE device.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::OnceLock;

/// A duplicate of the session's descriptor, and the number of the session's own.
static DEVICE: OnceLock<(OwnedFd, RawFd)> = OnceLock::new();

/// Call once it is mounted, and before the first request.
pub fn attach(session: BorrowedFd<'_>) -> io::Result<()> {
    let duplicate = session.try_clone_to_owned()?;
    DEVICE.get_or_init(|| (duplicate, session.as_raw_fd()));
    Ok(())
}

pub fn get() -> &'static OwnedFd {
    &DEVICE.wait().0
}

/// Lets go of the device as the process is about to end, which fails every waiting reader.
/// The exit alone would not: a thread that is stuck on the origin keeps all descriptors open.
pub fn hang_up() {
    if let (Some((ours, sessions)), Ok(null)) = (DEVICE.get(), File::open("/dev/null")) {
        for fd in [ours.as_raw_fd(), *sessions] {
            // SAFETY: `dup2` touches no memory. Whoever owns the number still owns an open
            // descriptor, and nothing that is done through it matters any more.
            unsafe { libc::dup2(null.as_raw_fd(), fd) };
        }
    }
}
