use super::*;
use OriginKind::{Cloud, Disk, Share};

const PAGE: u64 = 256 << 10;

fn millis(time: f64) -> Duration {
    Duration::from_secs_f64(time / 1e3)
}

fn page(is_jump: bool, took: f64, at_once: f64) -> Timing {
    let took = millis(took);
    Timing {
        bytes: PAGE,
        is_one_page: true,
        is_jump,
        took,
        took_after_last: took,
        is_overlapped: false,
        at_once,
    }
}

fn feed(costs: &mut Costs, seconds: u64, times: usize, timings: &[Timing]) -> OriginKind {
    let now = Moment(Duration::from_secs(seconds));
    (0..times).flat_map(|_| timings).for_each(|&timing| costs.record(now, timing));
    costs.profile().kind
}

#[test]
fn a_jump_beside_a_page_in_order_tells_the_kind_whatever_was_assumed() {
    for (case, jump, in_order, kind) in [
        ("a hard disk", 13.7, 1.7, Disk),
        ("an SSD", 0.3, 0.2, Share),
        ("a far share", 22.6, 22.6, Share),
        ("a disk behind a long link", 34.6, 22.6, Share),
        ("a cloud store", 158.7, 8.7, Cloud),
    ] {
        for assumed in [Disk, Cloud, Share] {
            let costs = &mut Costs::new(Profile::usual(assumed), false);
            let pair = [page(true, jump, 1.0), page(false, in_order, 1.0)];
            assert_eq!(feed(costs, 0, 15, &pair), kind, "{case}, taken for a {assumed}");
            assert!((costs.profile().jump * 1e3 - (jump - in_order)).abs() < 0.01, "{case}");
        }
    }
}

#[test]
fn a_spin_up_or_a_few_slow_reads_decide_nothing_and_a_flag_holds() {
    let costs = &mut Costs::new(Profile::usual(Share), false);
    feed(costs, 0, 10, &[page(true, 8000.0, 1.0), page(false, 1.0, 1.0)]);
    assert_eq!(feed(costs, 0, 2, &[page(true, 90.0, 1.0)]), Share);
    let fixed = &mut Costs::new(Profile::usual(Disk), true);
    assert_eq!(feed(fixed, 0, 50, &[page(true, 0.2, 1.0), page(false, 0.2, 1.0)]), Disk);
}

#[test]
fn a_narrow_link_is_suspected_once_and_then_left_alone_for_a_while() {
    let costs = &mut Costs::new(Profile::usual(Share), false);
    let queued = [Timing { took_after_last: millis(13.0), ..page(true, 80.0, 6.0) }];
    feed(costs, 0, 1, &[page(true, 18.0, 2.0)]);
    assert_eq!((feed(costs, 0, 6, &queued), costs.is_on_trial()), (Disk, true));
    assert_eq!(feed(costs, 1, 6, &[page(true, 18.0, 1.0), page(false, 18.0, 1.0)]), Share);
    assert_eq!(feed(costs, 20, 20, &queued), Share);
}

#[test]
fn a_disk_that_is_read_at_random_gets_many_reads_at_once() {
    let costs = &mut Costs::new(Profile::usual(Disk), false);
    assert_eq!(feed(costs, 0, 40, &[page(true, 13.7, 1.0)]), Share);
}

#[test]
fn a_second_run_at_once_stays_only_if_it_helps_and_is_tried_again_later() {
    for (each_of_two, best) in [(10.0, 2), (25.0, 1)] {
        let costs = &mut Costs::new(Profile::usual(Disk), true);
        let width = |costs: &Costs, seconds| costs.width(Moment(Duration::from_secs(seconds)));
        assert_eq!(width(costs, 0), 1);
        feed(costs, 0, 40, &[page(false, 10.0, 1.0)]);
        assert_eq!(width(costs, 0), 2);
        feed(costs, 0, 40, &[page(false, each_of_two, 2.0)]);
        assert_eq!(usize::from(costs.profile().width), best);
        assert_eq!([width(costs, 1), width(costs, 61)], [2 * best - 1, best + 1]);
    }
}

#[test]
fn reads_overlap_unless_the_origin_mixes_their_pieces() {
    for (overlapped, helps) in [(7.0, true), (100.0, false)] {
        let (costs, now) = (&mut Costs::new(Profile::usual(Disk), true), Moment::default());
        let read = |took, at_once| Timing {
            bytes: 4 * PAGE,
            is_one_page: false,
            ..page(false, took, at_once)
        };
        feed(costs, 0, 40, &[read(8.5, 1.0), read(40.0, 2.0)]);
        assert!(costs.overlaps(now));
        feed(costs, 0, 50, &[Timing { is_overlapped: true, ..read(overlapped, 1.0) }]);
        assert_eq!(costs.overlaps(now), helps);
    }
}
