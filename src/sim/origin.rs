//! What real origins charge for a read. The simulator and the test origin both take their times from here.

use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::units::Bytes;

/// An origin's costs. Each part that is there takes its time in turn: the round trip, the disk or the
/// stream, and the link. The default answers at once.
#[derive(Clone, Copy, Debug, Default)]
pub struct OriginCosts {
    /// The round trip of every call.
    pub latency: Duration,
    /// The bytes a second that all reads share.
    pub bandwidth: Option<Bytes>,
    /// Hard disks, over which the files are spread.
    pub disks: Option<DiskCosts>,
    /// A store from which each handle reads one stream.
    pub streams: Option<StreamCosts>,
}

/// Each disk serves its reads in the order that they come.
#[derive(Clone, Copy, Debug)]
pub struct DiskCosts {
    /// How many there are.
    pub count: u32,
    /// For a read that does not begin where the last one ended.
    pub seek: Duration,
    /// The bytes a second of each.
    pub speed: Bytes,
    /// After how long at rest each falls asleep, and how long it then takes to wake.
    pub sleep: Option<(Duration, Duration)>,
}

/// A handle's first read starts a request, and so does each that is out of order.
#[derive(Clone, Copy, Debug)]
pub struct StreamCosts {
    /// Until its first byte.
    pub request: Duration,
    /// The bytes a second of each stream.
    pub speed: Bytes,
}

/// How often an origin has had to do what costs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[allow(missing_docs, reason = "see OriginCosts")]
pub struct OriginCounts {
    pub seeks: u64,
    pub spin_ups: u64,
    pub requests: u64,
}

/// A disk's head or a handle's stream.
#[derive(Clone, Copy, Default)]
struct Cursor {
    /// The file, and the offset in it.
    at: Option<(u64, u64)>,
    free_at: Duration,
}

/// The state of an origin, in time since its start.
#[derive(Default)]
pub struct OriginModel {
    /// So far.
    pub counts: OriginCounts,
    heads: FxHashMap<u64, Cursor>,
    streams: FxHashMap<u64, Cursor>,
    link_free_at: Duration,
}

fn transfer(bytes: &Range<u64>, speed: Bytes) -> Duration {
    Duration::from_secs_f64((bytes.end - bytes.start) as f64 / speed.0.max(1) as f64)
}

impl OriginModel {
    /// When a read that is made `now` has its answer. Files and handles go by any numbers.
    pub fn read(
        &mut self,
        (costs, now): (&OriginCosts, Duration),
        (file, handle): (u64, u64),
        bytes: Range<u64>,
    ) -> Duration {
        let mut due = now + costs.latency;
        let (mut flows_from, counts) = (due, &mut self.counts);
        let mut serve = |cursor: &mut Cursor, (jump, jumps): (Duration, &mut u64), speed| {
            let is_jump = cursor.at.replace((file, bytes.end)) != Some((file, bytes.start));
            *jumps += u64::from(is_jump);
            flows_from = due.max(cursor.free_at) + jump * u32::from(is_jump);
            due = flows_from + transfer(&bytes, speed);
            cursor.free_at = due;
        };
        if let Some(DiskCosts { count, seek, speed, sleep }) = costs.disks {
            let head = self.heads.entry(file % u64::from(count.max(1))).or_default();
            if let Some((_, spin_up)) = sleep.filter(|(rest, _)| now >= head.free_at + *rest) {
                (head.free_at, counts.spin_ups) = (now + spin_up, counts.spin_ups + 1);
            }
            serve(head, (seek, &mut counts.seeks), speed);
        }
        if let Some(StreamCosts { request, speed }) = costs.streams {
            serve(self.streams.entry(handle).or_default(), (request, &mut counts.requests), speed);
        }
        if let Some(bandwidth) = costs.bandwidth {
            // The link carries the bytes as they come, and is free for others while a stream waits.
            let starts = if costs.streams.is_some() { now + costs.latency } else { flows_from };
            self.link_free_at = starts.max(self.link_free_at) + transfer(&bytes, bandwidth);
            due = due.max(self.link_free_at);
        }
        due
    }

    /// The handle has been closed.
    pub fn close(&mut self, handle: u64) {
        self.streams.remove(&handle);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);
    /// A thousand bytes take a millisecond.
    const SPEED: Bytes = Bytes(1_000_000);

    /// Each read is a time, a file, a handle and an offset. Returns when each has its 1,000 bytes.
    fn times<const N: usize>(costs: OriginCosts, reads: [(u32, u64, u64, u64); N]) -> [u128; N] {
        let mut model = OriginModel::default();
        reads.map(|(now, file, handle, at)| {
            model.read((&costs, MS * now), (file, handle), at..at + 1000).as_millis()
        })
    }

    #[test]
    fn a_disk_seeks_between_files_and_wakes_by_itself() {
        let disks =
            DiskCosts { count: 2, seek: 12 * MS, speed: SPEED, sleep: Some((MS * 500, MS * 8000)) };
        let reads = [(0, 0, 0, 0), (0, 0, 1, 1000), (0, 2, 2, 0), (0, 1, 3, 0), (600, 1, 3, 1000)];
        let costs = OriginCosts { disks: Some(disks), ..OriginCosts::default() };
        assert_eq!(times(costs, reads), [13, 14, 27, 13, 8601]);
    }

    #[test]
    fn a_stream_pays_for_each_read_out_of_order_on_its_own_handle() {
        let streams = Some(StreamCosts { request: 150 * MS, speed: SPEED });
        let reads = [(0, 0, 0, 0), (0, 0, 1, 9000), (0, 0, 0, 1000), (0, 0, 0, 3000)];
        assert_eq!(
            times(OriginCosts { streams, ..OriginCosts::default() }, reads),
            [151, 151, 152, 303]
        );
    }

    #[test]
    fn round_trips_overlap_and_bytes_share_the_link() {
        let costs =
            OriginCosts { latency: 20 * MS, bandwidth: Some(SPEED), ..OriginCosts::default() };
        assert_eq!(times(costs, [(0, 0, 0, 0), (0, 1, 1, 0), (50, 0, 0, 9000)]), [21, 22, 71]);
    }
}
