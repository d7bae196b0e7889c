//! Exact outcomes of LRU, DISTANCE and the switch between them.

use super::*;

/// The misses of a follower 40 pages behind its leader, beside three lone viewers,
/// over 1,000 pages once both are under way.
fn follower_misses(policy: &str, frames: u32) -> usize {
    let mut rig = Rig::new(policy, frames, PAGE, 0);
    let mut misses = 0;
    for page in 0..=1080 {
        rig.wait(1.0);
        for viewer in 0..4 {
            rig.read_page(viewer, viewer, page);
        }
        if page >= 40 {
            misses += usize::from(rig.read_page(9, 0, page - 40) && page > 80);
        }
    }
    misses
}

#[test]
fn distance_needs_room_for_the_interval_alone() {
    assert_eq!(follower_misses("distance", 48), 0);
    assert_eq!(follower_misses("abm", 48), 0);
    assert_eq!(follower_misses("lru", 48), 1000);
    assert_eq!(follower_misses("lru", 256), 0);
}

#[test]
fn distance_keeps_the_shorter_of_two_intervals() {
    let mut rig = Rig::new("distance", 40, PAGE, 0);
    let mut misses = [0, 0];
    for page in 0..600 {
        for (file, lag) in [(0, 30), (1, 100)] {
            rig.read_page(file, file, page);
            if page >= lag && rig.read_page(10 + file, file, page - lag) && page >= 300 {
                misses[file as usize] += 1;
            }
        }
    }
    assert_eq!(misses[0], 0);
    assert!(misses[1] > 250, "{misses:?}");
}

#[test]
fn a_follower_keeps_its_pages_after_the_leader_leaves() {
    let mut rig = Rig::new("distance", 64, PAGE, 0);
    rig.read_page(2, 0, 0);
    rig.play(1, 0..40 * PAGE, PAGE);
    rig.ram.close(rig.now, Reader(1));
    rig.wait(20.0);
    for page in 0..500 {
        rig.read_page(3, 1, page);
    }
    assert_eq!(rig.play(2, PAGE..40 * PAGE, PAGE), 0);
}

#[test]
fn titles_that_nobody_plays_go_first_and_oldest_first() {
    let mut rig = Rig::new("abm", 32, PAGE, 0);
    for file in 1..=32 {
        rig.read_page(file, file, 0);
        rig.ram.close(rig.now, Reader(file));
    }
    rig.wait(20.0);
    rig.play(0, 0..30 * PAGE, PAGE);
    let kept: Vec<u64> = (1..=32).filter(|&file| rig.report(file).cached_bytes > 0).collect();
    assert_eq!(kept, [31, 32]);
}

#[test]
fn a_loop_flips_its_title_to_lru_and_plain_play_flips_it_back() {
    let mut rig = Rig::new("abm", 64, PAGE, 0);
    rig.play(1, 0..400 * MIB, PAGE);
    assert_eq!(rig.report(0).manager, "distance");
    let passes: Vec<_> = (0..6).map(|_| rig.play(1, 392 * MIB..400 * MIB, PAGE)).collect();
    assert_eq!(rig.report(0).manager, "lru");
    assert!(passes[0] > 0 && passes[5] == 0, "{passes:?}");
    rig.play(1, 400 * MIB..1100 * MIB, PAGE);
    assert_eq!((rig.report(0).manager, rig.report(0).delta), ("distance", 0.0));
}

#[test]
fn a_loop_that_outgrows_the_streams_share_is_not_effective() {
    let mut rig = Rig::new("abm", 64, PAGE, 0);
    for _ in 0..5 {
        rig.read_page(2, 1, 0);
        rig.play(1, 0..10 * MIB, PAGE);
    }
    assert_eq!((rig.report(0).manager, rig.report(0).delta), ("distance", 0.0));
}

#[test]
fn delta_depends_on_neither_page_nor_read_size() {
    for (page, read) in [(64 * KIB, 16 * KIB), (PAGE, 128 * KIB), (MIB, 4 * KIB), (PAGE, MIB)] {
        let mut rig = Rig::new("abm", (256 * MIB / page) as u32, page, 8 * MIB);
        for _ in 0..6 {
            rig.play(1, 0..20 * MIB, read);
        }
        let delta = rig.report(0).delta;
        assert!((delta - 5.0 / 105.0).abs() < 0.001, "{page} {read}: {delta}");
    }
}

#[test]
fn the_managers_share_pages_evenly_per_stream() {
    let mut rig = Rig::new("abm", 400, PAGE, 0);
    for step in 0..3000 {
        rig.wait(1.0);
        rig.read_page(0, 0, step - step / 40 * 20);
        for viewer in 1..4 {
            rig.read_page(viewer, viewer, step);
        }
    }
    assert_eq!([0, 1].map(|file| rig.report(file).manager), ["lru", "distance"]);
    assert!((rig.report(0).cached_bytes / PAGE).abs_diff(100) <= 1);
}

#[test]
fn a_scan_takes_no_share_from_a_looping_viewer() {
    let mut rig = Rig::new("abm", 128, PAGE, 0);
    for _ in 0..3 {
        rig.play(0, 0..6 * MIB, PAGE);
    }
    for file in 1..300 {
        rig.read_page(file, file, 0);
        rig.ram.close(rig.now, Reader(file));
    }
    assert_eq!((rig.report(0).manager, rig.report(0).cached_bytes), ("lru", 6 * MIB));
}
