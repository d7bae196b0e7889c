//! The daemon's own hold on the FUSE device.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{RwLock, RwLockReadGuard};

/// How long an ending waits for invalidations that are in the kernel.
const GATE_WAIT: Duration = Duration::from_secs(2);

struct Device {
    /// The number of the session's descriptor.
    sessions: RawFd,
    /// It is open beforehand, since descriptors may have run out by the end.
    null: File,
}

static DEVICE: OnceLock<Device> = OnceLock::new();
static GATE: RwLock<()> = RwLock::new(());
static HAS_HUNG_UP: AtomicBool = AtomicBool::new(false);

/// Call once it is mounted, and before the first request.
pub fn attach(session: BorrowedFd<'_>) -> io::Result<()> {
    let null = File::open("/dev/null")?;
    DEVICE.get_or_init(|| Device { sessions: session.as_raw_fd(), null });
    Ok(())
}

/// Hold this during an invalidation. One may wait for a read, uninterruptibly and with the device
/// open, so the daemon must not end in the middle of it.
pub fn enter_kernel() -> RwLockReadGuard<'static, ()> {
    GATE.read()
}

/// Whether the mount still has a holder. The kernel ends the connection before the unmount of the
/// last one returns.
pub fn is_connected() -> bool {
    let Some(Device { sessions, .. }) = DEVICE.get() else { return false };
    let mut device = libc::pollfd { fd: *sessions, events: 0, revents: 0 };
    // SAFETY: `poll` touches only the one entry, whatever the number now stands for.
    let has_no_error = unsafe { libc::poll(&mut device, 1, 0) <= 0 };
    // After a hang-up the number stands for `/dev/null`, which never has an error.
    has_no_error && !HAS_HUNG_UP.load(SeqCst)
}

/// Lets go of the device as the process is about to end, which fails every waiting reader.
/// The exit alone would not: a thread that is stuck on the origin keeps all descriptors open.
pub fn hang_up() {
    std::mem::forget(GATE.try_write_for(GATE_WAIT));
    HAS_HUNG_UP.store(true, SeqCst);
    if let Some(Device { sessions, null }) = DEVICE.get() {
        // SAFETY: `dup2` touches no memory. Whoever owns the number still owns an open
        // descriptor, and nothing that is done through it matters any more.
        unsafe { libc::dup2(null.as_raw_fd(), *sessions) };
    }
}
