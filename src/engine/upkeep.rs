//! `warm`, `evict` and `refresh`: a user's own say in what the cache holds. They block.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use super::ask::wait;
use super::compare::Comparison;
use super::query::{Space, Trust};
use super::targets::{Target, Targets};
use super::{Engine, Hint, Shared, rights};
use crate::catalog::{Inode, title_of};
use crate::error::Error;
use crate::origin::Location;
use crate::policy::ssd::{Holder, Pin, Refusal};
use crate::ssd::Array;
use crate::text::printable;
use crate::units::Bytes;

/// How far a command such as [`Engine::warm`] has come.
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

/// Why a command such as [`Engine::warm`] stopped. The message names
/// the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct UpkeepError(#[from] Cause);

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("this mount has no SSD cache; mount it without --no-ssd")]
    NoSsd,
    #[error("cannot read {path} in the origin: {1}; try again when it is there and at rest", path = printable(.0))]
    Origin(PathBuf, Error),
    #[error("{} take {needed}, and the cache holds {room}; {verb} less, or raise --cache-size", verb.subject())]
    Space { verb: Verb, needed: Bytes, room: Bytes },
    #[error("{} take {needed} segments or more, and the cache holds {room}; {verb} fewer, or raise --cache-size", verb.subject())]
    Segments { verb: Verb, needed: u64, room: u64 },
    #[error(
        "storing these files writes {needed}, and the write budget has {left} left; \
         {verb} less, wait a day, or raise --write-budget"
    )]
    Budget { verb: Verb, needed: Bytes, left: Bytes },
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

#[derive(Clone, Copy, Debug)]
pub(super) enum Verb {
    Warm,
    Pin,
}

impl Verb {
    fn subject(self) -> &'static str {
        match self {
            Self::Warm => "these files and what is pinned",
            Self::Pin => "these files and the other pins",
        }
    }
}

impl std::fmt::Display for Verb {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(if matches!(self, Self::Warm) { "warm" } else { "pin" })
    }
}

/// Is told of each step, and returns false to cancel.
pub(super) type Report<'a> = &'a mut dyn FnMut(&Progress) -> bool;

