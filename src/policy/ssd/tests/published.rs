//! The published policies, each against its paper.

use super::*;

#[test]
fn utility_follows_equations_1_to_4() {
    let mut rig = Rig::new("utility", 100, None);
    let it = film(1, 8);
    rig.play(&it, Some(0..6));
    rig.wait(600.0);
    assert_eq!([0, 1].map(|id| rig.utility(&it, id)), [0.5, 0.25]);
    rig.play(&it, Some(0..6));
    assert_eq!(
        [0, 1].map(|id| rig.subject(&it, id).segment.partition),
        [Partition::Secondary, Partition::Primary]
    );
    let fading = [300.0, 900.0, 1200.0].map(|seconds| {
        rig.wait(seconds);
        rig.utility(&it, 0)
    });
    assert_eq!(fading, [1.0, 0.5, 0.25]);
}

#[test]
fn utility_streams_while_every_segment_must_stay() {
    let mut rig = Rig::new("utility", 40, None);
    let (long, next) = (film(1, 100), film(2, 8));
    rig.read(99, &long, 0..40);
    rig.wait(30.0);
    rig.read(99, &long, 40..100);
    assert!(rig.ssd.find(&long, &(0..35 * MIB)).is_some() && rig.stored(&long) <= 36);
    assert!(rig.ssd.refused[Refusal::InPlay as usize] >= 64 * MIB);
    rig.wait(100.0);
    rig.watch(&next, 1);
    assert_eq!(rig.stored(&next), 8);
}

#[test]
fn lru_spares_a_segment_in_play() {
    let mut rig = Rig::new("lru", 16, None);
    rig.read(99, &film(1, 8), 0..6);
    rig.watch(&film(2, 64), 1);
    assert_eq!(
        (rig.stored(&film(1, 8)), rig.ssd.find(&film(1, 8), &(4 * MIB..6 * MIB)).is_some()),
        (2, true)
    );
}

#[test]
fn lfu_evicts_the_fewest_requests_and_then_the_oldest() {
    let mut rig = Rig::new("lfu", 12, None);
    let films = [1, 2, 3, 4].map(|number| film(number, 4));
    films.iter().zip([2, 1, 1, 1]).for_each(|(it, times)| rig.watch(it, times));
    assert_eq!(films.map(|it| rig.stored(&it)), [4, 0, 4, 4]);
}

#[test]
fn gds_evicts_large_titles_first_until_a_small_one_has_aged() {
    let mut rig = Rig::new("gds", 10, None);
    let small = film(1, 1);
    rig.watch(&small, 1);
    let kept = (2..20).take_while(|&number| {
        rig.wait(100.0);
        rig.watch(&film(number, 4), 1);
        rig.stored(&small) == 1
    });
    // Each three evictions raise the values by a quarter of the small title's.
    assert_eq!(kept.count(), 11);
}

#[test]
fn pbc_weighs_this_epoch_against_the_same_one_on_earlier_days() {
    let mut rig = Rig::new("pbc", 64, None);
    let it = film(1, 4);
    for (times, days) in [(10, 3.0), (4, 3.0), (2, 0.25), (5, 0.75)] {
        rig.watch(&it, times);
        rig.wait(days * DAY);
    }
    // Equation 1: 0.3 · 10 + 0.075 · 4 + 0.3 · 2. The five were in another epoch of the day.
    assert_eq!(rig.utility(&it, 0), 3.9);
    rig.watch(&it, 1);
    rig.wait(DAY / 8.0);
    assert_eq!(rig.utility(&it, 0), 2.45);
}

#[test]
fn pbc_stores_only_what_is_ten_times_as_popular_as_its_victim() {
    let mut rig = Rig::new("pbc", 4, None);
    rig.wait(3600.0);
    rig.watch(&film(1, 4), 1);
    let stored = [9, 2].map(|times| {
        rig.watch(&film(2, 4), times);
        rig.stored(&film(2, 4))
    });
    assert_eq!(stored, [0, 4]);
}
