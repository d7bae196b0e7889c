//! Whatever becomes of a peer or of etcd, readers get the right bytes, and the cluster heals.

use std::process::Command;
use std::thread;
use std::time::Duration;

use nix::sched::{CloneFlags, unshare};

use super::*;

#[track_caller]
fn heals(reader: &Node, film: &Film) {
    eventually("the peer's return", || reader.replay(film)[0] >= 0.9);
}

#[test]
fn a_peer_that_dies_hangs_drags_or_garbles_is_passed_over() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 12 * MIB);
    let (_etcd, [mut a, b, c]) = cluster(&sandbox, ["", "", "--no-ssd"]);
    a.warm("film");
    c.await_listing(&a, film.size);

    a.wires[0].set(Wire::Fraying(3 << 20));
    let [peer, origin] = thread::scope(|scope| {
        let viewer = scope.spawn(|| c.play(&film));
        eventually("a transfer", || a.wires[0].is_cut());
        a.mount.crash();
        a.wires[0].set(Wire::Whole);
        viewer.join().unwrap()
    });
    assert!(peer > 0.0 && origin > 0.5, "{peer} {origin}");
    let a = a.restart();
    heals(&c, &film);

    let hedged = c.cluster().hedged_pages;
    assert_eq!(a.mount.daemon.paused(|| c.replay(&film)), [0.0, 1.0]);
    assert!(c.cluster().hedged_pages > hedged);
    heals(&c, &film);

    a.wires[0].set(Wire::Noisy);
    assert_eq!(c.replay(&film), [0.0, 1.0]);
    a.wires[0].set(Wire::Whole);
    heals(&c, &film);

    // With two to choose from, the hedge goes to the other, and the origin is spared.
    b.warm("film");
    c.await_listing(&b, film.size);
    for slow in [&a, &b] {
        [&a, &b].iter().for_each(|peer| c.await_listing(peer, film.size));
        slow.wires[0].set(Wire::Slow(Duration::from_millis(100)));
        assert!(c.replay(&film)[0] >= 0.9);
        slow.wires[0].set(Wire::Whole);
    }
}

#[test]
fn a_node_that_is_cut_off_leaves_and_comes_back_and_one_with_another_secret_stays_out() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 4 * MIB);
    let (_etcd, [a, b, c]) = cluster(&sandbox, ["", "--no-ssd", ""]);
    a.warm("film");
    b.await_listing(&a, film.size);
    a.wires.iter().for_each(|wire| wire.set(Wire::Cut));
    assert_eq!(b.play(&film), [0.0, 1.0]);

    fs::write(c.folder.join("secret"), "not the secret that the others have").unwrap();
    let c = c.restart();
    eventually("the refusal", || b.view_of(&c).is_some_and(|it| it.state == "refused"));
    assert_eq!(c.play(&film), [0.0, 1.0]);
    assert!(run(&mut reelfs("status", c.mount.point())).contains("another secret"));

    eventually("its lease's end", || {
        b.view_of(&a).is_none() && b.cluster().coordinator == Some(b.address())
    });
    assert_eq!((b.replay(&film), a.play(&film)), ([0.0, 1.0], [0.0, 0.0]));
    a.wires.iter().for_each(|wire| wire.set(Wire::Whole));
    heals(&b, &film);
}

#[test]
fn nodes_start_and_share_without_etcd_and_fill_a_new_one() {
    let (sandbox, port) = (Sandbox::new(), free_port());
    let [early, late] = ["early", "late"].map(|name| sandbox.film(name, 4 * MIB));
    let [a, b, c] = [1, 2, 3].map(|number| Node::start(&sandbox, number, port, ""));
    assert_eq!(a.play(&early), [0.0, 1.0]);
    eventually("the complaint", || {
        a.cluster().error.is_some_and(|it| it.contains("check that it runs"))
    });

    let etcd = Etcd::start(&sandbox, "etcd", port, "");
    [&b, &c].iter().for_each(|node| node.await_listing(&a, early.size));
    drop(etcd);
    eventually("the loss", || b.cluster().state == "no_etcd");
    assert!(b.play(&early)[0] >= 0.9);
    a.warm("late");

    let _empty = Etcd::start(&sandbox, "other-etcd", port, "");
    c.await_listing(&a, early.size + late.size);
    assert!(c.play(&late)[0] >= 0.9);
    eventually("order", || {
        [&a, &b, &c].iter().all(|it| it.cluster().state == "ok" && it.cluster().peers.len() == 2)
    });
}

#[test]
fn an_etcd_that_is_restored_from_a_backup_is_told_what_it_has_missed() {
    let (sandbox, port) = (Sandbox::new(), free_port());
    let film = sandbox.film("film", MIB);
    let etcd = Etcd::start(&sandbox, "etcd", port, "");
    let [a, b] = [1, 2].map(|number| Node::start(&sandbox, number, port, ""));
    b.await_listing(&a, 0);
    run(Command::new("cp").arg("-a").args(["etcd", "backup"].map(|it| sandbox.path(it))));
    a.warm("film");
    b.await_listing(&a, film.size);
    drop(etcd);
    let _etcd = Etcd::start(&sandbox, "backup", port, "");
    Node::start(&sandbox, 3, port, "").await_listing(&a, film.size);
}

#[test]
fn a_node_serves_before_the_network_is_up_and_joins_once_it_is() {
    let (sandbox, port) = (Sandbox::new(), free_port());
    let film = sandbox.film("film", MIB);
    fs::write(sandbox.path("secret"), SECRET).unwrap();
    crate::namespace::on_own_thread(|| {
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        let secret = sandbox.path("secret").display().to_string();
        let mount = sandbox
            .cached(&format!("--cluster http://127.0.0.1:{port} --cluster-secret-file {secret}"));
        film.check_in(mount.point());
        let cluster = || mount.status().cluster.unwrap();
        eventually("the complaint", || cluster().error.is_some_and(|it| it.contains("no route")));
        run(Command::new("ip").args(["link", "set", "lo", "up"]));
        let _etcd = Etcd::start(&sandbox, "etcd", port, "");
        eventually("its joining", || cluster().coordinator == Some(cluster().address));
    });
}
