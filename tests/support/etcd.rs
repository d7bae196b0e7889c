//! An etcd of one member, on loopback.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

use super::{Sandbox, eventually};

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub struct Etcd(Child);

impl Etcd {
    /// Its data is in that folder of the sandbox. With `flags` it speaks TLS.
    pub fn start(sandbox: &Sandbox, folder: &str, port: u16, flags: &str) -> Self {
        let url = format!("{}://127.0.0.1:{port}", if flags.is_empty() { "http" } else { "https" });
        let mut command = Command::new("setpriv");
        command.args([
            "--pdeathsig",
            "KILL",
            concat!(env!("CARGO_MANIFEST_DIR"), "/target/peers/bin/etcd"),
        ]);
        command.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
        command
            .args(["--listen-peer-urls", "http://127.0.0.1:0", "--data-dir"])
            .arg(sandbox.path(folder));
        command
            .args(["--heartbeat-interval=20", "--election-timeout=200"])
            .args(flags.split_whitespace());
        let mut etcd = Self(command.stderr(Stdio::null()).spawn().unwrap());
        eventually("etcd", || {
            assert_eq!(etcd.0.try_wait().unwrap(), None, "{command:?} ended");
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        etcd
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
