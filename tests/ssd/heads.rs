//! Instant start: pinned heads, and the head of the next episode.

use super::*;
use crate::support::KIB;

#[test]
fn a_pinned_head_plays_while_the_origin_sleeps_and_wakes_it_at_once() {
    let sandbox = Sandbox::new();
    let [film, song] = ["film.MKV", "song.flac"].map(|name| sandbox.film(name, 40 * MIB + 5));
    let origin = sandbox.slow_origin("--ttl 0s");
    let flags =
        "--ttl never --ram 16MiB --cache-size 48MiB --write-budget unlimited --ssd-policy lru";
    let mount = origin.cached(flags);
    run(reelfs("pin", mount.point()).args(["--heads", "8MiB"]));
    assert_eq!([&film, &song].map(|it| stored(&mount, it)), [10 * MIB + 5, 0]);
    // What shares their segments is displaced, and they are not.
    [&film, &song, &song].into_iter().for_each(|it| watch(&mount, it));
    run(&mut reelfs("evict", mount.point()));
    assert_eq!(stored(&mount, &film), 10 * MIB + 5);
    mount.unmount();

    let mount = origin.cached(flags);
    origin.set("--hang all");
    let file = File::open(mount.path(&film.name)).unwrap();
    assert_eq!(origin.count("held"), 0);
    film.play(&file, 0..64 * KIB, 64 * KIB);
    eventually("the wake-up", || origin.count("held") > 0);
    film.play(&file, 39 * MIB..film.size, 64 * KIB);
    film.play(&file, 0..7 * MIB, 64 * KIB);
    origin.set("--latency 0s");
    film.play(&file, 7 * MIB..film.size, MIB);
}

#[test]
fn under_a_published_policy_the_next_episodes_head_is_stored_once_one_is_half_played() {
    let sandbox = Sandbox::new();
    let [_, playing, next, _] =
        ["E1", "E9", "E10", "E11"].map(|name| sandbox.film(&format!("Show {name}.mkv"), 24 * MIB));
    let play = |mount: &Mount, end| {
        playing.play(&File::open(mount.path(&playing.name)).unwrap(), 0..end, MIB)
    };

    let mount = sandbox.cached("--cache-size 256MiB --ssd-policy lru --no-next-episode");
    play(&mount, playing.size);
    mount.unmount();
    let mount = sandbox.cached("--ssd-policy lru");
    play(&mount, 10 * MIB);
    assert_eq!((mount.settled().origin_bytes, stored(&mount, &next)), (0, 0));
    play(&mount, 16 * MIB);
    eventually("the head", || stored(&mount, &next) == 8 * MIB + 512 * KIB);
    next.play(&File::open(mount.path(&next.name)).unwrap(), 0..MIB, MIB);
    assert!(mount.settled().origin_bytes < 12 * MIB);
}
