//! Exact counts from `replay`.

use std::collections::HashSet;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;

const PAGES: &str = "--ram 8MiB --page-size 1MiB --read-ahead 0 --no-ssd";

/// Each number is a file of one page, read by a viewer of its own.
fn references(files: &[u64]) -> String {
    let row = |(n, file)| format!("{n},{n},{file},0,{MIB},{MIB}\n");
    HEADER.to_owned() + &files.iter().enumerate().map(row).collect::<String>()
}

fn counts(json: &Value) -> [f64; 4] {
    ["requested_bytes", "ram_hit_bytes", "ssd_hit_bytes", "origin_bytes"]
        .map(|key| number(json, key) / MIB as f64)
}

#[test]
fn lru_and_belady_miss_exactly_as_their_definitions_say() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let files: Vec<u64> =
        (0..2000).map(|_| rng.random_range(0..30).min(rng.random_range(0..30))).collect();
    let misses = |distance: &dyn Fn(usize, u64) -> usize| {
        let mut held = HashSet::new();
        let missed = files.iter().enumerate().filter(|&(now, file)| {
            if !held.contains(file) && held.len() == 8 {
                let victim = *held.iter().max_by_key(|&&it| distance(now, it)).unwrap();
                held.remove(&victim);
            }
            held.insert(*file)
        });
        missed.count() as f64
    };
    let lru = misses(&|now, file| files[..now].iter().rev().position(|&it| it == file).unwrap());
    let belady =
        misses(&|now, file| files[now..].iter().position(|&it| it == file).unwrap_or(usize::MAX));
    let desk = Desk::new();
    desk.write("t", references(&files));
    for (policy, misses) in [("lru", lru), ("belady", belady)] {
        let found = counts(&desk.json(&format!("replay t {PAGES} --ram-policy {policy}")));
        assert_eq!(found, [2000.0, 2000.0 - misses, 0.0, misses], "{policy}");
    }
}

#[test]
fn no_policy_beats_belady_even_on_short_files() {
    let desk = Desk::new();
    for film in ["--length 2m", "--length 1s --mbits 0.5"] {
        desk.write("t", desk.run(&format!("generate irm --titles 500 --q 0 --duration 1d {film}")));
        let origin = |flags: &str| {
            let flags =
                format!("replay t --ram 2MiB --cache-size 64MiB --write-budget unlimited {flags}");
            number(&desk.json(&flags), "origin_bytes")
        };
        let bound = origin("--ssd-policy belady");
        assert_eq!(origin("--ram-policy belady"), bound);
        assert!(
            reelfs::SsdConfig::policies().all(|it| origin(&format!("--ssd-policy {it}")) >= bound)
        );
        assert!(
            reelfs::Config::ram_policies().all(|it| origin(&format!("--ram-policy {it}")) >= bound)
        );
    }
}

#[test]
fn a_second_viewing_comes_from_the_ssd_and_a_page_read_ahead_is_no_hit() {
    let desk = Desk::new();
    let film = 100 * MIB;
    desk.write("t", format!("{HEADER}0,ann,film,0,{film},{film}\n9000,bob,film,0,{film},{film}\n"));
    let json = desk.json("replay t --ram 32MiB --ram-policy lru --cache-dir anywhere=1GiB");
    // Hits on the SSD take no frame, so the film's end is still in RAM.
    assert_eq!((counts(&json), number(&json, "peer_bytes")), ([200.0, 32.0, 68.0, 100.0], 0.0));
    assert_near(number(&json, "ssd_written_bytes"), film as f64, 0.01);
    let late = desk.json("replay t --ram 32MiB --ram-policy lru --warmup 1h");
    assert_eq!(counts(&late), [100.0, 32.0, 68.0, 0.0]);
    assert!(desk.run("replay t --ram 1GiB").contains("from RAM        100 MiB   50.0%"));
    assert!(!desk.path("anywhere").exists());
    desk.refused("replay t --warmup 1d", &["ends within the warm-up", "--warmup"]);
}

#[test]
fn small_reads_cost_one_page_and_another_size_is_another_version() {
    let desk = Desk::new();
    let reads = (0..16).map(|n| format!("{n},ann,film,{},65536,{MIB}\n", n * 65536));
    desk.write("t", format!("{HEADER}{}20,bob,film,0,1000,1000\n", reads.collect::<String>()));
    for policy in ["abm", "belady"] {
        let json = desk.json(&format!("replay t {PAGES} --ram-policy {policy}"));
        assert_eq!([&json["ram_hit_bytes"], &json["origin_bytes"]], [0, MIB + 1000], "{policy}");
    }
}

#[test]
fn every_policy_keeps_to_the_budget_and_uses_it() {
    let desk = Desk::new();
    desk.run(
        "generate irm --titles 500 --ageing 50 --length 2m --duration 6d --interarrival 5m -o t",
    );
    let size = 256.0 * MIB as f64;
    for policy in reelfs::SsdConfig::policies() {
        let flags =
            format!("--ram 32MiB --page-size 1MiB --cache-size 256MiB --ssd-policy {policy}");
        let written = number(&desk.json(&format!("replay t {flags}")), "ssd_written_bytes");
        assert!(
            (1.2 * size..=size * (1.0 + 6.0 * 0.2) + MIB as f64).contains(&written),
            "{policy}: {written}"
        );
        let once =
            number(&desk.json(&format!("replay t {flags} --write-budget 0")), "ssd_written_bytes");
        assert!(once <= size, "{policy}: {once}");
    }
}

#[test]
fn bad_settings_are_refused_as_by_a_mount_but_ram_may_pass_this_machines() {
    let desk = Desk::new();
    desk.write("t", references(&[1, 1]));
    desk.refused("replay t --page-size 3000", &["power of two"]);
    desk.refused("replay t --cache-size 1MiB", &["too small"]);
    desk.refused("replay t --ram 100TiB", &["lower --ram"]);
    desk.refused("replay t --ssd-policy arc", &["pbc", "belady"]);
    assert_eq!(counts(&desk.json("replay t --ram 4TiB --page-size 16MiB")), [2.0, 1.0, 0.0, 1.0]);
}
