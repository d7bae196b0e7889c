//! What one node has cached, the others take from it.

use std::fs::{File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};

use super::*;

#[test]
fn a_title_comes_from_the_peer_that_has_it_and_the_origin_sends_one_copy() {
    let sandbox = Sandbox::new();
    let [warmed, first, second] =
        ["warmed", "first", "second"].map(|it| sandbox.film(it, 24 * MIB + 77));
    let small = sandbox.film("small", 3 * MIB + 1);
    let (_etcd, [a, b, c]) =
        cluster(&sandbox, ["", "--page-size 2MiB", "--no-ssd --page-size 64KiB"]);
    a.warm("warmed");
    b.await_listing(&a, warmed.size);
    assert!(b.play(&warmed)[0] >= 0.9);

    let fetched = || [&a, &b, &c].map(|node| node.origin.count("read_bytes")).iter().sum::<u64>();
    let before = fetched();
    for (count, film) in (2..).zip([&first, &second]) {
        a.play(film);
        for node in [&b, &c] {
            node.await_listing(&a, count * film.size);
            node.play(film);
        }
    }
    assert!((fetched() - before) as f64 <= 1.2 * (first.size + second.size) as f64);

    // What RAM alone holds is shared too, and `warm` takes from peers.
    c.play(&small);
    eventually("a copy from RAM", || {
        run(&mut reelfs("evict", &a.mount.path("small")));
        let before = a.mount.status().peer_bytes;
        a.warm("small");
        a.mount.status().peer_bytes == before + small.size
    });
    assert_eq!(a.play(&small), [0.0, 0.0]);

    let text = run(&mut reelfs("status", b.mount.point()));
    let lines = [format!("{} (coordinator) ok, ", a.address()), format!("{} ok", c.address())];
    assert!(text.contains("from peers") && lines.iter().all(|it| text.contains(it)), "{text}");
    let leaver = c.address();
    c.mount.unmount();
    eventually("its leaving", || a.cluster().peers.iter().all(|peer| peer.address != leaver));
}

#[test]
fn only_the_right_version_is_taken_and_only_if_it_is_intact() {
    let sandbox = Sandbox::new();
    sandbox.film("film", 8 * MIB);
    let (_etcd, [a, b, c]) = cluster(&sandbox, ["--ttl never", "--ttl 0s", ""]);
    a.warm("film");
    b.await_listing(&a, 8 * MIB);
    let film = sandbox.film("film", 8 * MIB);
    assert_eq!(b.play(&film), [0.0, 1.0]);

    // A rename and a new mode move the stamp, and the cached bytes are listed under the new one.
    let (importer, mut film) = (sandbox.cached(&b.joining_flags()), film);
    film.check_in(importer.point());
    fs::rename(importer.path("film"), importer.path("moved")).unwrap();
    fs::set_permissions(importer.path("moved"), Permissions::from_mode(0o640)).unwrap();
    film.name = "moved".into();
    eventually("the new name", || c.replay(&film)[0] >= 0.9);

    let other = sandbox.film("other", 20 * MIB);
    run(&mut reelfs("evict", a.mount.point()));
    run(&mut reelfs("refresh", a.mount.point()));
    a.warm("other");
    c.await_listing(&a, other.size);
    let stored = fs::read_dir(a.folder.join("cache/data")).unwrap().next().unwrap().unwrap().path();
    File::options().write(true).open(stored).unwrap().write_all_at(b"rot", 18 * MIB).unwrap();
    let fetched = a.origin.count("read_bytes");
    let [peer, origin] = c.play(&other);
    assert!(peer >= 0.7 && origin > 0.0 && a.mount.ssd().damaged == 1, "{peer} {origin}");
    assert_eq!(a.origin.count("read_bytes"), fetched, "a peer serves only what it has");
}

#[test]
fn a_peer_stands_in_for_an_origin_that_fails() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 4 * MIB);
    let (_etcd, [a, b]) = cluster(&sandbox, ["", ""]);
    b.origin.set("--fail reads");
    std::thread::scope(|scope| {
        let viewer = scope.spawn(|| b.play(&film));
        eventually("the failure", || b.mount.status().origin.state != "ok");
        a.warm("film");
        assert_eq!(viewer.join().unwrap(), [1.0, 0.0]);
    });
}

#[test]
fn a_file_that_was_written_through_a_node_is_shared_by_it() {
    let sandbox = Sandbox::new();
    let mut film = sandbox.film("download", 4 * MIB);
    let (_etcd, [a, b]) = cluster(&sandbox, ["", ""]);
    let importer = sandbox.cached(&a.joining_flags());
    fs::write(importer.path("film"), fs::read(sandbox.origin.join("download")).unwrap()).unwrap();
    film.name = "film".into();
    eventually("its sharing", || {
        film.check_in(importer.point());
        b.replay(&film)[0] >= 0.9
    });
}

#[test]
fn a_file_that_takes_the_place_and_the_stamp_of_another_does_not_get_its_bytes() {
    let (sandbox, port) = (Sandbox::new(), free_port());
    let _etcd = Etcd::start(&sandbox, "etcd", port, "");
    sandbox.film("film", 4 * MIB);
    let [a, b] =
        [1, 2].map(|it| Node::over(&sandbox, (it, "--no-times --ttl 0s"), port, "--ttl 0s"));
    [&a, &b].iter().for_each(|node| node.warm("film"));
    b.await_listing(&a, 4 * MIB);
    let mut film = sandbox.film("new", 4 * MIB);
    fs::rename(sandbox.origin.join("new"), sandbox.origin.join("film")).unwrap();
    film.name = "film".into();
    assert_eq!([b.play(&film), a.play(&film)], [[0.0, 1.0]; 2]);
}
