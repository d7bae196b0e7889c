//! One reader in virtual time: a player that keeps its own buffer full, or a copier.

use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use crate::policy::ssd::{CacheKey, Name, Version};
use crate::policy::{Claim, Frame, Moment, ReadPace, Title, TitleKey, Visit};
use crate::units::{Bytes, KIB};

/// What the kernel asks for at a time.
const READ_BYTES: u64 = 256 * KIB;

/// What one reader does.
#[derive(Clone, Debug)]
pub struct Script {
    /// When it opens the file.
    pub start: Duration,
    /// Its number, and its size.
    pub file: (u64, Bytes),
    /// What it reads, in this order.
    pub parts: Vec<Range<u64>>,
    /// The bytes that it plays in a second. `None` reads as fast as it can.
    pub rate: Option<Bytes>,
    /// It begins to play once it holds so much, and never holds more.
    pub buffer: Duration,
}

/// How one reader has fared.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Experience {
    /// From its open until it began to play, or for a copier until it was done. `None` if it never did.
    pub waited_seconds: Option<f64>,
    /// How long it then stood still.
    pub stalled_seconds: f64,
    /// What it got.
    pub read_bytes: u64,
}

/// A read that waits for a frame.
pub(super) struct Pending {
    pub visit: Visit,
    pub claim: Claim,
    pub frame: Frame,
    pub since: Moment,
}

pub(super) struct Player {
    pub title: Title,
    pub cache_key: CacheKey,
    pub pace: ReadPace,
    pub pending: Option<Pending>,
    script: Script,
    read: u64,
    began: Option<Duration>,
    stalled: Duration,
}

impl Player {
    pub fn new(mut script: Script) -> Self {
        let (file, size) = script.file;
        let version = Version { inode: 0, stamp: 0, size };
        script.parts.retain_mut(|part| {
            part.end = part.end.min(size.0);
            !part.is_empty()
        });
        script.parts.reverse();
        Self {
            title: Title { key: TitleKey(file.into()), size },
            cache_key: CacheKey { name: Name(file), folder: Name(0), version },
            pace: ReadPace::default(),
            pending: None,
            script,
            read: 0,
            began: None,
            stalled: Duration::ZERO,
        }
    }

    /// They lie in one page.
    pub fn next_bytes(&mut self, page_bytes: u64) -> Option<Range<u64>> {
        let part = self.script.parts.last_mut()?;
        let end = ((part.start | (READ_BYTES.min(page_bytes) - 1)) + 1).min(part.end);
        let bytes = std::mem::replace(&mut part.start, end)..end;
        self.script.parts.pop_if(|part| part.is_empty());
        Some(bytes)
    }

    /// How long it takes to play all that it has read.
    fn playing_time(&self) -> Option<Duration> {
        Some(Duration::from_secs_f64(self.read as f64 / self.script.rate?.0.max(1) as f64))
    }

    fn runs_dry_at(&self) -> Option<Duration> {
        Some(self.began? + self.stalled + self.playing_time()?)
    }

    /// It has got so many bytes. Returns when it reads again.
    pub fn answered(&mut self, now: Duration, bytes: u64) -> Duration {
        self.stalled += self.runs_dry_at().map_or(Duration::ZERO, |it| now.saturating_sub(it));
        self.read += bytes;
        if self.script.parts.is_empty() || self.playing_time() >= Some(self.script.buffer) {
            self.began.get_or_insert(now);
        }
        self.runs_dry_at().map_or(now, |it| it.saturating_sub(self.script.buffer).max(now))
    }

    pub fn experience(&self, end: Duration) -> Experience {
        let dry_at = self.runs_dry_at().filter(|_| self.pending.is_some());
        let stalled = self.stalled + dry_at.map_or(Duration::ZERO, |it| end.saturating_sub(it));
        Experience {
            waited_seconds: self.began.map(|it| (it - self.script.start).as_secs_f64()),
            stalled_seconds: stalled.as_secs_f64(),
            read_bytes: self.read,
        }
    }
}
