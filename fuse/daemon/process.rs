//! The daemon as a process: its signals, its limits, and how it ends.

use std::sync::OnceLock;
use std::time::Duration;
use std::{panic, process, thread};

use anyhow::Result;
use nix::sys::signal::{SigSet, Signal};
use reelfs::printable;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::log;
use crate::kernel::device;
use crate::kernel::mount_table::Mounted;

const REPORT_WAIT: Duration = Duration::from_secs(5);

/// Once it exists.
pub static MOUNT: OnceLock<Mounted> = OnceLock::new();

/// Sets up what every thread inherits. Returns the signals that ask for an unmount.
pub fn prepare() -> Result<SigSet> {
    let mut stop_signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    if !is_ignored(Signal::SIGHUP) {
        stop_signals.add(Signal::SIGHUP);
    }
    stop_signals.thread_block()?;
    // The daemon must not keep the caller's folder busy.
    std::env::set_current_dir("/")?;
    let descriptors = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptors.maximum, ..descriptors });

    return_large_blocks();

    // With one thread gone, readers would wait forever. With the process gone, they get an error.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        // The report may block, on a pipe that nobody reads.
        let _ = thread::Builder::new().spawn(|| {
            thread::sleep(REPORT_WAIT);
            die();
        });
        report(info);
        log::in_background(&printable(info.to_string()));
        die();
    }));

    log::start();
    Ok(stop_signals)
}

/// Once it has freed a large block, glibc keeps blocks of that size in each of its many heaps. A burst of
/// reads that go past the cache would then stay in memory, beyond what `--ram` allows for.
#[allow(unsafe_code)]
fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it sets a number in the allocator, and no other thread runs yet.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10)
    };
}

fn die() -> ! {
    // Its device number may be another's once it is unmounted.
    MOUNT
        .get()
        .filter(|it| Mounted::at(&it.point).is_ok_and(|there| there.as_ref() == Some(it)))
        .map(Mounted::abort);
    device::hang_up();
    process::abort()
}

/// As nohup leaves SIGHUP.
fn is_ignored(signal: Signal) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal as u32 - 1) & 1 == 1)
}
