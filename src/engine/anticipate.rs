//! What a viewer will need soon: the origin awake when the cached head runs out, and the head of
//! the next episode.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::Shared;
use super::ask::wait;
use super::handle::OpenHandle;
use super::query::{Entries, Trust};
use super::source::{Obstacle, Source};
use super::targets::Target;
use crate::origin::Location;
use crate::policy::ssd::{Holder, Name, Pin};
use crate::policy::{PageIndex, Visit};
use crate::ssd::Hold;
use crate::units::MIB;

/// A viewer this near the end of what is stored wakes the origin: 25 s at 20 Mbit/s.
const WAKE_AHEAD: u64 = 64 * MIB;
/// Of a title that is not pinned, a scan reads less than this, and must wake nothing.
const PROBE_BYTES: u64 = 4 * MIB;
/// No disk goes to sleep sooner.
const AWAKE: Duration = Duration::from_secs(30);
/// A viewer has played this much, or a quarter of a smaller file.
const PLAYED_BYTES: u64 = 8 * MIB;
/// In [`Source::played`], that the next episode has been seen to.
const DONE: u64 = 1 << 62;
/// Of the next episode. It plays for 13 s at 20 Mbit/s, and takes at most 1/32 of the cache.
const HEAD_BYTES: u64 = 32 * MIB;
const MOST_HEADS: usize = 4;

const VIDEO_SUFFIXES: [&str; 22] = [
    "3gp", "asf", "avi", "divx", "flv", "iso", "m2ts", "m4v", "mk3d", "mkv", "mov", "mp4", "mpeg",
    "mpg", "mts", "mxf", "ogv", "rmvb", "ts", "vob", "webm", "wmv",
];

pub(super) fn is_video(path: &Path) -> bool {
    path.extension()
        .is_some_and(|it| VIDEO_SUFFIXES.iter().any(|known| it.eq_ignore_ascii_case(known)))
}

fn is_episode(name: &OsStr) -> bool {
    let stem = Path::new(name).file_stem().unwrap_or_default();
    is_video(name.as_ref()) && stem.as_encoded_bytes().iter().any(u8::is_ascii_digit)
}

/// The episode that follows `name`, in the order that puts E2 before E10.
fn successor<'a>(name: &OsStr, names: impl Iterator<Item = &'a OsStr>) -> Option<&'a OsStr> {
    let order = |a: &OsStr, b: &OsStr| {
        natord::compare_ignore_case(&a.to_string_lossy(), &b.to_string_lossy())
    };
    names.filter(|other| is_episode(other) && order(other, name).is_gt()).min_by(|a, b| order(a, b))
}

/// The last heads that were fetched and have not been opened. With no viewings, they would be the
/// first to go.
#[derive(Default)]
pub(super) struct Heads(Mutex<VecDeque<(Name, Hold)>>);

impl Heads {
    fn add(&self, name: Name, hold: Hold) {
        let mut heads = self.0.lock();
        heads.push_front((name, hold));
        let oldest = (heads.len() > MOST_HEADS).then(|| heads.pop_back());
        drop((heads, oldest));
    }

    pub fn release(&self, goes: impl Fn(Name) -> bool) {
        let mut heads = self.0.lock();
        let (gone, kept): (VecDeque<_>, _) = heads.drain(..).partition(|(name, _)| goes(*name));
        *heads = kept;
        drop((heads, gone));
    }
}

/// See [`OpenHandle::wake_zone`].
pub(super) fn wake_zone(shared: &Shared, source: &Source) -> Option<Range<u64>> {
    let cache_key = &source.cache_key;
    let (end, pin) = (shared.ssd.stored_head(cache_key), shared.ssd.pin_of(cache_key));
    let start = if pin.is_some() { 0 } else { end.saturating_sub(WAKE_AHEAD).max(PROBE_BYTES) };
    (start < end && end < source.title.size.0).then_some(start..end)
}

