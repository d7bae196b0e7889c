//! What was learnt outlasts an upgrade. `tests/released` opens what earlier releases really wrote.

use std::os::unix::fs::FileExt;

use rusqlite::Connection;
use twox_hash::XxHash3_64;

use super::*;

/// This takes a new directory back to format 1, to have one that is full.
#[test]
fn titles_of_format_1_are_hits_and_their_viewings_still_count() {
    let sandbox = Sandbox::new();
    let [favourite, other] = ["favourite", "other"].map(|name| sandbox.film(name, 28 * MIB));
    let flags =
        format!("{SMALL_RAM} --cache-size 32MiB --segment-size 2MiB --write-budget unlimited");
    let (mount, cache) = (sandbox.cached(&flags), sandbox.path("cache"));
    (0..2).for_each(|_| watch(&mount, &favourite));
    mount.unmount();

    let undo = "ALTER TABLE titles DROP COLUMN history; ALTER TABLE titles DROP COLUMN pin_head;
        ALTER TABLE titles DROP COLUMN pin_tail; DROP TABLE lessons; PRAGMA user_version = 1";
    Connection::open(cache.join("index.db")).unwrap().execute_batch(undo).unwrap();
    fs::write(cache.join("reelfs-cache"), "reelfs cache format 1\n").unwrap();
    let ledger = open_to_damage(&cache.join("ledger"));
    for offset in [0, 4096] {
        let mut copy = [0; 4096];
        ledger.read_exact_at(&mut copy, offset).unwrap();
        copy[16] = 1;
        let hash = XxHash3_64::oneshot(&copy[16..]);
        copy[8..16].copy_from_slice(&hash.to_le_bytes());
        ledger.write_all_at(&copy, offset).unwrap();
    }

    let mount = sandbox.cached(&flags);
    watch(&mount, &other);
    assert_eq!(fetched_for(&mount, &favourite), 0);
}

#[test]
fn what_was_learnt_survives_a_restart_and_a_change_of_policy() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 2 * MIB);
    let mount = sandbox.cached("--cache-size 32MiB");
    let first_guess = mount.ssd().half_life_seconds;
    (0..12).for_each(|_| watch(&mount, &film));
    let learnt = mount.ssd().half_life_seconds;
    assert!(learnt < 0.9 * first_guess, "{learnt} against {first_guess}");
    mount.unmount();
    assert_eq!(sandbox.cached("").ssd().half_life_seconds, learnt);
    for policy in reelfs::SsdConfig::policies() {
        let mount = sandbox.cached(&format!("--ssd-policy {policy} --ram-policy next-use"));
        let new = sandbox.film(policy, 2 * MIB);
        assert_eq!([&film, &new].map(|it| fetched_for(&mount, it)), [0, new.size], "{policy}");
        assert_eq!(stored(&mount, &new), new.size, "{policy}");
    }
}
