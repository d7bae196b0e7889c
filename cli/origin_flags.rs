//! The flags that give a made-up origin its costs. `reelfs-sim` and the test origin take the same ones.

use std::time::Duration;

use clap::Args;
use humantime::parse_duration;
use reelfs::Bytes;
use reelfs::sim::{DiskCosts, OriginCosts, StreamCosts};

#[derive(Clone, Debug, Args)]
pub struct OriginFlags {
    /// The round trip of every call
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = time)]
    latency: Duration,
    /// Bytes a second, shared by all reads [default: no limit]
    #[arg(long, value_name = "SIZE")]
    bandwidth: Option<Bytes>,
    /// Be a hard disk, on which a read out of order takes this much longer
    #[arg(long, value_name = "DURATION", value_parser = time)]
    seek: Option<Duration>,
    /// Bytes a second of each disk
    #[arg(long, value_name = "SIZE", default_value = "150MB", requires = "seek")]
    disk_speed: Bytes,
    /// Spread the files over so many disks
    #[arg(long, value_name = "COUNT", default_value_t = 1, requires = "seek",
        value_parser = clap::value_parser!(u32).range(1..))]
    disks: u32,
    /// Let each disk fall asleep after so long at rest
    #[arg(long, value_name = "DURATION", requires = "seek", value_parser = time)]
    sleep_after: Option<Duration>,
    /// How long a disk takes to wake
    #[arg(long, value_name = "DURATION", default_value = "8s", requires = "sleep_after", value_parser = time)]
    wake_time: Duration,
    /// Be a cloud store, where a read out of order on a handle takes this much longer
    #[arg(long, value_name = "DURATION", value_parser = time)]
    request: Option<Duration>,
    /// Bytes a second of each handle
    #[arg(long, value_name = "SIZE", default_value = "30MB", requires = "request")]
    stream_speed: Bytes,
}

impl OriginFlags {
    pub fn costs(&self) -> OriginCosts {
        let &Self { latency, bandwidth, disks: count, disk_speed: speed, .. } = self;
        let sleep = self.sleep_after.map(|rest| (rest, self.wake_time));
        OriginCosts {
            latency,
            bandwidth,
            disks: self.seek.map(|seek| DiskCosts { count, seek, speed, sleep }),
            streams: self.request.map(|request| StreamCosts { request, speed: self.stream_speed }),
        }
    }
}

/// A duration of up to a day.
pub fn time(text: &str) -> Result<Duration, String> {
    let time = parse_duration(text).ok().filter(|it| it.as_secs() <= 86_400);
    time.ok_or_else(|| "write a duration of up to a day, like 12ms or 3s".into())
}
