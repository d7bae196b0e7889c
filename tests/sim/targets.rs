//! The policies' targets, on shorter runs than `paper targets` makes.

use super::*;

const BLOCKS: &str = "--no-ssd --read-ahead 0 --warmup 3h";

fn miss_ratios<const N: usize>(pattern: &str, ram: &str, policies: [&str; N]) -> [f64; N] {
    let desk = Desk::new();
    let trace = desk.run(&format!("generate {pattern} --duration 6h --seed 11"));
    // Without the hours in which the last viewers finish alone.
    let end = trace.find("\n21600.").unwrap();
    desk.write("t", &trace[..end]);
    let replay =
        |policy| desk.json(&format!("replay t {BLOCKS} --ram {ram} --ram-policy {policy}"));
    policies.map(|policy| 1.0 - number(&replay(policy), "hit_ratio"))
}

#[test]
fn abm_follows_the_better_manager_and_next_use_comes_near_belady() {
    for pattern in ["sequential", "ldt1", "ldt2", "ldt4"] {
        let found =
            miss_ratios(pattern, "1000MiB", ["lru", "distance", "abm", "next-use", "belady"]);
        let [lru, distance, abm, next_use, belady] = found;
        let most = if pattern == "ldt4" { 1.0 } else { 1.03 };
        assert!(abm < most * lru.min(distance), "{pattern}: {found:?}");
        assert!((belady..1.12 * belady).contains(&next_use), "{pattern}: {found:?}");
        assert!(pattern != "sequential" || lru > 0.9 && distance < 0.8, "{found:?}");
    }
    let [next_use, belady] = miss_ratios("ldt1", "250MiB", ["next-use", "belady"]);
    assert!(next_use < 1.2 * belady, "{next_use} against {belady}");
}

/// The hit ratio and the bytes written.
fn ssd(desk: &Desk, flags: &str) -> [f64; 2] {
    let json = desk.json(&format!("replay t --ram 64MiB --page-size 8MiB --warmup 2d {flags}"));
    ["hit_ratio", "ssd_written_bytes"].map(|key| number(&json, key))
}

#[test]
fn predictive_doubles_the_hits_of_a_static_pool_on_a_tenth_of_the_writes() {
    let desk = Desk::new();
    desk.run("generate irm --seed 11 -o t");
    let lru = ssd(&desk, "--cache-size 300GB --ssd-policy lru --write-budget unlimited");
    let ours = ssd(&desk, "--cache-size 300GB");
    assert!(ours[0] >= 2.0 * lru[0] && ours[1] <= 0.1 * lru[1], "{ours:?} against {lru:?}");
}

#[test]
fn predictive_gets_far_more_than_lru_from_the_same_budget_in_an_ageing_pool() {
    let desk = Desk::new();
    desk.run("generate irm --ageing 200 --seed 11 -o t");
    let [lru, ours] = ["lru", "predictive"]
        .map(|it| ssd(&desk, &format!("--cache-size 300GB --ssd-policy {it}")));
    assert!(ours[0] >= 1.8 * lru[0], "{ours:?} against {lru:?}");
}

#[test]
fn predictive_keeps_up_with_lru_in_a_household_and_under_shot_noise() {
    let desk = Desk::new();
    for (workload, sizes) in [
        ("household --no-scans", ["25GB", "125GB", "750GB"]),
        ("snm --length 4m --titles-a-day 1000", ["21GB", "105GB", "630GB"]),
    ] {
        desk.write("t", desk.run(&format!("generate {workload} --seed 11")));
        for size in sizes {
            let [lru, ours] = ["lru", "predictive"]
                .map(|it| ssd(&desk, &format!("--cache-size {size} --ssd-policy {it}")));
            assert!(ours[0] >= 0.95 * lru[0], "{workload}, {size}: {ours:?} against {lru:?}");
        }
    }
}

#[test]
fn predictive_learns_a_weekly_rhythm() {
    let desk = Desk::new();
    let hits = ["none", "weekly"].map(|rhythm| {
        let flags = "--titles 700 --length 1m --duration 35d";
        desk.write("t", desk.run(&format!("generate irm {flags} --rhythm {rhythm} --seed 11")));
        ssd(&desk, "--cache-size 600MB")[0]
    });
    assert!(hits[1] > 1.05 * hits[0], "{hits:?}");
}
