//! One device's queue: the reads that it has, what their times say of it, and the scheduler that suits it.

use std::time::Duration;

use super::LONG;
use super::cloud::Cloud;
use super::depth::Depth;
use super::disk::Disk;
use super::order::{Candidate, Fill, Order, Read, Scene};
use super::request::{Asker, Device, FileSerial, Window};
use super::share::{Room, Share};
use crate::policy::costs::{Costs, OriginKind, Profile, Timing};
use crate::policy::ids::Moment;
use crate::units::MIB;

/// A disk that is silent for this long may be one of several, and asleep.
const DISK_SILENCE: Duration = Duration::from_millis(400);
/// One read of a run takes about this long, which is what a seek may have to wait for. It is of whole
/// MiB, since FUSE and NFS cut it into those.
const READ_SECONDS: f64 = 0.016;
const READ_BYTES: std::ops::RangeInclusive<u64> = MIB..=4 * MIB;
/// Each page of a read is an entry of its vector, and the kernel takes 1,024.
const MOST_PAGES_A_READ: u64 = 256;

pub(super) struct Queue {
    pub device: &'static Device,
    pub costs: Costs,
    pub depth: Depth,
    pub reads: Vec<Read>,
    page_bytes: u64,
    /// When the last read landed, and where it ended.
    last: Option<(Moment, FileSerial, u64)>,
    /// The seconds of all reads together, up to a time.
    work: (f64, Moment),
    disk: Disk,
    cloud: Cloud,
    share: Share,
}

impl Queue {
    pub fn new(device: &'static Device, costs: Costs, page_bytes: u64) -> Self {
        let (depth, reads, last, work, disk, cloud, share) = Default::default();
        Self { device, costs, depth, reads, page_bytes, last, work, disk, cloud, share }
    }

    pub fn profile(&self) -> Profile {
        self.costs.profile()
    }

    pub fn window(&self) -> Window {
        match self.profile().kind {
            OriginKind::Disk => self.disk.window(&self.profile()),
            OriginKind::Cloud => Cloud::window(&self.profile()),
            OriginKind::Share => Window::default(),
        }
    }

    /// How much longer than usual a preload's page has to wait for readers.
    pub fn crowding(&self) -> Duration {
        if self.profile().kind == OriginKind::Disk {
            self.disk.round().min(LONG)
        } else {
            Duration::ZERO
        }
    }

    pub fn readers_reads(&self) -> impl Iterator<Item = &Read> {
        self.reads.iter().filter(|it| !matches!(it.asker, Asker::Preload(_)))
    }

    /// Marks the reads that others no longer wait for. Returns whether the device is answering.
    fn pass_stuck(&mut self, now: Moment) -> bool {
        let landed_at = self.last.map_or(Moment::default(), |it| it.0);
        let is_disk = self.profile().kind == OriginKind::Disk;
        for read in &mut self.reads {
            read.is_passed |= now.since(read.since) >= LONG
                || is_disk && now.since(read.since.max(landed_at)) >= DISK_SILENCE;
        }
        self.reads
            .iter()
            .all(|it| !it.is_passed || now.since(landed_at) < LONG && it.since < landed_at)
    }

