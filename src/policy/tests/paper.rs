//! The set-up of Ryu et al. (2002, section 4): 20 one-hour files, a viewer every 100 s,
//! one block a second, and loops of about 20 blocks played five times over.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;

const FILES: usize = 20;
const BLOCKS: u64 = 3600;
const SECONDS: u64 = 5 * 3600;
const WARM_UP: u64 = 2 * 3600;

struct Viewer {
    id: u64,
    file: usize,
    at: u64,
    looping: Range<u64>,
    jumps_left: u32,
}

/// The miss ratio at 4,000 blocks, where `interval` gives a file's mean time between loops.
fn miss_ratio(policy: &str, interval: fn(i32) -> f64) -> f64 {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(7);
    let next_loop = |rng: &mut Xoshiro256PlusPlus, file: usize, from: u64| {
        let gap = -interval(file as i32 + 1) * (1.0 - rng.random::<f64>()).ln();
        let start = from + gap.min(BLOCKS as f64) as u64;
        start..start + rng.random_range(10..=30)
    };
    let weights: Vec<f64> = (1..=FILES).map(|rank| (rank as f64).powf(0.271 - 1.0)).collect();
    let mut rig = Rig::new(policy, 4000, PAGE, 0);
    let mut viewers = Vec::new();
    for second in 0..SECONDS {
        if second == WARM_UP {
            (rig.fetched, rig.requested) = (0, 0);
        }
        if rng.random_bool(0.01) {
            let mut pick = rng.random::<f64>() * weights.iter().sum::<f64>();
            let file = weights.iter().take_while(|&w| (pick -= w, pick > 0.0).1).count();
            let looping = next_loop(&mut rng, file, 0);
            viewers.push(Viewer { id: second, file, at: 0, looping, jumps_left: 5 });
        }
        viewers.retain_mut(|viewer| {
            rig.read_page(viewer.id, viewer.file as u64, viewer.at);
            viewer.at += 1;
            if viewer.at == viewer.looping.end && viewer.jumps_left > 0 {
                viewer.jumps_left -= 1;
                viewer.at = viewer.looping.start;
            } else if viewer.at == viewer.looping.end {
                viewer.looping = next_loop(&mut rng, viewer.file, viewer.at);
                viewer.jumps_left = 5;
            }
            if viewer.at == BLOCKS {
                rig.ram.close(rig.now, Reader(viewer.id));
            }
            viewer.at < BLOCKS
        });
        rig.wait(1.0);
    }
    rig.fetched as f64 / rig.requested as f64
}

fn compare(interval: fn(i32) -> f64) -> [f64; 3] {
    let ratios = ["lru", "distance", "abm"].map(|policy| miss_ratio(policy, interval));
    println!("lru, distance, abm: {ratios:.3?}");
    ratios
}

#[test]
fn sequential_play_favours_distance() {
    let [lru, distance, abm] = compare(|_| 1e12);
    assert!(lru > 0.9 && distance < 0.8 * lru);
    assert_eq!(abm, distance);
}

#[test]
fn abm_follows_lru_where_loops_are_frequent() {
    let [lru, distance, abm] = compare(|_| 100.0);
    assert!(lru < distance && abm < 1.03 * lru);
}

#[test]
fn abm_follows_distance_where_loops_are_rare() {
    let [lru, distance, abm] = compare(|_| 1000.0);
    assert!(distance < lru && abm < 1.03 * distance);
}

#[test]
fn abm_beats_both_where_files_differ() {
    let [lru, distance, abm] = compare(|i| match i {
        ..=10 => 50.0 * 1.2f64.powi(i - 1),
        _ => 3600.0 / 1.2f64.powi(20 - i),
    });
    assert!(abm < lru.min(distance));
}
