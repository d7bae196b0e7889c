//! Reads that go past the cache: what has been appended to a file since it was opened, and all of
//! a file while it is being written through the mount or keeps changing behind it.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::ask::{Call, Patience};
use super::browse::{Entry, current};
use super::cache::Reply;
use super::read::show;
use super::source::{Obstacle, Phase, Source, Standing};
use super::{Handle, Shared};
use crate::error::{Error, Result};
use crate::fs::Stability;
use crate::origin::OriginFile;
use crate::units::MIB;

/// A reader this far behind a recording's end moves on to all of it, and so gets read-ahead.
const FAR_BEHIND: u64 = 8 * MIB;
const MOST_TRIES: u32 = 16;

impl Shared {
    /// How long to wait for the origin, if it may have more for this read than the title has.
    pub(super) fn beyond_title(&self, source: &Source, wanted: &Range<u64>) -> Option<Patience> {
        if wanted.is_empty() {
            return None;
        } else if source.phase().is_direct() {
            return Some(Patience::Read);
        }
        let names = self.names.lock();
        let known = current(&names.catalog, source.inode).ok();
        let is_growing = known.is_some()
            && names.catalog.nodes.get(source.inode).is_ok_and(|it| it.is_growing());
        drop(names);
        let size = source.attributes().size.max(known.map_or(0, |it| it.attributes.size));
        // A file that is being written afresh may have been seen when it was still short.
        let is_unsettled = matches!(*source.stability.lock(), Stability::Rewritten(_));
        if (is_growing || is_unsettled || size > source.title.size.0) && wanted.start < size {
            return Some(Patience::Read);
        }
        // At the end, a recording may have more by now.
        let is_due = known.is_some_and(|it| it.ttl.is_zero() || is_unsettled)
            && source.phase() != Phase::Gone;
        (wanted.start >= size && is_due).then_some(Patience::Brief)
    }

    pub(super) fn read_directly(
        self: &Arc<Self>,
        (handle, source): (Handle, Arc<Source>),
        wanted: Range<u64>,
        patience: Patience,
        reply: Reply,
    ) {
        let (from, range) = (Arc::clone(&source), wanted.clone());
        let read = move |shared: &Arc<Self>, _: &Call| match from.phase() {
            Phase::Written => shared.read_written(handle, &from, &range),
            Phase::Changing => read_changing(shared, &from, &range),
            _ => shared.read_appended(handle, &from, &range),
        };
        self.ask((source.inode, patience), read, move |shared, data| match data {
            _ if shared.has_moved_on(handle, &source) => {
                shared.read(handle, wanted.start, (wanted.end - wanted.start) as u32, reply);
            }
            Ok(data) => {
                let mut cache = shared.cache.lock();
                cache.handles.entry(handle).and_modify(|open| open.meter.tick(shared.now()));
                cache.count(handle, &(wanted.start..wanted.start + data.len() as u64), [0; 3]);
                cache.tiers.traffic.origin_bytes += data.len() as u64;
                drop(cache);
                show(&source, wanted.start, &[&data], reply);
            }
            // It has read all of the version that is known.
            Err(_) if patience == Patience::Brief => reply(Ok(&[])),
            Err(_)
                if source.standing.load() == Standing::Detached
                    && wanted.start >= source.attributes().size =>
            {
                reply(Ok(&[]))
            }
            Err(error) => {
                shared.cache.lock().failures.count(&source, error);
                reply(Err(error));
            }
        });
    }

    fn read_written(
        self: &Arc<Self>,
        handle: Handle,
        source: &Arc<Source>,
        wanted: &Range<u64>,
    ) -> Result<Vec<u8>> {
        let own = self.names.lock().writers.get(&handle).and_then(|writing| writing.readable());
        if let Some(writer) = own {
            return writer.file.read(wanted);
        }
        // A direct read would make the origin write its dirty pages out first.
        let file = source.repair(self, Obstacle::DirectIoRefused)?;
        // A descriptor of rclone's goes on with the size that the file had when it was opened.
        if file.filesystem.reads_by_path() && !file.is_adrift() {
            return OriginFile::open_buffered(file.held())?.read(wanted);
        }
        file.read(wanted)
    }

    fn read_appended(
        self: &Arc<Self>,
        handle: Handle,
        source: &Arc<Source>,
        wanted: &Range<u64>,
    ) -> Result<Vec<u8>> {
        // The cache above takes a short reply for the end of the file, so it must not be
        // shorter than any size that has been given out.
        if source.attributes().size < wanted.end {
            source.catch_up(self)?;
        }
        let file = source.repair(self, Obstacle::NotOpen)?;
        let bytes = wanted.start..wanted.end.min(source.attributes().size);
        if bytes.is_empty() {
            return Ok(Vec::new());
        }
        let data = read_and_check(self, source, &file, &bytes)?;
        match source.phase() {
            Phase::Written => return self.read_written(handle, source, wanted),
            Phase::Changing => return read_changing(self, source, wanted),
            _ if (data.len() as u64) < bytes.end - bytes.start => return Err(Error::Truncated),
            _ => {}
        }
        let (inode, generation, attributes) =
            (source.inode, source.generation, source.attributes());
        if attributes.size > bytes.end + FAR_BEHIND {
            let all = Entry { inode, generation, attributes, ttl: Duration::ZERO };
            self.with_names(|names| {
                self.move_handle(names, (handle, source), &all, source.standing_of_heir())
            });
        }
        Ok(data)
    }
}

/// Reads, and then takes in any change that the bytes may be of.
fn read_and_check(
    shared: &Arc<Shared>,
    source: &Arc<Source>,
    file: &OriginFile,
    bytes: &Range<u64>,
) -> Result<Vec<u8>> {
    let data = file.read(bytes).map_err(|error| {
        let _ = source.repair(shared, Obstacle::Outage(error));
        // That is no outage: the descriptor has lost the name that it reads by.
        let is_lost = file.is_adrift() && source.standing.load() == Standing::Detached;
        if is_lost { Error::Stale } else { error }
    })?;
    let ended = Instant::now();
    if file.stamp_from_server()? != Some(source.attributes().stamp()) {
        let now = source.repair(shared, Obstacle::NewStamp(ended))?;
        if file.is_adrift() && !std::ptr::eq(&*now, file) {
            return read_and_check(shared, source, &now, bytes);
        }
        source.check_stray(shared, file, bytes.start, &data)?;
    }
    Ok(data)
}

fn read_changing(
    shared: &Arc<Shared>,
    source: &Arc<Source>,
    wanted: &Range<u64>,
) -> Result<Vec<u8>> {
    for _ in 0..MOST_TRIES {
        let data =
            read_and_check(shared, source, &*source.repair(shared, Obstacle::NotOpen)?, wanted)?;
        // If it has grown since the read, a short reply would pass for its end.
        let is_whole = wanted.start + data.len() as u64 >= wanted.end.min(source.attributes().size);
        if is_whole || source.standing.load() == Standing::Detached {
            return Ok(data);
        }
    }
    Err(Error::Truncated)
}
