//! Three nodes on loopback, over one origin with a round trip of 20 ms and 100 MB/s.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::report::{judged, row, table};
use crate::support::{self, Etcd, Film, MIB, Mount, Sandbox, eventually, free_port, reelfs};

/// So many small files are listed, to see what a large directory costs.
const TITLES: u64 = 40_000;

fn speed(film: &Film, node: &Mount) -> f64 {
    let started = Instant::now();
    film.check_in(node.point());
    (film.size / MIB) as f64 / started.elapsed().as_secs_f64()
}

pub fn run() {
    let (sandbox, port) = (Sandbox::new(), free_port());
    let warmed = sandbox.film("warmed", 512 * MIB);
    let series = ["a", "b", "c"].map(|name| sandbox.film(name, 128 * MIB));
    let (_etcd, origin) = (
        Etcd::start(&sandbox, "etcd", port, ""),
        sandbox.slow_origin("--latency 20ms --bandwidth 100MB"),
    );
    fs::write(sandbox.path("secret"), "a secret that is long enough").unwrap();
    let start = |name: &str, origin| {
        let [secret, cache] =
            ["secret", &format!("{name}-cache")].map(|it| sandbox.path(it).display().to_string());
        let flags = format!(
            "--cluster http://127.0.0.1:{port} --cluster-secret-file {secret} --cache-dir {cache}=16GiB --ram 64MiB"
        );
        Mount::start(origin, &sandbox.folder(name), &flags)
    };
    let nodes = ["one", "two", "three"].map(|name| start(name, origin.point()));
    table("A cluster of three", &["figure"]);

    support::run(&mut reelfs("warm", &nodes[0].path("warmed")));
    sleep(Duration::from_secs(5));
    let from_peer = speed(&warmed, &nodes[1]);
    let share = 100.0 * nodes[1].settled().peer_hit_bytes as f64 / warmed.size as f64;
    row(
        "a warmed title read elsewhere 5 s later, % from the peer (target 90)",
        [judged(format!("{share:.1}"), share >= 90.0)],
    );
    row("the speed of that read, MiB/s", [format!("{from_peer:.0}")]);

    let before = origin.count("read_bytes");
    let speeds = series.each_ref().map(|film| nodes.each_ref().map(|node| speed(film, node)));
    let copies = (origin.count("read_bytes") - before) as f64 / (3 * series[0].size) as f64;
    row("the speed of a read from the origin, MiB/s", [format!("{:.0}", speeds[0][0])]);
    row(
        "copies drawn when each plays a title at once after the last (target 1.2)",
        [judged(format!("{copies:.2}"), copies <= 1.2)],
    );

    let posters = sandbox.folder("origin/posters");
    (0..TITLES).for_each(|number| fs::write(posters.join(number.to_string()), "poster").unwrap());
    let (lister, resident) =
        (start("lister", &sandbox.origin), || nodes[2].daemon.proc_figure("status", "VmRSS"));
    let before = resident();
    support::run(&mut reelfs("warm", &lister.path("posters")));
    let knows =
        |node: &Mount| node.status().cluster.unwrap().peers.iter().any(|it| it.titles == TITLES);
    eventually("the listing", || knows(&nodes[2]));
    row("RAM for each entry of the directory, bytes", [(resident() - before) * 1024 / TITLES]);
    let (started, late) = (Instant::now(), start("late", &sandbox.origin));
    eventually("the listing", || knows(&late));
    row(
        &format!("a new node learns {TITLES} entries in, s"),
        [format!("{:.1}", started.elapsed().as_secs_f64())],
    );
}
