use std::ops::Range;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::policy::Reader;
use crate::units::{Bytes, KIB};

const PAGE: u64 = 256 * KIB;
/// A frame's number is that of its file times this, and that of its page.
const FILE: u32 = 1000;

static DISKS: [Device; 2] = [
    Device { name: "a", kind: OriginKind::Disk, is_sure: true },
    Device { name: "b", kind: OriginKind::Disk, is_sure: true },
];
static CLOUD: Device = Device { name: "c", kind: OriginKind::Cloud, is_sure: true };

/// Frames under 100 are viewers', and the others bulk readers'. Read-ahead has no end.
struct Readers {
    ahead: Option<(Urgency, u32)>,
    device: &'static Device,
}

impl Readers {
    fn request(&self, frame: u32, priority: Priority, route: Route) -> Request<()> {
        let (start, file) = (u64::from(frame % FILE) * PAGE, FileSerial((frame / FILE).into()));
        let address = Address { device: self.device, file, is_bound: false };
        Request {
            bytes: start..start + PAGE,
            frame: Frame(frame),
            priority,
            route,
            address,
            task: (),
        }
    }

    fn next_ahead(&self) -> Option<Request<()>> {
        Some(self.request(self.ahead?.1 + 1, Priority::ReadAhead, Route::Origin))
    }
}

impl Demand<()> for Readers {
    fn waiter(&self, frame: Frame, _: bool) -> Option<(Urgency, Reader)> {
        Some((if frame.0 < 100 { Urgency::NOW } else { Urgency::Bulk }, Reader(0)))
    }

    fn lacks(&mut self, _: bool, lacks: &mut Vec<Lack>) {
        let asker = Asker::Stream { reader: Reader(1), is_starved: false };
        lacks.extend(self.ahead.zip(self.next_ahead()).map(|((urgency, _), next)| Lack {
            urgency,
            address: Some(next.address),
            bytes: next.bytes.start..u64::from(FILE) * PAGE,
            asker,
        }));
    }

    fn read_ahead(&mut self, reader: Reader, offset: u64, _: Option<Terms>) -> Option<Request<()>> {
        let next =
            self.next_ahead().filter(|it| (reader, it.bytes.start) == (Reader(1), offset))?;
        self.ahead.as_mut()?.1 += 1;
        Some(next)
    }

    fn load(&self, _: &Device) -> Load {
        Load::default()
    }

    fn is_headed_for(&self, _: FileSerial, _: u64) -> bool {
        false
    }
}

fn at(millis: u64) -> Moment {
    Moment(Duration::from_millis(millis))
}

struct Rig {
    dispatcher: Dispatcher<()>,
    readers: Readers,
    started: Vec<Batch<()>>,
}

impl Default for Rig {
    fn default() -> Self {
        let dispatcher = Dispatcher::new(Geometry::new(Bytes(PAGE)), Priors::default());
        Self {
            dispatcher,
            readers: Readers { ahead: None, device: Device::UNKNOWN },
            started: Vec::new(),
        }
    }
}

impl Rig {
    fn submit(&mut self, frames: Range<u32>, priority: Priority, route: Route) {
        frames
            .for_each(|frame| self.dispatcher.submit(self.readers.request(frame, priority, route)));
    }

    /// The frames of all that can start.
    fn start(&mut self, now: u64) -> Vec<u32> {
        let before = self.started.len();
        self.started
            .extend(std::iter::from_fn(|| self.dispatcher.next(at(now), &mut self.readers)));
        self.started[before..].iter().flat_map(|it| &it.requests).map(|it| it.frame.0).collect()
    }

    /// Ends the reads that begin with one of these frames.
    fn end(&mut self, now: u64, frames: Range<u32>) {
        for batch in self.started.extract_if(.., |it| frames.contains(&it.requests[0].frame.0)) {
            batch.ticket.into_iter().for_each(|it| self.dispatcher.landed(at(now), it, true));
            batch.requests.iter().for_each(|it| self.dispatcher.ended(at(now), it, true));
        }
    }

