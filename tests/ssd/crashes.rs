//! kill -9 and power cuts.

use std::thread;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::support::Disk;

#[test]
fn kills_at_random_moments_of_a_fill() {
    let sandbox = Sandbox::new();
    let films = [0, 1, 2].map(|n| sandbox.film(&n.to_string(), 24 * MIB));
    let flags = "--ram 8MiB --cache-size 48MiB --segment-size 1MiB --write-budget unlimited --ssd-policy lru";
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(9);
    let mut hits = 0;
    for _ in 0..30 {
        let mut mount = sandbox.cached(flags);
        let (played, warmed) = (&films[rng.random_range(0..3)], &films[rng.random_range(0..3)]);
        let file = File::open(mount.path(&played.name)).unwrap();
        // Each warm ends in a commit, so kills land in those too.
        let mut warming = reelfs("warm", &mount.path(&warmed.name));
        thread::scope(|scope| {
            scope.spawn(move || warming.output());
            scope.spawn(|| {
                (0..24).try_for_each(|mib| played.try_check(&file, mib * MIB..(mib + 1) * MIB))
            });
            thread::sleep(Duration::from_millis(rng.random_range(0..150)));
            hits += mount.status().ssd_hit_bytes;
            mount.crash();
        });
        assert!(allocated(&sandbox.path("cache")) <= 48 * MIB);
    }
    assert!(hits > 0, "nothing ever survived");
    let mount = sandbox.cached(flags);
    films.iter().for_each(|film| watch(&mount, film));
    let used = mount.ssd().used_bytes;
    assert!(allocated(&sandbox.path("cache/data")) <= used, "unindexed blocks were left behind");
}

#[test]
fn contents_and_popularity_reach_the_index_unasked_and_survive_a_kill() {
    let sandbox = Sandbox::new();
    let [favourite, known, new] =
        ["favourite", "known", "new"].map(|name| sandbox.film(name, 28 * MIB));
    let flags =
        format!("{SMALL_RAM} --cache-size 32MiB --segment-size 2MiB --write-budget unlimited");
    let mut mount = sandbox.cached(&flags);
    for film in [&favourite, &favourite, &known, &known] {
        watch(&mount, film);
    }
    eventually("a commit", || !mount.ssd().unsaved);
    mount.crash();
    drop(mount);

    let mount = sandbox.cached(&flags);
    watch(&mount, &new);
    assert_eq!(stored(&mount, &favourite), favourite.size);
    // Its two viewings from before make these four, which beats the favourite's two.
    (0..2).for_each(|_| watch(&mount, &known));
    let (held, ssd) = (stored(&mount, &known), mount.ssd());
    assert!(held >= known.size - 4 * MIB, "all but the secondary partition: {held} {ssd:?}");
}

#[test]
fn a_power_cut_loses_only_what_was_not_synced() {
    let sandbox = Sandbox::new();
    let disk = Disk::new(&sandbox, "cache", 192 * MIB);
    let (synced, filling) = (sandbox.film("synced", 16 * MIB), sandbox.film("filling", 16 * MIB));
    let flags = format!("{SMALL_RAM} --cache-size 128MiB");
    let mut mount = sandbox.cached(&flags);
    warm(&mount.path("synced"));
    watch(&mount, &filling);
    let written = mount.crash();
    // The image holds what reached the device, and none of what the kernel had yet to send.
    let snapshot = sandbox.path("snapshot.image");
    run(Command::new("cp").args([&disk.image, &snapshot]));
    drop((mount, disk));

    let _disk = Disk::mount(&snapshot, &sandbox.path("cache"));
    let mount = sandbox.cached(&flags);
    let charged = 128 * MIB - mount.ssd().budget.first_fill_bytes;
    assert!(charged >= written, "{charged} {written}");
    assert_eq!(fetched_for(&mount, &synced), 0);
    watch(&mount, &filling);
    assert_eq!((mount.ssd().damaged, stored(&mount, &filling)), (0, filling.size));
}