impl Cause {
    pub fn is_lack_of_room(&self) -> bool {
        match self {
            Self::OnDisk(_, cause) => cause.is_lack_of_room(),
            _ => matches!(self, Self::Space { .. } | Self::Segments { .. }),
        }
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

impl Shared {
    pub(super) fn needed_ssd(&self) -> Result<&Array, Cause> {
        Some(&self.ssd).filter(|ssd| !ssd.is_empty()).ok_or(Cause::NoSsd)
    }

    /// Stores them, and returns once they are durable.
    pub(super) fn store(
        self: &Arc<Self>,
        (targets, verb): (&Targets, Verb),
        report: Report,
    ) -> Result<Progress, Cause> {
        let ssd = &self.ssd;
        let (files, bytes) = (targets.0.len() as u64, targets.missing(ssd));
        let mut progress = Progress { files, bytes, ..Progress::default() };
        self.heads.release(|_| true);
        let _holds = Vec::from_iter(
            targets.0.values().map(|it| ssd[it.disk].hold(it.cache_key, Holder::Warm)),
        );
        let mut left_out = 0;
        for target in targets.0.values() {
            if let Verb::Warm = verb {
                ssd.tell(|policy, now| {
                    policy.opened(&target.cache_key);
                    policy.warmed(now, &target.cache_key);
                });
            }
            left_out += self.fill(&ssd[target.disk], target, &mut |stored| {
                progress.bytes_done += stored.map_err(|why| stopped(&progress, why))?;
                report(&progress).then_some(()).ok_or(Cause::Cancelled)
            })?;
            if self.config.serves_other_users
                && let Ok(file) = self.find(&target.location.path, Trust::Cache)
            {
                wait(|done| rights::learn(self, file.inode, move || done(())));
            }
            progress.files_done += 1;
        }
        self.sharing.iter().for_each(|it| it.node.hurry());
        let mut used = (0..ssd.len()).filter(|&disk| targets.0.values().any(|it| it.disk == disk));
        let (is_durable, missing) = (used.all(|disk| ssd[disk].flush()), targets.missing(ssd));
        if left_out > 0 {
            tracing::info!(
                "{} of zeros were not stored, as their files may still be arriving",
                Bytes(left_out)
            );
        }
        if !is_durable || missing > left_out {
            progress.bytes_done = progress.bytes.saturating_sub(missing);
            return Err(stopped(&progress, Refusal::DiskError));
        }
        Ok(progress)
    }

    fn refresh(
        self: &Arc<Self>,
        path: &Path,
        progress: &mut Progress,
        report: Report,
    ) -> Result<(), Cause> {
        let started = Instant::now();
        let start = match self.find(path, Trust::Server) {
            Err(Error::Origin(libc::ENOENT)) => return Ok(()),
            found => found.map_err(|error| Cause::Origin(path.into(), error))?,
        };
        let walked = self.descend(&start, Trust::Server, &mut |path, file| {
            if file.has_weak_stamp() {
                let location = Location::new(path, *file);
                let compared = Comparison::new(self, &location).all(|| report(progress));
                compared.map_err(|error| Cause::Origin(path.into(), error))?;
            }
            (progress.files, progress.files_done) = (progress.files + 1, progress.files + 1);
            report(progress).then_some(()).ok_or(Cause::Cancelled)
        });
        (self.hints)(Hint::Attributes(start.inode));
        if !start.attributes.is_folder() {
            return walked;
        }
        // What the walk has not met has gone.
        let nodes = &mut self.names.lock().catalog.nodes;
        let unmet = nodes
            .beneath(start.inode)
            .filter(|(_, node)| walked.is_ok() && node.attributes.at < started);
        for (inode, folder, name) in
            Vec::from_iter(unmet.map(|(inode, it)| (inode, it.parent, it.name.to_os_string())))
        {
            nodes.invalidate_alone(inode);
            (self.hints)(Hint::Name(folder, name));
            (self.hints)(Hint::Attributes(inode));
        }
        walked
    }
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
        let ssd = shared.needed_ssd()?;
        let _one_at_a_time = shared.warming.lock();
        let mut targets = Targets::default();
        for path in paths {
            shared.walk(path, Trust::Server, &mut |path, &attributes| {
                let target = Target::new(shared, Location::new(path, attributes), Pin::WHOLE);
                targets.add(ssd, Verb::Warm, target)
            })?;
        }
        targets.place(ssd, Verb::Warm)?;
        Ok(shared.store((&targets, Verb::Warm), &mut report)?)
    }

    /// Drops the files at or under these paths of the library from RAM and from the SSD, but for
    /// what is pinned. The empty path also drops what is stored of files that no longer exist.
    pub fn evict(
        &self,
        paths: &[PathBuf],
        mut report: impl FnMut(&Progress) -> bool,
    ) -> Result<Progress, UpkeepError> {
        let (shared, mut progress) = (&self.0, Progress::default());
        for path in paths {
            shared.walk(path, Trust::Cache, &mut |path, file| {
                let cache_key = shared.with_names(|names| shared.cache_key(names, path, file));
                shared.cache.lock().tiers.ram.retire(title_of(&cache_key).key);
                progress.bytes_done +=
                    shared.ssd.ask(|it, _| it.evict_loose(cache_key.name)).sum::<u64>();
                (progress.files, progress.files_done) = (progress.files + 1, progress.files + 1);
                report(&progress).then_some(()).ok_or(Cause::Cancelled)
            })?;
        }
        for tier in shared.ssd.iter() {
            if paths.iter().any(|path| path == Path::new("")) {
                progress.bytes_done += tier.decide(|policy, _| policy.evict_everything());
            }
            // If the index cannot be told now, its rows only fail their checksums later.
            tier.flush();
        }
        Ok(progress)
    }

    /// Checks all that is at or under these paths of the library with the origin's server,
    /// whatever the ttl. Where its attributes could hide a change, as on SMB, all that is cached is
    /// compared with the origin's bytes. The cache above is given a [`Hint`] of each difference.
    pub fn refresh(
        &self,
        paths: &[PathBuf],
        mut report: impl FnMut(&Progress) -> bool,
    ) -> Result<Progress, UpkeepError> {
        let (shared, mut progress) = (&self.0, Progress::default());
        for path in paths {
            if path == Path::new("") {
                shared
                    .call(|shared| shared.tree.root.accept())
                    .map_err(|error| Cause::Origin(path.clone(), error))?;
                shared.consult((Inode::ROOT, Trust::Server), Space, |_, _| {});
            }
            shared.refresh(path, &mut progress, &mut report)?;
        }
        shared.resume_pins();
        Ok(progress)
    }
}
