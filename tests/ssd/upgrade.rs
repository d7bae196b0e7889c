//! What an earlier release stored opens whole.

use std::os::unix::fs::FileExt;

use rusqlite::Connection;
use twox_hash::XxHash3_64;

use super::*;

fn format(cache: &Path) -> (String, u32) {
    let index = Connection::open(cache.join("index.db")).unwrap();
    let version = index.query_row("PRAGMA user_version", [], |row| row.get(0)).unwrap();
    (fs::read_to_string(cache.join("reelfs-cache")).unwrap(), version)
}

#[test]
fn a_directory_that_format_1_wrote_keeps_its_segments_history_and_ledger() {
    let sandbox = Sandbox::new();
    let (film, cache) = (sandbox.film("film", MIB), sandbox.path("cache"));
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/cache-format-1");
    run(Command::new("cp").args(["-r", fixture]).arg(&cache));
    let viewings = || {
        let index = Connection::open(cache.join("index.db")).unwrap();
        let mut query =
            index.prepare("SELECT reach FROM titles WHERE size < 9999 ORDER BY size").unwrap();
        let first = |reach: [u8; 32]| f32::from_le_bytes(reach.as_chunks().0[0]).round();
        Vec::from_iter(query.query_map([], |row| row.get(0).map(first)).unwrap().flatten())
    };

    let mount = sandbox.cached("");
    let before = mount.ssd();
    assert_eq!((before.segments, before.size_bytes, before.damaged), (2, 8 * MIB, 0));
    assert!((7 * MIB..8 * MIB - 50_000).contains(&before.budget.first_fill_bytes));
    watch(&mount, &film);
    mount.unmount();
    assert_eq!(format(&cache), ("reelfs cache format 2\n".into(), 2));
    assert_eq!(viewings(), [1.0, 2.0]);
    let after = sandbox.cached("").ssd();
    assert_eq!((after.segments, after.damaged), (3, 0));
}

/// A stored title is bound to its origin file's inode and ctime, so no fixture can give a hit.
/// This takes a new directory back to format 1 instead.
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
