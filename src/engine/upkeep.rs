//! `warm` and `evict`: a user's own say in what the SSD holds. Both block, and go to the
//! origin directly, so they neither disturb the RAM tier nor count as viewers.

use std::collections::VecDeque;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use crossbeam::channel::bounded;
use rustix::fs::FileType;

use super::{Engine, Shared};
use crate::buffer::Arena;
use crate::catalog::{edition_of, title_of};
use crate::error::Error;
use crate::origin::{Attributes, Fetch, Location, OriginFile};
use crate::policy::Frame;
use crate::policy::ssd::{Edition, Holder, Needs, Refusal, Sponsor};
use crate::ssd::Tier;
use crate::text::printable;
use crate::units::{Bytes, MIB};

/// How much `warm` has in flight: enough for 100 MB/s over a round trip of 40 ms.
const WINDOW_BYTES: u64 = 4 * MIB;
const MOST_WARM_FETCHES: u64 = 32;

/// How far a [`warm`](Engine::warm) or an [`evict`](Engine::evict) has come.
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

/// Why a [`warm`](Engine::warm) or an [`evict`](Engine::evict) stopped. The message names
/// the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct UpkeepError(#[from] Cause);

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error("this mount has no SSD cache; mount it without --no-ssd")]
    NoSsd,
    #[error("cannot read {path} in the origin: {1}; try again when it is there and at rest", path = printable(.0))]
    Origin(PathBuf, Error),
    #[error(
        "these files take {needed}, and the cache holds {room}; warm less, or raise --cache-size"
    )]
    Space { needed: Bytes, room: Bytes },
    #[error(
        "these files take {needed} segments, and the cache holds {room}; warm fewer, or raise --cache-size"
    )]
    Segments { needed: u64, room: u64 },
    #[error(
        "storing these files writes {needed}, and the write budget has {left} left; \
         warm less, wait a day, or raise --write-budget"
    )]
    Budget { needed: Bytes, left: Bytes },
    #[error("stopped after {done} of {needed}: {why}")]
    Stopped { done: Bytes, needed: Bytes, why: &'static str },
    #[error("it was cancelled")]
    Cancelled,
}

struct Found {
    location: Location,
    attributes: Attributes,
    edition: Edition,
}

impl Shared {
    /// The regular files at or under these paths of the library. No symlink is followed.
    fn find_files(&self, paths: &[PathBuf]) -> Result<Vec<Found>, Cause> {
        let mut pending = Vec::new();
        for path in paths {
            let failed = |error| Cause::Origin(path.clone(), error);
            let mut attributes = self.tree.root_attributes().map_err(failed)?;
            let mut location = Location { path: PathBuf::new(), id: attributes.id };
            for component in
                path.components().filter(|c| !matches!(c, Component::RootDir | Component::CurDir))
            {
                let Component::Normal(name) = component else { return Err(failed(Error::Invalid)) };
                let found = self.tree.look_up(&location, name).map_err(failed)?;
                attributes = found.ok_or(failed(Error::Origin(libc::ENOENT)))?;
                location = Location { path: location.path.join(name), id: attributes.id };
            }
            pending.push((location, attributes));
        }
        let (mut files, mut seen) = (Vec::new(), rustc_hash::FxHashSet::default());
        pending.reverse();
        while let Some((location, attributes)) = pending.pop() {
            let edition = edition_of(&location.path, &attributes);
            if attributes.kind() == FileType::RegularFile && seen.insert(edition.name) {
                files.push(Found { location, attributes, edition });
            } else if attributes.kind() == FileType::Directory && seen.insert(edition.name) {
                let entries = self
                    .tree
                    .list(&location)
                    .map_err(|error| Cause::Origin(location.path.clone(), error))?;
                pending.extend(entries.into_iter().rev().map(|entry| {
                    (
                        Location { path: location.path.join(entry.name), id: entry.attributes.id },
                        entry.attributes,
                    )
                }));
            }
        }
        Ok(files)
    }

    /// Fetches and stores the pages that the SSD lacks. `stored` is told of each.
    fn warm_file(
        &self,
        tier: &Tier,
        Found { location, attributes, edition }: &Found,
        stored: &mut impl FnMut(Result<u64, Refusal>) -> Result<(), Cause>,
    ) -> Result<(), Cause> {
        let failed = |error| Cause::Origin(location.path.clone(), error);
        let whole = 0..attributes.size;
        let pages = self.geometry.pages(&whole).map(|page| self.geometry.clip(page, &whole));
        let mut missing =
            pages.filter(|page| tier.decide(|policy, _| policy.lacks(edition, page))).peekable();
        if missing.peek().is_none() {
            return Ok(());
        }
        let found = self.tree.locate(location).map_err(failed)?;
        let mut file = Arc::new(OriginFile::open(&found).map_err(failed)?);
        let page_bytes = self.geometry.page_bytes();
        let frames =
            (WINDOW_BYTES.min(attributes.size) / page_bytes).clamp(1, MOST_WARM_FETCHES) as u32;
        let arena = Arena::new(frames, page_bytes as usize)
            .map_err(|_| failed(Error::Origin(libc::ENOMEM)))?;
        let start = |file: &Arc<OriginFile>, frame, page: std::ops::Range<u64>| {
            let (answer, answered) = bounded(1);
            let (len, done) = ((page.end - page.start) as usize, move |result| {
                let _ = answer.send(result);
            });
            self.fetcher.submit(Fetch::new(
                Arc::clone(file),
                page.start,
                len,
                arena.fill(frame),
                done,
            ));
            (frame, page, file.is_direct(), answered)
        };

        let first =
            (0..frames).zip(&mut missing).map(|(frame, page)| start(&file, Frame(frame), page));
        let mut window: VecDeque<_> = first.collect();
        while let Some((frame, page, was_direct, answered)) = window.pop_front() {
            let len = (page.end - page.start) as usize;
            match answered.recv_timeout(self.config.origin_timeout).unwrap_or(Err(Error::TimedOut))
            {
                Err(Error::Origin(libc::EINVAL)) if was_direct => {
                    file = Arc::new(OriginFile::open_buffered(&found).map_err(failed)?);
                    window.push_front(start(&file, frame, page));
                    continue;
                }
                Err(error) => return Err(failed(error)),
                Ok(fetched) if fetched.stamp != attributes.stamp() => {
                    return Err(failed(Error::Stale));
                }
                Ok(fetched) if fetched.len != len => return Err(failed(Error::Truncated)),
                Ok(_) => self.cache.lock().tiers.traffic.origin_bytes += len as u64,
            }
            stored(
                tier.offer(edition, page.start, &arena.read(frame)[..len], Sponsor::Warm)
                    .map(|()| len as u64),
            )?;
            window.extend(missing.next().map(|page| start(&file, frame, page)));
        }
        match file.stamp_from_server() {
            Ok(stamp) if stamp != attributes.stamp() => Err(failed(Error::Stale)),
            _ => Ok(()),
        }
    }
}

