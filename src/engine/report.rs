//! Gathers a [`Status`].

use super::dispatch::LONG;
use super::{Engine, Handle};
use crate::cluster::ClusterStatus;
use crate::origin::Caller;
use crate::ssd::SsdStatus;
use crate::status::{FileStatus, OriginStatus, RamStatus, Status, Viewer};
use crate::text::printable;

impl Engine {
    /// Says whose a handle is, for [`Status::viewers`].
    pub fn introduce(&self, handle: Handle, opener: Caller) {
        let opener = opener.process();
        self.0.cache.lock().handles.entry(handle).and_modify(|open| open.opener = Some(opener));
    }

    /// What the engine has done and is doing. It never asks the origin.
    pub fn status(&self) -> Status {
        let shared = &self.0;
        let away = shared.presence.lock().away;
        let disks = shared.ssd.iter().map(|tier| tier.status()).chain(shared.left_out.clone());
        let disks = Vec::from_iter(disks);
        let ssd = disks
            .split_first()
            .map(|(first, rest)| rest.iter().fold(first.clone(), SsdStatus::and));
        let ssd = ssd.map(|sum| shared.pins.report(sum));
        let cluster = shared.sharing.as_ref().map(|it| ClusterStatus {
            placed_bytes: it.placed_bytes.load(std::sync::atomic::Ordering::Relaxed),
            ..it.node.status()
        });
        let names = shared.names.lock();
        let mut cache = shared.cache.lock();
        cache.tiers.ram.expire(shared.now());
        let files = names.files.iter().map(|(source, handles)| {
            let report = cache.tiers.ram.report(source.title.key);
            let location = names.catalog.nodes.location(source.inode);
            FileStatus {
                path: printable(&location.as_ref().unwrap_or(&source.location).path),
                size_bytes: source.title.size.0,
                ram_bytes: report.cached_bytes,
                ssd_bytes: shared.ssd.stored_bytes(&source.cache_key),
                policy: report.manager.into(),
                delta: report.delta,
                streams: report.streams,
                handles,
            }
        });
        let is_stuck = shared.now().since(cache.last_success) >= LONG
            && cache.stuck(shared.now()).next().is_some();
        let state = match away {
            Some(_) => "away",
            None if is_stuck || cache.failures.outage.is_some() => "failing",
            None => "ok",
        };
        let page_bytes = shared.geometry.page_bytes();
        let mut status = Status {
            requested_bytes: cache.tiers.traffic.requested_bytes,
            ram_hit_bytes: cache.tiers.traffic.ram_hit_bytes,
            ssd_hit_bytes: cache.tiers.traffic.ssd_hit_bytes,
            ssd_written_bytes: shared.ssd.iter().map(|tier| tier.written_bytes()).sum(),
            peer_hit_bytes: cache.tiers.traffic.peer_hit_bytes,
            peer_bytes: cache.tiers.traffic.peer_bytes,
            ssd,
            disks,
            cluster,
            origin_bytes: cache.tiers.traffic.origin_bytes,
            ram: RamStatus {
                policy: shared.config.ram_policy.clone(),
                size_bytes: u64::from(cache.tiers.ram.frames()) * page_bytes,
                used_bytes: u64::from(cache.tiers.ram.used_frames()) * page_bytes,
                page_bytes,
                busy_pages: cache.tiers.ram.pinned_frames().into(),
                waiting_reads: cache.parked.len() as u64,
            },
            origin: OriginStatus {
                path: printable(&shared.origin),
                state: state.into(),
                away_cause: away.map(|(_, cause)| cause.to_string()),
                away_seconds: away.map_or(0.0, |(since, _)| since.elapsed().as_secs_f64()),
                engine: shared.fetcher.name().into(),
                latency_seconds: cache.depth.latency().as_secs_f64(),
                in_flight: cache.flights.len() as u64,
                failed_reads: cache.failures.reads,
                last_error: cache.failures.last.clone(),
            },
            trace: shared.recorder.as_ref().map(|recorder| recorder.status()),
            inodes: names.catalog.nodes.len() as u64,
            files: files.collect(),
            ..Status::default()
        };
        let reading = cache.handles.iter().filter_map(|(handle, open)| {
            let (source, meter) = (&open.source, &open.meter);
            let from = meter.source().or(source.is_lent.load().then_some("passthrough"))?;
            let location = names.catalog.nodes.location(source.inode);
            let viewer = Viewer {
                path: printable(&location.as_ref().unwrap_or(&source.location).path),
                size_bytes: source.attributes().size.max(meter.offset),
                offset: meter.offset,
                bytes_a_second: meter.rate(shared.now()),
                source: from.into(),
                ..Viewer::default()
            };
            Some((viewer, handle.0, open.opener.clone()))
        });
        let mut reading = Vec::from_iter(reading);
        drop((cache, names));
        reading.sort_by(|a, b| (&a.0.path, a.1).cmp(&(&b.0.path, b.1)));
        for (viewer, _, opener) in reading {
            let (user, program) = opener.as_ref().map(Caller::names).unwrap_or_default();
            status.viewers.push(Viewer { user, program, ..viewer });
        }
        status.files.sort_by(|a, b| a.path.cmp(&b.path));
        status
    }
}
