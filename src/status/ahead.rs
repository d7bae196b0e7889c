//! What is stored because a viewer is expected to want it.

use serde::{Deserialize, Serialize};

use crate::policy::predict::{Guess, Reason};
use crate::policy::ssd::GuessedBytes;
use crate::preload::Ahead;
use crate::ssd::Array;
use crate::text::printable;

const MOST_TITLES: usize = 100;
/// A title that is less likely than this has been finished or dropped.
const LEAST_CHANCE: f64 = 0.02;

/// The state of storing ahead. Its counts are since the engine started.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct AheadStatus {
    /// `on`, or `busy` while so many titles are played that guesses would cost hits.
    pub state: String,
    /// Bytes that were stored on a guess.
    pub stored_bytes: u64,
    /// The part of them that has been read since.
    pub watched_bytes: u64,
    /// The part that was evicted unread.
    pub wasted_bytes: u64,
    /// Files that are being stored, or wait for that.
    pub pending_files: u64,
    /// The hundred likeliest titles of which something is stored, without their sidecars.
    pub titles: Vec<AheadTitle>,
}

/// One title that is expected to be played.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct AheadTitle {
    /// As in [`FileStatus::path`](crate::FileStatus::path).
    pub path: String,
    /// `started`, `follows`, `arrived`, or `suggested` by a media server.
    pub reason: String,
    /// That of its being played, from 0 to 1.
    pub chance: f64,
    /// Its length.
    pub size_bytes: u64,
    /// How much of it is on the SSD.
    pub ssd_bytes: u64,
}

pub(super) fn of(ahead: &Ahead, ssd: &Array) -> AheadStatus {
    // What is no longer pending is in the counts that are taken after this.
    let pending_files = ahead.pending() as u64;
    let GuessedBytes { stored, played, wasted } = ssd.ask(|it, _| it.guessed.bytes).sum();
    let (now, mut guesses) = (ssd[0].decide(|_, now| now.seconds()), ahead.guesses());
    guesses.sort_by(|a, b| b.expectation.chance(now).total_cmp(&a.expectation.chance(now)));
    let title = |guess: &Guess| {
        let reason = match guess.reason {
            Reason::Started => "started",
            Reason::Follows => "follows",
            Reason::Arrived => "arrived",
            Reason::Suggested => "suggested",
            Reason::Sidecar => return None,
        };
        Some(AheadTitle {
            path: printable(guess.path()),
            reason: reason.into(),
            chance: Some(guess.expectation.chance(now)).filter(|&it| it >= LEAST_CHANCE)?,
            size_bytes: guess.cache_key.version.size.0,
            ssd_bytes: Some(ssd.stored_bytes(&guess.cache_key)).filter(|&it| it > 0)?,
        })
    };
    AheadStatus {
        state: if ahead.is_busy() { "busy" } else { "on" }.into(),
        stored_bytes: stored,
        watched_bytes: played,
        wasted_bytes: wasted,
        pending_files,
        titles: guesses.iter().filter_map(title).take(MOST_TITLES).collect(),
    }
}
