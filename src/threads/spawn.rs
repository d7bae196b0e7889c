//! Every thread of the library starts here, so that none can die alone.

use std::{io, process, thread};

/// Ends the process if a panic unwinds through it. With one thread gone, or half of a batch of
/// reads unanswered, readers would wait forever.
pub(crate) struct AbortOnPanic {
    was_panicking: bool,
}

impl AbortOnPanic {
    pub fn new() -> Self {
        Self { was_panicking: thread::panicking() }
    }
}

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if thread::panicking() && !self.was_panicking {
            process::abort();
        }
    }
}

pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let guarded = move || {
        let _guard = AbortOnPanic::new();
        work();
    };
    thread::Builder::new().name(name.into()).spawn(guarded).map(drop)
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::time::Duration;

    use super::super::Workers;

    #[test]
    fn a_panic_on_a_worker_ends_the_process() {
        const IS_CHILD: &str = "PANIC_ON_A_WORKER";
        if std::env::var_os(IS_CHILD).is_some() {
            Workers::new("doomed", 1).run(|| panic!("on purpose"));
            return std::thread::sleep(Duration::from_secs(30));
        }
        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        child.arg("a_panic_on_a_worker").env(IS_CHILD, "1").current_dir("/proc");
        assert_eq!(child.output().unwrap().status.signal(), Some(libc::SIGABRT));
    }
}
