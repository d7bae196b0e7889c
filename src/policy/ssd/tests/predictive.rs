//! The default policy: what it keeps, and what it learns.

use super::*;

#[test]
fn a_scan_and_one_long_pass_leave_the_favourites_under_predictive_and_not_under_lru() {
    let kept = ["predictive", "lru"].map(|policy| {
        let mut rig = Rig::new(policy, 128, None);
        let favourites = [1, 2, 3].map(|n| film(n, 32));
        favourites.iter().for_each(|favourite| rig.watch(favourite, 3));
        (100..250).for_each(|n| rig.play(&film(n, 700), [0..1, 699..700]));
        rig.watch(&film(9, 256), 1);
        favourites.iter().map(|favourite| rig.stored(favourite)).sum::<u64>()
    });
    assert_eq!(kept, [96, 0]);
}

#[test]
fn a_second_viewing_displaces_a_single_one_from_its_end_and_is_stored_from_its_start() {
    let mut rig = Rig::new("predictive", 64, None);
    let (old, new) = (film(1, 64), film(2, 32));
    rig.watch(&old, 1);
    rig.watch(&new, 1);
    assert_eq!((rig.stored(&old), rig.stored(&new)), (64, 0));
    rig.watch(&new, 1);
    assert_eq!((rig.stored(&old), rig.stored(&new)), (32, 32));
    assert!(rig.ssd.find(&old, &(0..32 * MIB)).is_some());
}

#[test]
fn old_favourites_fade() {
    let stored = [7.0, 21.0].map(|days| {
        let mut rig = Rig::new("predictive", 64, None);
        rig.watch(&film(1, 64), 2);
        rig.wait(days * DAY);
        rig.watch(&film(2, 32), 1);
        rig.stored(&film(2, 32))
    });
    assert_eq!(stored, [0, 32]);
}

#[test]
fn probes_reopens_and_resumes_are_no_new_viewings() {
    let mut rig = Rig::new("predictive", 64, None);
    let it = film(1, 256);
    for _ in 0..5 {
        rig.play(&it, [0..5, 255..256]);
        rig.wait(DAY);
    }
    assert_eq!(rig.viewings(&it), [0.0; BANDS]);
    (0..40).for_each(|range| rig.play(&it, Some(2 * range..2 * range + 2)));
    rig.wait(3600.0);
    rig.play(&it, [0..1, 76..128]);
    assert_eq!(rig.viewings(&it), [1.0, 1.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0]);
}

#[test]
fn the_part_that_viewers_reach_outlasts_the_rest() {
    let mut rig = Rig::new("predictive", 64, None);
    let (quit_early, other) = (film(1, 64), film(2, 64));
    rig.watch(&quit_early, 1);
    (0..20).for_each(|_| rig.play(&quit_early, Some(0..16)));
    rig.watch(&other, 10);
    assert_eq!((rig.stored(&quit_early), rig.stored(&other)), (16, 48));
}

#[test]
fn the_bar_rises_as_the_budget_runs_out() {
    let mut rig = Rig::new("predictive", 400, Some(200));
    (1..=4).for_each(|n| rig.watch(&film(n, 100), 1));
    rig.wait(60.0 * DAY);
    (10..20).for_each(|n| rig.watch(&film(n, 32), 1));
    let morning = rig.ssd.budget.spent(rig.now) / MIB;
    assert!((100..=128).contains(&morning), "{morning}");
    rig.watch(&film(30, 64), 2);
    assert_eq!(rig.stored(&film(30, 64)), 64);
}

#[test]
fn a_new_version_drops_the_segments_and_keeps_the_history() {
    let mut rig = Rig::new("predictive", 64, None);
    let (old, new) = (film(1, 32), film(1, 40));
    rig.watch(&old, 2);
    rig.ssd.opened(&new);
    assert_eq!((rig.ssd.used_in_all(), rig.viewings(&new)), (0, [2.0; BANDS]));
    assert!(!rig.ssd.lacks(&old, &(0..PAGE)), "an old handle must store nothing");
}