impl Shared {
    /// `idle` is the time since the origin last gave a page.
    pub(super) fn anticipate(
        self: &Arc<Self>,
        open: &mut OpenHandle,
        visit: &Visit,
        idle: Duration,
    ) {
        let source = &open.source;
        if let Some(zone) = open.wake_zone.take_if(|zone| zone.contains(&visit.bytes.start))
            && (zone.start == 0 || idle >= AWAKE)
        {
            let (shared, source) = (Arc::clone(self), Arc::clone(source));
            // Its attributes may be cached, so only a read is sure to reach the disk.
            self.checks.run(move || {
                let file = source.repair(&shared, Obstacle::NotOpen);
                let read = file.and_then(|file| file.read(&(zone.end..zone.end + 1)));
                shared.cache.lock().tiers.traffic.origin_bytes +=
                    read.map_or(0, |it| it.len() as u64);
            });
        }
        if visit.sequential && self.config.fetches_next_episode && !self.ssd.is_empty() {
            let (size, len) = (source.title.size.0, visit.bytes.end - visit.bytes.start);
            let played = source.played.fetch_add(len, Relaxed) + len;
            if (PLAYED_BYTES.min(size / 4)..DONE).contains(&played) && visit.bytes.end > size / 2 {
                source.played.store(DONE, Relaxed);
                // With that ttl the user wants disks left asleep.
                let may_wake = self.config.ttl.is_some() || matches!(source.file(), Ok(Some(_)));
                let path = source.location.path.clone();
                if may_wake && path.file_name().is_some_and(is_episode) {
                    self.chore(move |shared| _ = shared.store_next_head(&path));
                }
            }
        }
    }

    fn store_next_head(self: &Arc<Self>, playing: &Path) -> Option<()> {
        let path = playing.parent()?;
        let folder = self.find(path, Trust::Cache).ok()?;
        let listing =
            wait(|done| self.consult((folder.inode, Trust::Cache), Entries, |_, it| done(it)))
                .ok()?
                .value;
        let files = listing.entries.iter().filter(|listed| listed.attributes.is_file());
        let name = successor(playing.file_name()?, files.map(|listed| &*listed.name))?;
        let location = Location::new(path.join(name), listing.find(name)?.known()?);
        let head = HEAD_BYTES.min(self.ssd.iter().map(|tier| tier.size()).min()? / 32);
        let size = location.attributes.size;
        // An index at the end is small beside so long a head.
        let part = match Pin::ends(head, size, self.geometry) {
            Pin::WHOLE => Pin::WHOLE,
            ends => Pin { tail_start: Pin::ends(head / 4, size, self.geometry).tail_start, ..ends },
        };
        let target = Target::new(self, location, part);
        let first_page = self.geometry.clip(PageIndex(0), &(0..size));
        let holder = self.ssd.find(&target.cache_key, &first_page).map(|it| &self.ssd[it.disk]);
        let tier = holder
            .or_else(|| self.ssd.home(&target.cache_key, &first_page))
            .filter(|_| size > 0)?;
        let is_affordable = tier.decide(|policy, now| {
            let needs = policy.needs(&target.cache_key, &target.ranges());
            needs.missing > 0 && needs.written <= policy.budget.remaining_for_data(now) / 2
        });
        is_affordable.then_some(())?;
        let hold = tier.hold(target.cache_key, Holder::Warm);
        self.fill(tier, &target, &mut |stored| {
            stored.map(drop).map_err(|_| super::upkeep::Cause::Cancelled)
        })
        .ok()?;
        if tier.decide(|policy, _| policy.stored_bytes(&target.cache_key)) <= 2 * head {
            self.heads.add(target.cache_key.name, hold);
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn episodes_follow_in_natural_order() {
        let names = ["E10.mkv", "e2.MKV", "E1.mkv", "E1.srt", "E3.nfo", "trailer.mp4", "E11.mp4"]
            .map(OsStr::new);
        let next = |name: &str| successor(name.as_ref(), names.into_iter()).and_then(OsStr::to_str);
        let found = ["E1.mkv", "e2.MKV", "E10.mkv", "E11.mp4"].map(next);
        assert_eq!(found, [Some("e2.MKV"), Some("E10.mkv"), Some("E11.mp4"), None]);
    }
}
