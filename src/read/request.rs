//! What a request is for, and where its bytes go.

use std::sync::Arc;

use crossbeam::channel::Sender;

use super::source::Source;
use crate::buffer::Arena;
use crate::error::{Error, Result};
use crate::policy::dispatch::{self, Address};
use crate::policy::ssd::CacheKey;

pub(super) type Request = dispatch::Request<Task>;
pub(super) type Batch = dispatch::Batch<Task>;

pub(super) struct Task {
    pub subject: Subject,
    pub destination: Destination,
}

pub(super) enum Subject {
    /// An open file, whose bytes may come from anywhere.
    Open(Arc<Source>),
    /// A title that only the SSD can give.
    Stored(CacheKey),
}

pub(super) enum Destination {
    /// A frame of the RAM tier, which is pinned for it. Whoever waits for that frame is answered.
    Ram,
    /// A frame of the caller's own, so that the RAM tier is not disturbed.
    Caller(Arc<Arena>, Sender<Result<Loaded>>),
}

impl Task {
    pub fn for_ram(source: Arc<Source>) -> Self {
        Self { subject: Subject::Open(source), destination: Destination::Ram }
    }

    pub fn source(&self) -> Option<&Arc<Source>> {
        match &self.subject {
            Subject::Open(source) => Some(source),
            Subject::Stored(_) => None,
        }
    }

    pub fn address(&self) -> Address {
        self.source().map_or_else(Address::default, |source| source.address())
    }

    pub fn cache_key(&self) -> &CacheKey {
        match &self.subject {
            Subject::Open(source) => &source.cache_key,
            Subject::Stored(cache_key) => cache_key,
        }
    }
}

/// A frame has all of its bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Loaded {
    /// Some may only stand in for bytes to come, so the page is not to be kept.
    pub has_blanks: bool,
}

/// How a request has fared on its route.
#[derive(Clone, Copy)]
pub(super) enum Outcome {
    Loaded(Loaded),
    /// The SSD or the peer has not given it after all.
    Missed,
    /// It was meant for a further handle, which cannot be had. It goes round again if anyone waits.
    TurnedBack,
    /// The origin has failed, after giving so many bytes.
    Failed(Error, u64),
}