#[test]
fn the_half_life_follows_the_library() {
    let learnt = [0.2, 3.0, 30.0].map(|days| {
        let mut rig = Rig::new("predictive", 8, None);
        // Ten new titles a day, each viewed again after about so long.
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut viewings = Vec::new();
        for number in 0..1500 {
            let wait = -days * rng.random::<f64>().log2();
            viewings.extend([0.0, wait].map(|after| (number as f64 / 10.0 + after, number)));
        }
        viewings.sort_by(|a, b| a.0.total_cmp(&b.0));
        rig.ssd.settings.most_segments = 1000;
        for (day, number) in viewings.into_iter().filter(|&(day, _)| day < 150.0) {
            rig.wait((day * DAY - rig.now.seconds()).max(0.0));
            rig.watch(&film(1000 * number, 1), 1);
        }
        rig.ssd.half_life() / DAY / days
    });
    assert!(learnt.iter().all(|ratio| (0.6..3.0).contains(ratio)), "{learnt:?}");
}

#[test]
fn one_pass_spares_what_was_just_watched_twice_even_where_nothing_is_watched_thrice() {
    let mut rig = Rig::new("predictive", 16, None);
    for number in 0..300 {
        rig.watch(&film(1000 * number, 16), 1);
        rig.wait(3600.0);
        rig.watch(&film(1000 * number, 16), 1);
        rig.wait(DAY);
    }
    let (twice, once) = (film(1, 16), film(2_000_000, 16));
    rig.ssd.evict_everything();
    rig.watch(&twice, 2);
    rig.wait(2.0 * DAY);
    rig.watch(&once, 1);
    assert_eq!((rig.stored(&twice), rig.stored(&once)), (16, 0));
    rig.wait(7.0 * DAY);
    rig.watch(&film(3_000_000, 16), 1);
    assert_eq!(rig.stored(&twice), 0);
}

#[test]
fn a_series_that_is_being_watched_again_outlasts_a_newer_one() {
    let mut rig = Rig::new("predictive", 64, None);
    let series = |first: u64| (first..first + 4).map(|number| film(number, 8));
    series(1000).for_each(|episode| rig.watch(&episode, 1));
    rig.wait(DAY);
    series(2000).for_each(|episode| rig.watch(&episode, 1));
    rig.wait(20.0 * DAY);
    series(1000).take(2).for_each(|episode| rig.watch(&episode, 1));
    series(3000).for_each(|episode| rig.watch(&episode, 1));
    let stored =
        [1000, 2000, 3000].map(|first| series(first).map(|it| rig.stored(&it)).sum::<u64>());
    assert_eq!(stored, [32, 0, 32]);
}

#[test]
fn what_a_nightly_scan_reads_is_stored_but_not_over_a_favourite() {
    let mut rig = Rig::new("predictive", 64, None);
    let (favourite, other) = (film(1, 32), film(1000, 32));
    rig.watch(&favourite, 2);
    rig.watch(&other, 1);
    let stored = [(); 3].map(|()| {
        let library = (2000..2100).map(|number| film(number, 700));
        library.clone().for_each(|it| rig.play(&it, Some(0..1)));
        rig.wait(DAY);
        library.map(|it| rig.stored(&it)).sum::<u64>()
    });
    assert_eq!((stored, rig.stored(&favourite)), ([0, 31, 31], 32));
}

#[test]
fn each_signal_of_one_viewing_sums_to_one() {
    use history::{EPOCH, SIGNALS, WEEKLY, echoes};
    let mut history = History::default();
    history.add_viewing(0.3 * DAY);
    let mut sums = [0.0; SIGNALS];
    for minute in 0..500 * 24 * 60 {
        let rates = history.rates(0.3 * DAY + 60.0 * (f64::from(minute) + 0.5));
        sums.iter_mut().zip(rates).for_each(|(sum, rate)| *sum += 60.0 * rate);
    }
    assert!(sums[..=WEEKLY].iter().all(|sum| (sum - 1.0).abs() < 0.002), "{sums:?}");
    let in_epoch = |it: f64| echoes(history.epochs.iter().copied(), it * EPOCH..(it + 1.0) * EPOCH);
    assert_eq!([4.0, 5.0, 29.0].map(in_epoch), [[0.0, 0.0], [1.0 / 6.0, 0.0], [0.0, 1.0]]);
}
