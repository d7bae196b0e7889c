//! The policies that know of the network.

use super::*;

const FILM: u64 = 8 * MIB;

#[test]
fn spa_spreads_titles_over_the_nodes_though_the_coordinator_dies_in_the_middle() {
    let sandbox = Sandbox::new();
    let films = ["a", "b", "c", "d", "e", "f"].map(|name| sandbox.film(name, FILM));
    // A plan that is made in the middle of a first viewing costs some rewriting.
    let flags = "--ssd-policy spa --cache-size 28MiB --segment-size 1MiB --placement-epoch 1s \
                 --ram 4MiB --write-budget 100MiB";
    let (_etcd, [mut a, b, c]) = cluster(&sandbox, [flags; 3]);
    [&a, &b].iter().for_each(|node| _ = node.origin.set("--bandwidth 4MB"));
    films.iter().for_each(|film| _ = c.play(film));
    eventually("a move", || a.cluster().placed_bytes + b.cluster().placed_bytes > 0);
    assert_eq!(c.cluster().coordinator, Some(a.address()));
    a.mount.crash();
    b.origin.set("--latency 0s");

    eventually("a new coordinator", || c.cluster().coordinator.is_some_and(|it| it != a.address()));
    eventually("a home for each", || {
        // All titles stay equally popular, and this node is never idle.
        films.iter().map(|film| c.play(film)[1]).sum::<f64>() == 0.0
    });
    for ssd in [&b, &c].map(|node| node.mount.ssd()) {
        assert!(
            ssd.used_bytes >= 3 * FILM && Some(ssd.budget.spent_bytes) <= ssd.budget.daily_bytes,
            "{ssd:?}"
        );
    }
}

#[test]
fn nac_gives_up_what_a_peer_can_send_and_keeps_what_only_the_origin_can() {
    let sandbox = Sandbox::new();
    let [far, near, new] = ["far", "near", "new"].map(|name| sandbox.film(name, FILM));
    let flags = |policy| {
        format!(
            "--ssd-policy {policy} --cache-size 18MiB --segment-size 1MiB --write-budget unlimited --ram 4MiB"
        )
    };
    let (_etcd, [a, b, c]) = cluster(&sandbox, ["", &flags("nac"), &flags("nac-seg")]);
    a.warm("near");
    for node in [b, c] {
        node.origin.set("--latency 30ms");
        node.await_listing(&a, FILM);
        // It is the more popular, and the later.
        [&far, &near, &near].iter().for_each(|film| _ = node.play(film));
        eventually("the new title", || node.play(&new)[1] < 0.3);
        assert!(node.play(&far)[1] < 0.3 && node.play(&near)[0] > 0.5);
        node.mount.unmount();
    }
}
