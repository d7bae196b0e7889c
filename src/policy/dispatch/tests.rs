use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// Frames under 100 are viewers', and the others bulk readers'. Read-ahead has no end.
#[derive(Default)]
struct Readers {
    ahead: Option<(Urgency, u32)>,
}

impl Demand<()> for Readers {
    fn urgency(&self, frame: Frame, _: bool) -> Urgency {
        if frame.0 < 100 { Urgency::NOW } else { Urgency::Bulk }
    }

    fn read_ahead(&mut self, rival: Option<Urgency>, _: bool) -> Option<Request<()>> {
        let (_, frame) = self.ahead.as_mut().filter(|it| rival.is_none_or(|rival| it.0 < rival))?;
        *frame += 1;
        Some(request(*frame, Priority::ReadAhead, Route::Origin))
    }
}

fn request(frame: u32, priority: Priority, route: Route) -> Request<()> {
    Request::new((frame.into()..u64::from(frame) + 1, Frame(frame)), priority, route, ())
}

fn at(millis: u64) -> Moment {
    Moment(Duration::from_millis(millis))
}

#[derive(Default)]
struct Rig {
    dispatcher: Dispatcher<()>,
    readers: Readers,
    started: Vec<Request<()>>,
}

impl Rig {
    fn submit(&mut self, frames: Range<u32>, priority: Priority, route: Route) {
        frames.for_each(|frame| self.dispatcher.submit(request(frame, priority, route)));
    }

    /// The frames of all that can start.
    fn start(&mut self, now: u64) -> Vec<u32> {
        let before = self.started.len();
        self.started
            .extend(std::iter::from_fn(|| self.dispatcher.next(at(now), &mut self.readers)));
        self.started[before..].iter().map(|it| it.frame.0).collect()
    }

    fn end(&mut self, now: u64, frames: Range<u32>) {
        for request in self.started.extract_if(.., |it| frames.contains(&it.frame.0)) {
            self.dispatcher.ended(at(now), &request, Some(Duration::from_millis(1)));
        }
    }
}

#[test]
fn only_a_waiting_viewer_and_what_is_nearby_pass_a_full_link() {
    let (mut rig, depth) = (Rig::default(), Depth::default().limit());
    rig.submit(100..200, Priority::Miss, Route::Origin);
    assert_eq!(rig.start(0).len(), depth);
    rig.submit(1..2, Priority::Miss, Route::Origin);
    rig.submit(300..301, Priority::Miss, Route::Peer);
    assert_eq!(rig.start(1), [300, 1]);
    rig.end(2, 100..102);
    assert_eq!(rig.start(2), [100 + depth as u32]);
}

#[test]
fn a_viewers_read_ahead_goes_before_a_bulk_readers_miss_and_after_a_viewers() {
    let mut rig = Rig::default();
    rig.readers.ahead = Some((Urgency::OVERDUE, 500));
    rig.submit(100..101, Priority::Miss, Route::Origin);
    rig.submit(1..2, Priority::Miss, Route::Origin);
    let started = rig.start(0);
    assert!(started.starts_with(&[1, 501, 502]) && !started.contains(&100), "{started:?}");
}

#[test]
fn misses_pass_what_is_stuck_and_read_ahead_does_not() {
    let mut rig = Rig::default();
    rig.readers.ahead = Some((Urgency::OVERDUE, 500));
    let depth = rig.start(0).len();
    rig.submit(100..101, Priority::Miss, Route::Origin);
    assert_eq!((rig.start(1999), rig.dispatcher.is_stuck(at(1999))), (vec![], false));
    assert_eq!((rig.start(2000), rig.dispatcher.is_stuck(at(2000))), (vec![100], true));
    assert_eq!(rig.dispatcher.abandon_stuck(at(2001)).count(), depth);
    assert_eq!(rig.start(2001).len(), depth - 1);
}

#[test]
fn a_preload_fills_an_idle_link_and_yields_to_readers_without_starving() {
    let mut rig = Rig::default();
    let run = rig.dispatcher.begin_run().unwrap();
    rig.submit(1000..1010, Priority::Preload(run), Route::Origin);
    assert_eq!(rig.start(0).len(), 10);
    rig.end(1, 1000..1010);
    rig.submit(1010..1020, Priority::Preload(run), Route::Origin);
    rig.submit(1..2, Priority::Miss, Route::Origin);
    assert_eq!(
        [10, 259, 260, 600].map(|now| rig.start(now)),
        [vec![1], vec![], vec![1010], vec![]]
    );
    rig.end(700, 0..2000);
    assert_eq!(rig.start(700), [1011], "one at a time, as the reader may come back");
    assert_eq!(rig.start(2700).len(), 8);
}

#[test]
fn preloads_that_hang_do_not_pile_up() {
    let mut rig = Rig::default();
    while let Some(run) = rig.dispatcher.begin_run() {
        rig.submit(1000..1100, Priority::Preload(run), Route::Origin);
        assert_eq!(rig.start(0).len(), Depth::default().limit());
        rig.dispatcher.end_run(run);
    }
    rig.submit(100..101, Priority::Miss, Route::Origin);
    assert_eq!(rig.start(0), [100]);
    rig.end(1, 1000..1100);
    assert!(rig.dispatcher.begin_run().is_some() && rig.start(1).is_empty());
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn every_request_starts_once_and_the_origin_is_never_overfull(
        steps in prop::collection::vec((0..5u8, 1..60u32, 0..400u64), 1..40),
    ) {
        let (mut rig, mut now, mut next, mut started) = (Rig::default(), 0, 0, Vec::new());
        let preload = Priority::Preload(rig.dispatcher.begin_run().unwrap());
        for (kind, count, pause) in steps {
            let (priority, route) = match kind {
                0 => (Priority::Miss, Route::Origin),
                1 => (Priority::Miss, Route::Peer),
                2 => (preload, Route::Origin),
                3 => (preload, Route::Peer),
                _ => {
                    rig.end(now, 0..next / 2);
                    continue;
                }
            };
            rig.submit(next..next + count, priority, route);
            (next, now) = (next + count, now + pause);
            started.extend(rig.start(now));
            prop_assert!(rig.dispatcher.in_flight() <= MOST_IN_FLIGHT);
        }
        for _ in 0..=next {
            rig.end(now, 0..next);
            started.extend(rig.start(now));
        }
        started.sort_unstable();
        prop_assert_eq!(started, Vec::from_iter(0..next));
    }
}