    /// Ends all reads, and gives the frames of those that follow.
    fn step(&mut self, now: u64) -> Vec<u32> {
        self.end(now, 0..u32::MAX);
        self.start(now)
    }
}

#[test]
fn each_disk_has_one_read_at_a_time_and_a_viewer_cuts_a_run_short() {
    let mut rig = Rig::default();
    (rig.readers.device, rig.readers.ahead) = (&DISKS[1], None);
    rig.submit(5000..5001, Priority::Miss, Route::Origin);
    (rig.readers.device, rig.readers.ahead) = (&DISKS[0], Some((Urgency::Bulk, 999)));
    assert_eq!(rig.start(0), [5000, 1000]);
    rig.submit(2000..2001, Priority::Miss, Route::Origin);
    assert_eq!([14, 16].map(|now| rig.step(now)), [vec![1001], vec![1002, 1003, 1004, 1005]]);
    rig.submit(7..8, Priority::Miss, Route::Origin);
    assert_eq!([rig.start(17), rig.step(23), rig.step(37)], [vec![], vec![7], vec![2000]]);
}

#[test]
fn a_miss_passes_a_disk_that_is_silent() {
    let mut rig = Rig::default();
    rig.readers.device = &DISKS[0];
    rig.submit(1000..1001, Priority::Miss, Route::Origin);
    assert_eq!(rig.start(0), [1000]);
    rig.submit(1..2, Priority::Miss, Route::Origin);
    assert_eq!([100, 500].map(|now| rig.start(now)), [vec![], vec![1]]);
}

#[test]
fn a_cloud_handle_is_read_in_order_however_the_kernel_asks() {
    let mut rig = Rig::default();
    rig.readers.device = &CLOUD;
    for frame in [2, 0, 3, 1, 1000] {
        rig.submit(frame..frame + 1, Priority::Miss, Route::Origin);
    }
    assert_eq!(
        [0, 160, 170, 190].map(|now| rig.step(now)),
        [vec![0], vec![1], vec![2, 3, 1000], vec![]]
    );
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
    rig.readers.ahead = Some((Urgency::Overdue, 500));
    rig.submit(100..101, Priority::Miss, Route::Origin);
    rig.submit(1..2, Priority::Miss, Route::Origin);
    let started = rig.start(0);
    assert!(started.starts_with(&[1, 501, 502]) && !started.contains(&100), "{started:?}");
}

#[test]
fn misses_pass_what_is_stuck_and_read_ahead_does_not() {
    let mut rig = Rig::default();
    rig.readers.ahead = Some((Urgency::Overdue, 500));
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
    let run = rig.dispatcher.begin_preload().unwrap();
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
    while let Some(run) = rig.dispatcher.begin_preload() {
        rig.submit(1000..1100, Priority::Preload(run), Route::Origin);
        assert_eq!(rig.start(0).len(), Depth::default().limit());
        rig.dispatcher.end_preload(run);
    }
    rig.submit(100..101, Priority::Miss, Route::Origin);
    assert_eq!(rig.start(0), [100]);
    rig.end(1, 1000..1100);
    assert!(rig.dispatcher.begin_preload().is_some() && rig.start(1).is_empty());
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn every_request_starts_once_and_the_origin_is_never_overfull(
        steps in prop::collection::vec((0..5u8, 1..60u32, 0..400u64), 1..40),
        device in prop::sample::select(vec![Device::UNKNOWN, &DISKS[0], &CLOUD]),
    ) {
        let (mut rig, mut now, mut next, mut started) = (Rig::default(), 0, 0, Vec::new());
        rig.readers.device = device;
        let preload = Priority::Preload(rig.dispatcher.begin_preload().unwrap());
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
            let reads = rig.dispatcher.queues.iter().flat_map(Queue::readers_reads);
            prop_assert!(reads.count() <= MOST_IN_FLIGHT);
        }
        for _ in 0..=next {
            rig.end(now, 0..next);
            started.extend(rig.start(now));
        }
        started.sort_unstable();
        prop_assert_eq!(started, Vec::from_iter(0..next));
    }
}