    /// Has `fill` make the next read, if there is to be one. Follow with [`Queue::started`].
    pub fn start(
        &mut self,
        now: Moment,
        candidates: &mut Vec<Candidate>,
        fill: &mut impl Fill,
    ) -> Option<Option<bool>> {
        let (is_answering, profile, page_bytes) =
            (self.pass_stuck(now), self.profile(), self.page_bytes);
        let overlaps = self.costs.overlaps(now);
        let read_bytes = ((profile.speed * READ_SECONDS) as u64 + MIB / 2)
            .div_euclid(MIB)
            .saturating_mul(MIB)
            .clamp(
                *READ_BYTES.start(),
                if overlaps { *READ_BYTES.start() } else { *READ_BYTES.end() },
            )
            .min(MOST_PAGES_A_READ * page_bytes);
        let read_bytes =
            if self.costs.is_on_trial() { page_bytes } else { read_bytes.max(page_bytes) };
        let (width, reads) = (self.costs.width(now), &self.reads[..]);
        let scene = &Scene { now, profile, width, overlaps, page_bytes, read_bytes, reads };
        if profile.kind != OriginKind::Share && !is_answering {
            candidates.retain(|it| !matches!(it.asker, Asker::Stream { .. }));
        }
        if profile.kind != OriginKind::Disk {
            candidates.iter_mut().for_each(|it| it.urgency = it.urgency.on_link());
        }
        match profile.kind {
            OriginKind::Disk => self.disk.start(scene, candidates, fill).map(Some),
            OriginKind::Cloud => self.cloud.start(scene, candidates, fill).map(Some),
            OriginKind::Share => {
                let (limit, all) = (self.depth.limit(), self.readers_reads().count());
                let for_misses = self.readers_reads().filter(|it| !it.is_passed).count() < limit;
                let room =
                    Room { for_misses, for_read_ahead: all < limit || for_misses && is_answering };
                self.share.start((scene, room), candidates, fill).map(|()| None)
            }
        }
    }

    fn advance(&mut self, now: Moment) -> f64 {
        let moving = || self.reads.iter().filter(|it| !it.is_passed);
        let moving =
            moving().count() - moving().filter(|it| it.is_overlapped).count().saturating_sub(1);
        self.work = (self.work.0 + moving as f64 * now.since(self.work.1).as_secs_f64(), now);
        self.work.0
    }

    /// `order` has the bytes that are being read.
    pub fn started(&mut self, now: Moment, serial: u64, order: Order, is_jump: Option<bool>) {
        let Order { file, bytes, asker, handle, .. } = order;
        let behind = match asker {
            Asker::Preload(_) => self.reads.iter().filter(|it| it.asker == asker).count(),
            _ => self.readers_reads().count(),
        };
        let (work_before, since, is_passed) = (self.advance(now), now, false);
        let mut is_overlapped = false;
        if self.profile().kind == OriginKind::Disk {
            for before in self.reads.iter_mut().filter(|it| it.file == file && !it.is_passed) {
                (before.is_overlapped, is_overlapped) = (true, true);
            }
        }
        let read = Read {
            serial,
            file,
            handle,
            bytes,
            asker,
            since,
            is_jump,
            behind,
            work_before,
            is_overlapped,
            is_passed,
        };
        self.reads.push(read);
    }

    /// The device is done with a read. Returns it if its time `counts` and is that of one page.
    pub fn landed(&mut self, now: Moment, serial: u64, counts: bool) -> Option<Read> {
        let (slot, work) =
            (self.reads.iter().position(|it| it.serial == serial)?, self.advance(now));
        let read = self.reads.remove(slot);
        counts.then_some(())?;
        let last = self.last.replace((now, read.file, read.bytes.end));
        let (took, bytes) = (now.since(read.since), read.bytes.end - read.bytes.start);
        let is_in_order = last.is_some_and(|it| (it.1, it.2) == (read.file, read.bytes.start));
        let is_share = self.profile().kind == OriginKind::Share;
        // A read that was started for another kind of device says nothing of this one.
        if is_share == read.is_jump.is_none() && !read.is_passed && !took.is_zero() {
            let timing = Timing {
                bytes,
                is_one_page: bytes == self.page_bytes,
                is_jump: read.is_jump.unwrap_or(!is_in_order),
                took,
                took_after_last: last.map_or(took, |it| took.min(now.since(it.0))),
                is_overlapped: read.is_overlapped,
                at_once: (work - read.work_before) / took.as_secs_f64(),
            };
            self.costs.record(now, timing);
        }
        (bytes <= self.page_bytes).then_some(read)
    }
}
