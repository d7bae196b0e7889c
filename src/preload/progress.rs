//! How far a command has come, and why it stopped.

use std::path::PathBuf;

use crate::error::Error;
use crate::fs::WalkError;
use crate::policy::ssd::Refusal;
use crate::policy::targets::{Purpose, Shortage};
use crate::text::printable;
use crate::units::Bytes;

/// How far a command such as [`Engine::warm`](crate::Engine::warm) has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Progress {
    /// The files that it covers.
    pub files: u64,
    /// Those that are done.
    pub files_done: u64,
    /// The bytes that it has to store. An eviction does not know beforehand.
    pub bytes: u64,
    /// The bytes stored or evicted so far.
    pub bytes_done: u64,
}

/// Why a command such as [`Engine::warm`](crate::Engine::warm) stopped. The message names
/// the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct UpkeepError(#[from] Cause);

#[derive(Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error("this mount has no SSD cache; mount it without --no-ssd")]
    NoSsd,
    #[error("cannot read {path} in the origin: {1}; try again when it is there and at rest", path = printable(.0))]
    Origin(PathBuf, Error),
    #[error(
        "{} take {needed}, and the cache holds {room}; {} less, or raise --cache-size",
        subject(purpose),
        verb(purpose)
    )]
    Space { purpose: Purpose, needed: Bytes, room: Bytes },
    #[error(
        "{} take {needed} segments or more, and the cache holds {room}; {} fewer, or raise --cache-size",
        subject(purpose),
        verb(purpose)
    )]
    Segments { purpose: Purpose, needed: u64, room: u64 },
    #[error(
        "storing these files writes {needed}, and the write budget has {left} left; \
         {} less, wait a day, or raise --write-budget",
        verb(purpose)
    )]
    Budget { purpose: Purpose, needed: Bytes, left: Bytes },
    #[error("each file goes to one cache directory, and in {path} {1}", path = printable(.0))]
    OnDisk(PathBuf, Box<Cause>),
    #[error("{} is pinned with /{}; unpin that, and pin what is to stay", printable(.0), printable(.1))]
    PinnedAbove(PathBuf, PathBuf),
    #[error("cannot save the list of pins: {0}")]
    Unsaved(std::io::Error),
    #[error("stopped after {done} of {needed}: {why}")]
    Stopped { done: Bytes, needed: Bytes, why: &'static str },
    #[error("it was cancelled")]
    Cancelled,
}

fn subject(purpose: &Purpose) -> &'static str {
    match purpose {
        Purpose::Warm => "these files and what is pinned",
        Purpose::Pin => "these files and the other pins",
    }
}

fn verb(purpose: &Purpose) -> &'static str {
    if *purpose == Purpose::Warm { "warm" } else { "pin" }
}

/// Is told of each step, and returns false to cancel.
pub(crate) type Report<'a> = &'a mut dyn FnMut(&Progress) -> bool;

impl Cause {
    pub(super) fn of(purpose: Purpose, shortage: Shortage) -> Self {
        match shortage {
            Shortage::Space(needed, room) => {
                Self::Space { purpose, needed: Bytes(needed), room: Bytes(room) }
            }
            Shortage::Segments(needed, room) => Self::Segments { purpose, needed, room },
            Shortage::Budget(needed, left) => {
                Self::Budget { purpose, needed: Bytes(needed), left: Bytes(left) }
            }
        }
    }

    pub(super) fn stopped(progress: &Progress, why: Refusal) -> Self {
        let why = match why {
            Refusal::Budget => "the write budget ran out; wait a day, or raise --write-budget",
            Refusal::InPlay | Refusal::Unpopular => {
                "the rest of the cache is in play; try again later"
            }
            Refusal::SlowDisk | Refusal::DiskError => {
                "the cache's disk is full, failing or stuck; see `reelfs status`"
            }
        };
        Self::Stopped { done: Bytes(progress.bytes_done), needed: Bytes(progress.bytes), why }
    }

    pub(super) fn is_lack_of_room(&self) -> bool {
        match self {
            Self::OnDisk(_, cause) => cause.is_lack_of_room(),
            _ => matches!(self, Self::Space { .. } | Self::Segments { .. }),
        }
    }
}

impl WalkError for Cause {
    fn at(path: PathBuf, cause: Error) -> Self {
        Self::Origin(path, cause)
    }

    fn cause(&self) -> Option<Error> {
        if let Self::Origin(_, cause) = self { Some(*cause) } else { None }
    }
}
