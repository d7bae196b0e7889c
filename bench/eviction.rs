//! The policy's cost for one page that misses and evicts another, by the size of the arena
//! and the number of streams. It should be flat in both.

use std::time::Duration;

use criterion::{BenchmarkId, Criterion};
use reelfs::Bytes;
use reelfs::policy::{
    Geometry, LOOP_THRESHOLD, Moment, Need, REPLACEMENTS, Ram, RamSettings, Reader, Title,
    TitleKey, replacement,
};

const PAGE: u64 = 256 << 10;
const GIB: u64 = 1 << 30;

/// Streams that take turns, too far apart to share a page.
struct Workload {
    ram: Ram,
    streams: u64,
    titles: u64,
    turn: u64,
}

impl Workload {
    fn new(policy: &str, gib: u64, streams: u64, titles: u64) -> Self {
        let frames = gib * GIB / PAGE;
        let ram = Ram::new(RamSettings {
            geometry: Geometry::new(Bytes(PAGE)),
            frames: frames as u32,
            read_ahead: Bytes(0),
            loop_threshold: LOOP_THRESHOLD,
            replacement: replacement(policy).expect("a known policy"),
        });
        let mut workload = Self { ram, streams, titles, turn: 0 };
        for _ in 0..2 * frames {
            workload.miss();
        }
        workload
    }

    fn miss(&mut self) {
        let (stream, page) = (self.turn % self.streams, self.turn / self.streams);
        self.turn += 1;
        let now = Moment(Duration::from_millis(250 * page));
        let title = Title { key: TitleKey((stream % self.titles).into()), size: Bytes(1 << 62) };
        let offset = (stream << 50) + page * PAGE;
        let visit = self.ram.visit(now, Reader(stream), title, offset..offset + PAGE);
        let (frame, need) = self.ram.claim(now, &visit).expect("no page is busy").pages[0];
        assert_eq!(need, Need::Fetch);
        self.ram.loaded(frame, true);
        self.ram.unpin(frame);
    }
}

fn main() {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .configure_from_args();
    for (policy, _) in REPLACEMENTS {
        let mut group = criterion.benchmark_group(*policy);
        for (gib, streams, titles) in
            [(1, 10, 5), (16, 10, 5), (1, 1000, 500), (16, 1000, 500), (16, 1000, 1)]
        {
            let mut workload = Workload::new(policy, gib, streams, titles);
            let id =
                BenchmarkId::from_parameter(format!("{gib}GiB-{streams}streams-{titles}titles"));
            group.bench_function(id, |bencher| bencher.iter(|| workload.miss()));
        }
        group.finish();
    }
    criterion.final_summary();
}
