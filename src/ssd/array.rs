//! The cache directories of one mount: starting them, and what is done to all at once.

use std::cmp::Reverse;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use super::{CacheError, MetadataKey, PinnedPath, SsdConfig, Tier};
use crate::policy::ssd::CacheKey;
use crate::policy::{Disks, Geometry};
use crate::text::printable;
use crate::units::Bytes;

/// Every read is shown to each of them.
const MOST_DISKS: usize = 16;

pub(crate) type Array = Disks<Arc<Tier>>;

/// A directory that could not be started, and why.
pub(crate) type Failure = (PathBuf, CacheError);

fn modified(path: &Path) -> Option<SystemTime> {
    path.metadata().and_then(|file| file.modified()).ok()
}

/// Its real path, as far as it exists.
fn resolved(path: &Path) -> PathBuf {
    let real = |above: &Path| Some(above.canonicalize().ok()?.join(path.strip_prefix(above).ok()?));
    path.ancestors().find_map(real).unwrap_or_else(|| path.to_owned())
}

fn check(configs: &[&SsdConfig], page: u64) -> Result<(), Failure> {
    for (count, config) in configs.iter().enumerate() {
        let own = resolved(&config.directory);
        let overlaps = |other: &&&SsdConfig| {
            let other = resolved(&other.directory);
            own.starts_with(&other) || other.starts_with(&own)
        };
        let checked = match configs[..count].iter().find(overlaps) {
            Some(other) => Err(CacheError::Overlap(printable(&other.directory))),
            None if count == MOST_DISKS => Err(CacheError::TooMany(MOST_DISKS)),
            None => config.check(page),
        };
        checked.map_err(|error| (config.directory.clone(), error))?;
    }
    Ok(())
}

impl Array {
    /// A directory whose disk fails is left out and returned, as long as another starts.
    pub fn start(configs: &[&SsdConfig], pages: Geometry) -> Result<(Self, Vec<Failure>), Failure> {
        check(configs, pages.page_bytes())?;
        // Segments move between disks, so a new directory takes its shape from an old one.
        let mut order = Vec::from_iter(configs.iter().enumerate());
        order.sort_by_key(|(_, config)| !config.directory.join("ledger").exists());
        let (mut started, mut failures) = (Vec::<(usize, Arc<Tier>)>::new(), Vec::new());
        for (place, &config) in order {
            let shared = started.first().map(|(_, tier)| Bytes(tier.layout.segment.page_bytes()));
            let config =
                SsdConfig { segment_size: shared.or(config.segment_size), ..config.clone() };
            match Tier::start(&config, pages, configs.len() > 1) {
                Ok(tier) => started.push((place, tier)),
                Err(error @ (CacheError::Io(_) | CacheError::NoSpace(_))) => {
                    failures.push((config.directory, error));
                }
                Err(error) => {
                    started.iter().for_each(|(_, tier)| tier.close());
                    let error = match (error, shared) {
                        (CacheError::OtherShape { segment, .. }, Some(shared))
                            if segment != shared =>
                        {
                            CacheError::Mixed(
                                segment,
                                printable(&started[0].1.directory.path),
                                shared,
                            )
                        }
                        (error, _) => error,
                    };
                    return Err((config.directory, error));
                }
            }
        }
        if started.is_empty() && !failures.is_empty() {
            return Err(failures.swap_remove(0));
        }
        started.sort_by_key(|(place, _)| *place);
        Ok((started.into_iter().map(|(_, tier)| tier).collect(), failures))
    }

    pub fn close(&self) {
        self.iter().for_each(|tier| tier.close());
    }

    /// The disk that keeps the saved metadata: of those that have an entry under `key`, the one that
    /// wrote last. What the others have is out of date.
    pub fn metadata_disk(&self, key: MetadataKey) -> Option<Arc<Tier>> {
        let mut former =
            Vec::from_iter(self.iter().filter(|tier| tier.metadata_entry(key).is_some()));
        former.sort_by_key(|tier| Reverse(modified(&tier.directory.metadata())));
        former.iter().skip(1).for_each(|tier| tier.clear_metadata());
        former.first().copied().or(self.first()).cloned()
    }

    /// The newest list that can be read. Each disk has one, so that none is lost with a disk.
    pub fn load_pins(&self) -> io::Result<Vec<PinnedPath>> {
        let dated = self.iter().filter_map(|tier| Some((modified(&tier.directory.pins())?, tier)));
        let mut lists = Vec::from_iter(dated);
        lists.sort_by_key(|&(time, _)| Reverse(time));
        let lists = lists.into_iter().map(|(_, tier)| tier.load_pins());
        let pins = lists.reduce(|newer, older| newer.or(older)).unwrap_or(Ok(Vec::new()))?;
        for tier in self.iter().filter(|tier| tier.load_pins().ok().as_ref() != Some(&pins)) {
            // The other disks have it.
            let _ = tier.save_pins(&pins);
        }
        Ok(pins)
    }

    /// Succeeds if any disk takes the list.
    pub fn save_pins(&self, pins: &[PinnedPath]) -> io::Result<()> {
        self.iter().map(|tier| tier.save_pins(pins)).reduce(Result::or).unwrap_or(Ok(()))
    }

    /// A page that some disk has, checked. It waits for the disk, but not for long.
    pub fn read_page(&self, cache_key: &CacheKey, page: &Range<u64>) -> Option<(&Tier, Vec<u8>)> {
        let stored = self.find(cache_key, page)?;
        let (answer, answered) = crossbeam::channel::bounded(1);
        let (tier, buffer) = (&self[stored.disk], vec![0; (page.end - page.start) as usize]);
        tier.read_page(*cache_key, stored.file, page.clone(), buffer, move |it| {
            _ = answer.send(it)
        });
        Some((tier, answered.recv().ok()??))
    }
}
