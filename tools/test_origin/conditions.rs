//! How the test origin behaves.

use std::time::Duration;

use clap::{Parser, ValueEnum};
use reelfs::Bytes;

use crate::origin_flags::OriginFlags;

#[derive(Clone, Debug, Parser)]
pub struct Conditions {
    #[command(flatten)]
    pub costs: OriginFlags,
    /// Answer these calls with EIO
    #[arg(long, value_name = "CALLS")]
    pub fail: Option<Calls>,
    /// Hold these calls until the conditions change
    #[arg(long, value_name = "CALLS")]
    pub hang: Option<Calls>,
    /// Sleep, and answer nothing until this long after the next call
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    pub spin_up: Option<Duration>,
    /// Answer each read with at most this much
    #[arg(long, value_name = "SIZE")]
    pub short_reads: Option<Bytes>,
    /// Report the end of every file at this offset, whatever its size
    #[arg(long, value_name = "SIZE")]
    pub end_at: Option<Bytes>,
    /// Answer these calls with EINVAL where the file was opened with O_DIRECT
    #[arg(long, value_name = "CALLS")]
    pub refuse_direct: Option<Calls>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Calls {
    Reads,
    Writes,
    Metadata,
    /// They are among the metadata too
    Opens,
    All,
}

impl Calls {
    pub fn covers(chosen: Option<Self>, call: &str) -> bool {
        let kind = match call {
            "read" => Self::Reads,
            "write" => Self::Writes,
            _ => Self::Metadata,
        };
        chosen
            .is_some_and(|it| it == Self::All || it == kind || (it, call) == (Self::Opens, "open"))
    }
}
