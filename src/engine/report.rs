//! Gathers a [`Status`].

use super::Engine;
use super::dispatch::LONG;
use crate::status::{FileStatus, OriginStatus, RamStatus, Status};
use crate::text::printable;

impl Engine {
    /// What the engine has done and is doing. It never asks the origin.
    pub fn status(&self) -> Status {
        let shared = &self.0;
        let away = shared.presence.lock().away;
        let ssd = shared.ssd.as_ref().map(|tier| shared.pins.report(tier.status()));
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
                ssd_bytes: shared.ssd.as_ref().map_or(0, |tier| {
                    tier.decide(|policy, _| policy.stored_bytes(&source.edition))
                }),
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
            ssd_written_bytes: shared.ssd.as_ref().map_or(0, |tier| tier.written_bytes()),
            ssd,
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
        drop((cache, names));
        status.files.sort_by(|a, b| a.path.cmp(&b.path));
        status
    }
}
