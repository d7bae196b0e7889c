//! Gathers a [`Status`]. It never asks the origin.

use std::sync::Arc;

use super::types::{DeviceStatus, FileStatus, OriginStatus, RamStatus, Status, Viewer};
use crate::cluster::ClusterStatus;
use crate::fs::Names;
use crate::origin::{Caller, Origin};
use crate::policy::dispatch::{Basis, DeviceReport};
use crate::preload::{Ahead, Pins, Sharing};
use crate::read::{Counters, Pipeline};
use crate::ssd::SsdStatus;
use crate::text::printable;

pub(crate) struct Reporter {
    pub origin: Arc<Origin>,
    pub pipeline: Arc<Pipeline>,
    pub names: Arc<Names>,
    pub pins: Arc<Pins>,
    pub sharing: Option<Arc<Sharing>>,
    pub ahead: Option<Arc<Ahead>>,
    pub ram_policy: String,
    /// The cache directories that could not be started.
    pub left_out: Vec<SsdStatus>,
}

impl Reporter {
    pub fn status(&self) -> Status {
        let cache = &self.pipeline.cache;
        let ahead = self.ahead.as_ref().map(|it| super::ahead::of(it, &cache.ssd));
        let disks = cache.ssd.iter().map(|tier| tier.status()).chain(self.left_out.clone());
        let (disks, counters) = (Vec::from_iter(disks), cache.counters());
        let (traffic, page_bytes) = (counters.traffic, cache.geometry.page_bytes());
        let [frames, used, busy] = counters.frames.map(u64::from);
        Status {
            requested_bytes: traffic.requested_bytes,
            ram_hit_bytes: traffic.ram_hit_bytes,
            ssd_hit_bytes: traffic.ssd_hit_bytes,
            ssd_written_bytes: cache.ssd.iter().map(|tier| tier.written_bytes()).sum(),
            peer_hit_bytes: traffic.peer_hit_bytes,
            peer_bytes: traffic.peer_bytes,
            origin_bytes: traffic.origin_bytes,
            ssd: self.all_disks(&disks),
            disks,
            ahead,
            cluster: cache.peers.as_ref().zip(self.sharing.as_ref()).map(|(peers, sharing)| {
                ClusterStatus { placed_bytes: sharing.placed_bytes(), ..peers.node.status() }
            }),
            ram: RamStatus {
                policy: self.ram_policy.clone(),
                size_bytes: frames * page_bytes,
                used_bytes: used * page_bytes,
                page_bytes,
                busy_pages: busy,
                waiting_reads: counters.waiting_reads as u64,
            },
            origin: self.origin(counters),
            trace: self.pipeline.readers.recorder.as_ref().map(|recorder| recorder.status()),
            inodes: self.names.inodes() as u64,
            files: self.files(),
            viewers: self.viewers(),
            ..Status::default()
        }
    }

    fn all_disks(&self, disks: &[SsdStatus]) -> Option<SsdStatus> {
        let (first, rest) = disks.split_first()?;
        let pins =
            self.pins.list().into_iter().map(|it| (printable(&it.path), it.heads.map(|it| it.0)));
        let sum = rest.iter().fold(first.clone(), SsdStatus::and);
        Some(SsdStatus { pins: pins.collect(), pin_error: self.pins.error(), ..sum })
    }

    fn origin(
        &self,
        Counters { failures, in_flight, is_origin_stuck, .. }: Counters,
    ) -> OriginStatus {
        let away = self.origin.health.away();
        let state = match away {
            Some(_) => "away",
            None if is_origin_stuck || failures.outage.is_some() => "failing",
            None => "ok",
        };
        let [all, left_alone, idle] = self.origin.rest().map(|it| it.as_secs_f64());
        OriginStatus {
            idle_seconds: idle,
            left_alone_seconds: left_alone,
            left_alone_hours_a_day: 24.0 * left_alone / all.max(1.0),
            path: printable(&self.origin.path),
            state: state.into(),
            away_cause: away.map(|(_, cause)| cause.to_string()),
            away_seconds: away.map_or(0.0, |(time, _)| time.as_secs_f64()),
            engine: self.origin.fetcher.name().into(),
            latency_seconds: self.pipeline.cache.origin_latency().as_secs_f64(),
            in_flight: in_flight as u64,
            failed_reads: failures.reads,
            last_error: failures.last,
            devices: self.pipeline.cache.devices().iter().map(device).collect(),
        }
    }

    fn files(&self) -> Vec<FileStatus> {
        let cache = &self.pipeline.cache;
        let files = self.names.open_files().into_iter().map(|(source, handles)| {
            let in_ram = cache.in_ram(source.title.key);
            FileStatus {
                path: printable(self.names.path_of(&source)),
                size_bytes: source.title.size.0,
                ram_bytes: in_ram.cached_bytes,
                ssd_bytes: cache.ssd.stored_bytes(&source.cache_key),
                policy: in_ram.manager.into(),
                delta: in_ram.delta,
                streams: in_ram.streams,
                handles,
            }
        });
        let mut files = Vec::from_iter(files);
        files.sort_by(|a, b| a.path.cmp(&b.path));
        files
    }

    fn viewers(&self) -> Vec<Viewer> {
        let mut reading = self.pipeline.readers.reading();
        reading.sort_by_key(|it| it.handle.0);
        let viewers = reading.into_iter().map(|it| {
            let (user, program) = it.opener.as_ref().map(Caller::names).unwrap_or_default();
            Viewer {
                path: printable(self.names.path_of(&it.source)),
                size_bytes: it.source.attributes().size.max(it.offset),
                offset: it.offset,
                bytes_a_second: it.bytes_a_second,
                source: it.tier.unwrap_or("passthrough").into(),
                user,
                program,
            }
        });
        let mut viewers = Vec::from_iter(viewers);
        viewers.sort_by(|a, b| a.path.cmp(&b.path));
        viewers
    }
}

fn device(&DeviceReport { name, profile, basis, depth }: &DeviceReport) -> DeviceStatus {
    DeviceStatus {
        path: name.into(),
        kind: profile.kind.to_string(),
        basis: match basis {
            Basis::Assumed => "assumed",
            Basis::Remembered => "remembered",
            Basis::Timed => "timed",
            Basis::Flag => "flag",
        }
        .into(),
        jump_seconds: profile.jump,
        bytes_a_second: profile.speed as u64,
        depth: depth as u32,
    }
}
