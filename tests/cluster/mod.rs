//! Several mounts of one library, on a real etcd.

mod access;
mod faults;
mod placing;
mod relay;
mod sharing;

use std::fs;
use std::path::PathBuf;

use reelfs::{ClusterStatus, PeerStatus};

use crate::support::{
    Etcd, Film, MIB, Mount, Sandbox, TestOrigin, eventually, free_port, reelfs, run,
};
use relay::{Relay, Wire};

const SECRET: &str = "a secret that is long enough";

/// It has the origin at a path and with inode numbers of its own, and two wires: the one that peers
/// reach it by, and the one that it reaches etcd by.
struct Node {
    mount: Mount,
    origin: TestOrigin,
    wires: [Relay; 2],
    folder: PathBuf,
    flags: String,
}

impl Node {
    fn start(sandbox: &Sandbox, number: u32, etcd: u16, flags: &str) -> Self {
        Self::over(sandbox, (number, ""), etcd, flags)
    }

    /// With more flags for its origin.
    fn over(sandbox: &Sandbox, (number, origin): (u32, &str), etcd: u16, flags: &str) -> Self {
        let (folder, port) = (sandbox.folder(&format!("node{number}")), free_port());
        let point = sandbox.folder(&format!("node{number}/origin"));
        let origin = TestOrigin::start(
            &sandbox.origin,
            &point,
            &format!("--inode-shift {} {origin}", number * 1000),
        );
        let wires = [Relay::to(port), Relay::to(etcd)];
        fs::write(folder.join("secret"), format!("{SECRET}\n")).unwrap();
        let flags = format!(
            "--ram 16MiB --cluster http://127.0.0.1:{} --cluster-secret-file {}/secret \
             --peer-listen 127.0.0.1:{port} --peer-address 127.0.0.1:{} {flags}",
            wires[1].port,
            folder.display(),
            wires[0].port,
        );
        Self { mount: Self::mount(&origin, &flags), origin, wires, folder, flags }
    }

    fn mount(origin: &TestOrigin, flags: &str) -> Mount {
        if flags.contains("--no-ssd") { origin.mount(flags) } else { origin.cached(flags) }
    }

    fn restart(self) -> Self {
        drop(self.mount);
        Self { mount: Self::mount(&self.origin, &self.flags), ..self }
    }

    fn address(&self) -> String {
        format!("127.0.0.1:{}", self.wires[0].port)
    }

    /// With which another mount joins its cluster.
    fn joining_flags(&self) -> String {
        let (port, folder) = (self.wires[1].port, self.folder.display());
        format!("--cluster http://127.0.0.1:{port} --cluster-secret-file {folder}/secret")
    }

    fn cluster(&self) -> ClusterStatus {
        self.mount.status().cluster.expect("a cluster")
    }

    fn view_of(&self, other: &Node) -> Option<PeerStatus> {
        self.cluster().peers.into_iter().find(|peer| peer.address == other.address())
    }

    /// Waits until it can ask the other, and knows that to have so many bytes or more.
    #[track_caller]
    fn await_listing(&self, other: &Node, bytes: u64) {
        eventually("the listing", || {
            self.view_of(other).is_some_and(|it| it.state == "ok" && it.held_bytes >= bytes)
        });
    }

    fn warm(&self, name: &str) {
        run(&mut reelfs("warm", &self.mount.path(name)));
    }

    /// Reads and checks all of it. Returns the share of its size that peers sent, and the origin.
    #[track_caller]
    fn play(&self, film: &Film) -> [f64; 2] {
        let before = self.mount.status();
        film.check_in(self.mount.point());
        let after = self.mount.settled();
        [after.peer_bytes - before.peer_bytes, after.origin_bytes - before.origin_bytes]
            .map(|it| it as f64 / film.size as f64)
    }

    /// The same, with nothing of it cached here.
    #[track_caller]
    fn replay(&self, film: &Film) -> [f64; 2] {
        run(&mut reelfs("evict", &self.mount.path(&film.name)));
        self.play(film)
    }
}

/// etcd, and a node for each set of flags.
fn cluster<const N: usize>(sandbox: &Sandbox, flags: [&str; N]) -> (Etcd, [Node; N]) {
    let (port, mut number) = (free_port(), 0);
    let etcd = Etcd::start(sandbox, "etcd", port, "");
    let nodes = flags.map(|flags| {
        number += 1;
        let node = Node::start(sandbox, number, port, flags);
        // So the first is the coordinator.
        eventually("the election", || node.cluster().coordinator.is_some());
        node
    });
    (etcd, nodes)
}
