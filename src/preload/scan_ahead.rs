//! Asks the origin, in parallel, for what a scan of the library is about to ask for one by one: the next
//! folders' listings, and the ends of the next files. Those go to RAM alone.

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use crate::catalog::Listing;
use crate::fs::{Opener, Trust, Walker, Writes};
use crate::origin::Listed;
use crate::policy::scan::{Direction, Ends, Scan};
use crate::read::{Pipeline, fetch_to_ram};
use crate::threads::{Workers, wait};

/// Under a shorter ttl, what was asked for ahead would have expired when the scan came to it.
pub(super) const LEAST_TTL: Duration = Duration::from_secs(2);
/// How far ahead of the scan to go.
const FOLDERS: usize = 12;
const FILES: usize = 16;
/// Subtitles, artwork and the like, between one video and the next.
const SIDECARS: usize = 8;
const THREADS: usize = FOLDERS + FILES;
/// Nothing is asked for twice within this time.
const REPEAT: Duration = Duration::from_secs(3);
const MOST_REMEMBERED: NonZero<usize> = NonZero::new(1024).unwrap();
/// A scan that is this far ahead of the origin's answers gets no more help until they come.
const MOST_JOBS: usize = 4 * THREADS;

struct State {
    scan: Scan,
    /// When each path was last asked for, and whether that is over.
    asked: LruCache<PathBuf, (Instant, bool)>,
    jobs: usize,
}

pub(super) struct ScanAhead {
    walker: Arc<Walker>,
    opener: Arc<Opener>,
    writes: Arc<Writes>,
    pipeline: Arc<Pipeline>,
    workers: Workers,
    state: Mutex<State>,
}

fn is_folder(listed: &&Listed) -> bool {
    listed.attributes.is_folder() && !listed.attributes.is_automount
}

impl ScanAhead {
    pub fn new(
        walker: Arc<Walker>,
        opener: Arc<Opener>,
        writes: Arc<Writes>,
        pipeline: Arc<Pipeline>,
    ) -> Self {
        let state = State { scan: Scan::default(), asked: LruCache::new(MOST_REMEMBERED), jobs: 0 };
        let workers = Workers::new("scan-ahead", THREADS);
        Self { walker, opener, writes, pipeline, workers, state: Mutex::new(state) }
    }

    /// Somebody has begun to list a folder. None of these three blocks.
    pub fn listed(self: &Arc<Self>, folder: &Path) {
        let direction = self.state.lock().scan.listed(self.pipeline.cache.clock.now(), folder);
        if let Some(direction) = direction {
            self.run(folder.into(), move |this, folder| {
                for next in this.folders_after(folder, direction) {
                    this.ask_once(next, Self::list);
                }
            });
        }
    }

    /// The origin has been asked for a name in a folder that had so many.
    pub fn looked_up(self: &Arc<Self>, folder: &Path, entries: usize) {
        if self.state.lock().scan.looked_up(self.pipeline.cache.clock.now(), folder, entries) {
            self.ask_once(folder.into(), |this, folder| drop(this.listing(folder)));
        }
    }

    pub fn probed(self: &Arc<Self>, file: &Path, ends: Ends) {
        let scan = self.state.lock().scan.probed(self.pipeline.cache.clock.now(), file, ends);
        let Some((direction, [first, second])) = scan else { return };
        self.run(file.into(), move |this, file| {
            // A scan of new files alone must not have their old neighbours' disks woken.
            if this.are_neighbours(&first, &second) && this.are_neighbours(&second, file) {
                this.probe_after(file, direction);
            }
        });
    }

    /// Whether two files have only their sidecars between them, or are in folders side by side.
    fn are_neighbours(&self, one: &Path, other: &Path) -> bool {
        let distance = |one: &Path, other: &Path| {
            let folder = one.parent().filter(|&it| Some(it) == other.parent())?;
            let listing =
                self.walker.last_listing(&self.walker.find(folder, Trust::Cache).ok()?)?;
            let place = |it: &Path| {
                listing.entries.partition_point(|entry| Some(&*entry.name) < it.file_name())
            };
            Some(place(one).abs_diff(place(other)))
        };
        let folders = || distance(one.parent()?, other.parent()?);
        distance(one, other)
            .map_or_else(|| folders().is_some_and(|it| it <= 2), |it| it <= SIDECARS)
    }