/// Refuses what the cache or the budget cannot take, and otherwise returns the bytes to store.
fn plan(tier: &Tier, files: &[Found]) -> Result<u64, Cause> {
    let needs = files.iter().map(|file| tier.decide(|policy, _| policy.needs(&file.edition)));
    let needs = needs.fold(Default::default(), std::ops::Add::add);
    let (room, left) =
        tier.decide(|policy, now| (policy.room(), policy.budget.remaining_for_data(now)));
    let Needs { space, segments, missing, written } = needs;
    if space > room.space {
        Err(Cause::Space { needed: Bytes(space), room: Bytes(room.space) })
    } else if segments > room.segments {
        Err(Cause::Segments { needed: segments, room: room.segments })
    } else if written > left {
        Err(Cause::Budget { needed: Bytes(written), left: Bytes(left) })
    } else {
        Ok(missing)
    }
}

fn stopped(progress: &Progress, why: Refusal) -> Cause {
    let why = match why {
        Refusal::Budget => "the write budget ran out; wait a day, or raise --write-budget",
        Refusal::InPlay | Refusal::Unpopular => "the rest of the cache is in play; try again later",
        Refusal::SlowDisk | Refusal::DiskError => {
            "the cache's disk is full, failing or stuck; see `reelfs status`"
        }
    };
    Cause::Stopped { done: Bytes(progress.bytes_done), needed: Bytes(progress.bytes), why }
}

impl Engine {
    /// Stores the files at or under these paths of the library on the SSD, and returns once
    /// they are durable. What cannot fit is refused before anything is changed.
    /// `report` is told of each step, and returns false to cancel.
    pub fn warm(
        &self,
        paths: &[PathBuf],
        mut report: impl FnMut(&Progress) -> bool,
    ) -> Result<Progress, UpkeepError> {
        let shared = &self.0;
        let tier = shared.ssd.as_ref().ok_or(Cause::NoSsd)?;
        let _one_at_a_time = shared.warming.lock();
        let files = shared.find_files(paths)?;
        let mut progress = Progress {
            files: files.len() as u64,
            bytes: plan(tier, &files)?,
            ..Progress::default()
        };
        let _holds: Vec<_> =
            files.iter().map(|file| tier.hold(file.edition, Holder::Warm)).collect();
        for file in &files {
            tier.decide(|policy, now| {
                policy.opened(&file.edition);
                policy.warmed(now, &file.edition);
            });
            let warmed = shared.warm_file(tier, file, &mut |stored| {
                progress.bytes_done += stored.map_err(|why| stopped(&progress, why))?;
                report(&progress).then_some(()).ok_or(Cause::Cancelled)
            });
            if let Err(Cause::Origin(_, Error::Stale)) = warmed {
                tier.decide(|policy, _| policy.evict(file.edition.name));
            }
            warmed?;
            progress.files_done += 1;
        }
        let is_durable = tier.flush();
        let missing: u64 = files
            .iter()
            .map(|file| tier.decide(|policy, _| policy.needs(&file.edition).missing))
            .sum();
        if !is_durable || missing > 0 {
            progress.bytes_done = progress.bytes.saturating_sub(missing);
            return Err(stopped(&progress, Refusal::DiskError).into());
        }
        Ok(progress)
    }

    /// Drops the files at or under these paths of the library from RAM and from the SSD.
    /// The empty path also drops what is stored of files that no longer exist.
    pub fn evict(
        &self,
        paths: &[PathBuf],
        mut report: impl FnMut(&Progress) -> bool,
    ) -> Result<Progress, UpkeepError> {
        let shared = &self.0;
        let files = shared.find_files(paths)?;
        let mut progress = Progress { files: files.len() as u64, ..Progress::default() };
        for Found { attributes, edition, .. } in &files {
            shared.cache.lock().tiers.ram.retire(title_of(attributes).key);
            progress.bytes_done += shared
                .ssd
                .as_ref()
                .map_or(0, |tier| tier.decide(|policy, _| policy.evict(edition.name)));
            progress.files_done += 1;
            report(&progress).then_some(()).ok_or(Cause::Cancelled)?;
        }
        if let Some(tier) = &shared.ssd {
            if paths.iter().any(|path| path == Path::new("")) {
                progress.bytes_done += tier.decide(|policy, _| policy.evict_everything());
            }
            // If the index cannot be told now, its rows only fail their checksums later.
            tier.flush();
        }
        Ok(progress)
    }
}
