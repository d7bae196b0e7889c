//! Stream tracking and read-ahead, against the ways that real players read.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::*;

const READ: u64 = 128 * KIB;
/// The pages that a run waits for before it has earned any read-ahead.
const RAMP_WAITS: usize = 4;

fn rig() -> Rig {
    Rig::new("abm", 1024, PAGE, 32 * MIB)
}

#[test]
fn read_ahead_is_no_hit_for_its_own_reader_but_is_for_the_next() {
    let mut rig = rig();
    assert_eq!(rig.play(1, 0..32 * MIB, READ), RAMP_WAITS);
    assert_eq!(rig.hit, 0);
    rig.play(2, 0..32 * MIB, READ);
    assert_eq!((rig.hit, rig.report(0).streams), (32 * MIB, 2));
}

#[test]
fn a_player_that_reopens_every_two_mebibytes_is_one_stream() {
    let mut rig = rig();
    let mut waits = 0;
    for range in 0..20 {
        // The kernel reads past each range, and is asked for those bytes again.
        waits += rig.play(range, range * 2 * MIB..(range + 1) * 2 * MIB + 2 * READ, READ);
        rig.ram.close(rig.now, Reader(range));
    }
    let report = rig.report(0);
    assert_eq!((waits, report.streams, report.delta, rig.hit), (RAMP_WAITS, 1, 0.0, 0));
}

#[test]
fn reads_out_of_order_are_one_run() {
    let mut rig = rig();
    let mut waits = 0;
    for block in 0..256u64 {
        let offset = (block ^ 3) * READ;
        waits += usize::from(rig.read(1, 0, offset..offset + READ) && block > 8);
    }
    assert_eq!((waits, rig.report(0).delta, rig.hit), (0, 0.0, 0));
}

#[test]
fn no_order_of_the_kernels_first_requests_is_a_loop() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(2);
    for _ in 0..200 {
        let (mut rig, mut pages) = (rig(), Vec::from_iter(0..24));
        pages.chunks_mut(rng.random_range(2..=4)).for_each(|window| window.shuffle(&mut rng));
        for &page in &pages {
            rig.read_page(1, 0, page);
        }
        assert_eq!((rig.report(0).delta, rig.report(0).streams), (0.0, 1), "{pages:?}");
    }
}

#[test]
fn a_second_viewing_is_a_new_stream_whichever_of_its_first_requests_comes_first() {
    for first in 0..8 {
        let mut rig = rig();
        rig.play(1, 0..8 * MIB, READ);
        rig.ram.close(rig.now, Reader(1));
        for offset in (0..8).map(|block| (block ^ first) * READ) {
            rig.read(2, 0, offset..offset + READ);
        }
        assert_eq!((rig.report(0).streams, rig.report(0).delta), (2, 0.0), "{first}");
    }
}

#[test]
fn alternating_between_two_offsets_is_no_loop_and_both_read_ahead() {
    let mut rig = rig();
    let mut waits = 0;
    for offset in (0..32 * MIB).step_by(READ as usize) {
        for base in [0, 40 * MIB] {
            waits += rig.play(1, base + offset..base + offset + READ, READ);
        }
    }
    let report = rig.report(0);
    assert_eq!((waits, report.streams, report.delta), (2 * RAMP_WAITS, 1, 0.0));
}

#[test]
fn a_probe_of_head_and_tail_fetches_little() {
    let mut rig = rig();
    let size = title(0).size.0;
    for offset in (0..MIB).chain(size - MIB..size).step_by(READ as usize) {
        rig.read(1, 0, offset..offset + READ);
    }
    assert_eq!(rig.fetched, 2 * MIB + PAGE);
}

#[test]
fn random_reads_fetch_nothing_ahead() {
    let mut rig = rig();
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let offsets = (0..2000).map(|_| rng.random_range(0..GIB / 4096) * 4096);
    let waits = offsets.filter(|&offset| rig.read(1, 0, offset..offset + 4096)).count();
    assert_eq!((rig.fetched, rig.report(0).manager), (waits as u64 * PAGE, "distance"));
}

#[test]
fn the_window_grows_with_the_origins_latency_up_to_its_limit() {
    let ahead = |latency_ms| {
        let mut rig = rig();
        rig.ram.set_origin_latency(Duration::from_millis(latency_ms));
        rig.play(1, 0..64 * MIB, READ);
        (rig.fetched - rig.requested) / MIB
    };
    assert_eq!(ahead(1), 1);
    assert!((6..=9).contains(&ahead(4000)));
    assert!((24..=32).contains(&ahead(60_000)));
}

#[test]
fn all_read_ahead_together_takes_a_quarter_of_the_arena_and_is_not_wasted() {
    let mut rig = Rig::new("abm", 256, PAGE, 32 * MIB);
    for page in 0..400 {
        for viewer in 0..8 {
            rig.read_page(viewer, viewer, page);
            assert!(rig.fetched - rig.requested <= 64 * PAGE);
        }
    }
    assert!(rig.fetched - rig.requested >= 32 * PAGE);
}

#[test]
fn a_seek_or_a_close_cancels_read_ahead_that_has_not_started() {
    for closes in [false, true] {
        let mut rig = rig();
        for page in 0..16 {
            rig.ram.visit(rig.now, Reader(1), title(0), page * PAGE..(page + 1) * PAGE);
        }
        assert!(rig.ram.next_read_ahead(rig.now, |_, _| false).is_some());
        if closes {
            rig.ram.close(rig.now, Reader(1));
        } else {
            rig.ram.visit(rig.now, Reader(1), title(0), GIB..GIB + 4096);
        }
        assert!(rig.ram.next_read_ahead(rig.now, |_, _| false).is_none());
    }
}

#[test]
fn streams_end_after_a_close_or_a_long_silence() {
    let mut rig = rig();
    rig.read_page(1, 0, 0);
    rig.read_page(2, 0, 0);
    rig.ram.close(rig.now, Reader(1));
    let streams = [5.0, 10.0, 60.0].map(|seconds| {
        rig.wait(seconds);
        rig.ram.expire(rig.now);
        rig.report(0).streams
    });
    assert_eq!(streams, [2, 1, 0]);
}