    fn run(self: &Arc<Self>, path: PathBuf, job: impl FnOnce(&Arc<Self>, &Path) + Send + 'static) {
        let mut state = self.state.lock();
        if state.jobs < MOST_JOBS {
            state.jobs += 1;
            self.workers.run_with(self, move |this| {
                job(this, &path);
                this.state.lock().jobs -= 1;
            });
        }
    }

    fn ask_once(self: &Arc<Self>, path: PathBuf, job: fn(&Arc<Self>, &Path)) {
        let mut state = self.state.lock();
        if state.asked.get(&path).is_none_or(|(at, _)| at.elapsed() >= REPEAT) {
            state.asked.put(path.clone(), (Instant::now(), false));
            drop(state);
            self.run(path, move |this, path| {
                job(this, path);
                this.state.lock().asked.put(path.into(), (Instant::now(), true));
            });
        }
    }

    fn listing(&self, folder: &Path) -> Option<Arc<Listing>> {
        let folder = self.walker.find(folder, Trust::Cache).ok()?;
        Some(self.walker.list(&folder, Trust::Cache).ok()?.value)
    }

    /// A walker has listed the folder above. Someone who has come by other ways may not want it listed.
    fn folders_after(&self, folder: &Path, direction: Direction) -> Vec<PathBuf> {
        let siblings = folder.parent().zip(folder.file_name()).and_then(|(parent, name)| {
            let listing =
                self.walker.last_listing(&self.walker.find(parent, Trust::Cache).ok()?)?;
            let next = direction.after(&listing.entries, name, |it| &it.name).filter(is_folder);
            Some(next.take(FOLDERS).map(|it| parent.join(&it.name)).collect())
        });
        siblings.unwrap_or_default()
    }

    fn list(self: &Arc<Self>, folder: &Path) {
        let listing = self.listing(folder);
        if self.state.lock().scan.descends(self.pipeline.cache.clock.now(), folder) {
            let inner = listing.iter().flat_map(|it| &it.entries).filter(is_folder).take(FOLDERS);
            inner.for_each(|it| self.ask_once(folder.join(&it.name), Self::list));
        }
    }

    /// Probes the files that follow, in their folder and in those that have been listed ahead.
    fn probe_after(self: &Arc<Self>, file: &Path, direction: Direction) -> Option<()> {
        let (folder, now, mut left) = (file.parent()?, self.pipeline.cache.clock.now(), FILES);
        let mut probe = |folder: &Path, files: &mut dyn Iterator<Item = &Listed>| {
            let is_expected = |it: &&Listed| {
                it.attributes.is_file() && self.state.lock().scan.ends_of(&it.name).is_some()
            };
            for listed in files.filter(is_expected).take(left) {
                self.ask_once(folder.join(&listed.name), |this, file| _ = this.probe(file));
                left -= 1;
            }
            left > 0
        };
        let listing = self.walker.last_listing(&self.walker.find(folder, Trust::Cache).ok()?)?;
        let has_room =
            probe(folder, &mut direction.after(&listing.entries, file.file_name()?, |it| &it.name));
        let walk = self.state.lock().scan.walk_through(now, folder).filter(|_| has_room)?;
        for next in self.folders_after(folder, walk) {
            self.state.lock().asked.peek(&next).filter(|(_, is_over)| *is_over)?;
            probe(&next, &mut self.listing(&next)?.entries.iter()).then_some(())?;
        }
        Some(())
    }

    /// The file's descriptor lingers after its close, and so spares the scanner's open the origin.
    fn probe(&self, path: &Path) -> Option<()> {
        let ends = self.state.lock().scan.ends_of(path.file_name()?)?;
        let file = self.walker.find(path, Trust::Cache).ok()?;
        let handle = wait(|done| self.opener.open(file.inode, done)).ok()?.handle;
        if let Some(source) = self.pipeline.readers.source(handle) {
            source.checks.opened_ahead_at.store(Some(Instant::now()));
            fetch_to_ram(&self.pipeline, &source, &ends.of(source.title.size.0));
        }
        self.writes.close(handle);
        Some(())
    }
}
