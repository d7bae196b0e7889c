//! A process that waits on a hung origin can be killed, and no other signal disturbs it.

use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{MIB, Sandbox, eventually};

/// No time-out comes to a test's aid.
const FLAGS: &str = "--origin-timeout 1h";

fn signal(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id() as i32), signal).unwrap();
}

#[test]
fn a_process_that_waits_on_a_hung_origin_can_be_killed() {
    for (hung, script, cause) in [
        ("reads", "exec cat film", Signal::SIGKILL),
        ("reads", "exec cat film", Signal::SIGTERM),
        ("reads", "exec dd if=film iflag=direct bs=1M", Signal::SIGKILL),
        ("writes", "exec dd if=/dev/zero of=film conv=notrunc count=1", Signal::SIGKILL),
        ("metadata", "exec stat unknown", Signal::SIGTERM),
        ("metadata", "exec ls", Signal::SIGKILL),
    ] {
        let sandbox = Sandbox::new();
        let film = sandbox.film("film", 4 * MIB);
        let origin = sandbox.slow_origin("");
        let mount = origin.mount(FLAGS);
        origin.set(&format!("--hang {hung}"));
        let mut command = Command::new("sh");
        command.args(["-c", script]).current_dir(mount.point()).stdout(Stdio::null());
        let mut child = command.spawn().unwrap();
        eventually("a stuck call", || origin.count("held") > 0);
        signal(&child, cause);
        eventually(script, || child.try_wait().unwrap().is_some());
        assert_eq!(child.wait().unwrap().signal(), Some(cause as i32), "{script}");
        origin.set("--latency 0s");
        if hung != "writes" {
            film.check_in(mount.point());
        }
    }
}

#[test]
fn a_signal_that_is_handled_does_not_fail_a_read() {
    // Python's own `read` would try again after EINTR.
    const READER: &str = "
import ctypes, os, signal, sys
signal.signal(signal.SIGUSR1, lambda *_: None)
fd, room = os.open(sys.argv[1], os.O_RDONLY), ctypes.create_string_buffer(4096)
sys.exit(ctypes.CDLL(None).read(fd, room, 4096) != 4096)";
    let sandbox = Sandbox::new();
    sandbox.film("film", MIB);
    let origin = sandbox.slow_origin("--hang reads");
    let mount = origin.mount(FLAGS);
    let mut reader =
        Command::new("python3").args(["-c", READER]).arg(mount.path("film")).spawn().unwrap();
    eventually("a stuck read", || origin.count("held") > 0);
    signal(&reader, Signal::SIGUSR1);
    // The daemon looks at the reader several times in this.
    thread::sleep(Duration::from_millis(500));
    origin.set("--latency 0s");
    assert!(reader.wait().unwrap().success());
}

#[test]
fn a_change_is_not_begun_for_a_process_that_has_been_killed() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", MIB);
    let origin = sandbox.slow_origin("--ttl 0s");
    let mount = origin.mount(&format!("{FLAGS} --ttl never"));
    film.check_in(mount.point());
    let opens = origin.set("--hang metadata")["open"];
    let script = "import os, sys; os.truncate(sys.argv[1], 0)";
    let mut child =
        Command::new("python3").args(["-c", script]).arg(mount.path("film")).spawn().unwrap();
    eventually("a stuck call", || origin.count("held") > 0);
    child.kill().unwrap();
    child.wait().unwrap();
    origin.set("--latency 0s");
    // The daemon has long gone on with the call by the end of this.
    thread::sleep(Duration::from_millis(500));
    assert_eq!(origin.count("open"), opens);
}
