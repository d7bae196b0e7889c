//! The pipeline's [`Owner`], and the reads that go past the cache: what has been appended to a file
//! since it was opened, and all of a file while it is being written through the mount or keeps changing
//! behind it. Those bytes are of no version, so nothing keeps or shares them.

use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::calls::{Call, Calls};
use super::entry::{Entry, current};
use super::handles::next_standing;
use super::identify::check_stray;
use super::judge::Judge;
use crate::error::{Error, Result};
use crate::origin::OriginFile;
use crate::policy::change::{Phase, Stability};
use crate::policy::health::Patience;
use crate::read::{Handle, Obstacle, Owner, Pipeline, Reply, Source};
use crate::units::MIB;

/// A reader this far behind a recording's end moves on to all of it, and so gets read-ahead.
const FAR_BEHIND: u64 = 8 * MIB;
const MOST_TRIES: u32 = 16;

pub(super) struct DirectReads {
    this: Weak<Self>,
    calls: Arc<Calls>,
    judge: Arc<Judge>,
    pipeline: Arc<Pipeline>,
}

impl Owner for DirectReads {
    fn repair(&self, source: &Arc<Source>, obstacle: Obstacle) -> Result<Arc<OriginFile>> {
        self.judge.repair(source, obstacle)
    }

    fn check_bytes(
        &self,
        source: &Source,
        file: &OriginFile,
        offset: u64,
        data: &[u8],
    ) -> Result<()> {
        check_stray((&self.calls.origin.tree, source), file, offset, data)
    }

    fn explain(&self, source: &Source, error: Error) -> Error {
        self.calls.explain(source.inode, error)
    }

    fn missed(&self, source: &Source) {
        self.calls.names.lock().catalog.nodes.invalidate(source.inode);
    }

    fn read_past_cache(
        &self,
        (handle, source): (Handle, &Arc<Source>),
        wanted: Range<u64>,
        reply: Reply,
    ) -> Option<Reply> {
        let Some((patience, this)) = self.beyond_title(source, &wanted).zip(self.this.upgrade())
        else {
            return Some(reply);
        };
        this.read((handle, Arc::clone(source)), wanted, patience, reply);
        None
    }
}

impl DirectReads {
    pub fn new(calls: Arc<Calls>, judge: Arc<Judge>, pipeline: Arc<Pipeline>) -> Arc<Self> {
        Arc::new_cyclic(|this: &Weak<Self>| {
            pipeline.set_owner(this.clone());
            Self { this: this.clone(), calls, judge, pipeline }
        })
    }

    /// How long to wait for the origin, if it may have more for this read than the title has.
    fn beyond_title(&self, source: &Source, wanted: &Range<u64>) -> Option<Patience> {
        if wanted.is_empty() {
            return None;
        } else if source.phase().is_direct() {
            return Some(Patience::Read);
        }
        let tables = self.calls.names.lock();
        let known = current(&tables.catalog, source.inode).ok();
        let is_growing = tables.catalog.nodes.get(source.inode).is_ok_and(|it| it.is_growing());
        drop(tables);
        let size = source.attributes().size.max(known.map_or(0, |it| it.attributes.size));
        // A file that is being written afresh may have been seen when it was still short.
        let is_unsettled = matches!(*source.checks.stability.lock(), Stability::Rewritten(_));
        if (is_growing || is_unsettled || size > source.title.size.0) && wanted.start < size {
            return Some(Patience::Read);
        }
        // At the end, a recording may have more by now.
        let is_due = known.is_some_and(|it| it.ttl.is_zero() || is_unsettled)
            && source.phase() != Phase::Gone;
        (wanted.start >= size && is_due).then_some(Patience::Brief)
    }

    fn read(
        self: &Arc<Self>,
        (handle, source): (Handle, Arc<Source>),
        wanted: Range<u64>,
        patience: Patience,
        reply: Reply,
    ) {
        let (from, range) = (Arc::clone(&source), wanted.clone());
        let read = move |this: &Arc<Self>, _: &Call| match from.phase() {
            Phase::Written => this.read_written(handle, &from, &range),
            Phase::Changing => this.read_changing(&from, &range),
            _ => this.read_appended(handle, &from, &range),
        };
        self.calls.ask(self, (source.inode, patience), read, move |this, data| {
            let readers = &this.pipeline.readers;
            match data {
                _ if readers.has_moved_on(handle, &source) => {
                    this.pipeline.read(
                        handle,
                        wanted.start,
                        (wanted.end - wanted.start) as u32,
                        reply,
                    );
                }
                Ok(data) => {
                    readers
                        .count_uncached(handle, &(wanted.start..wanted.start + data.len() as u64));
                    source.show(wanted.start, &[&data], reply);
                }
                // It has read all of the version that is known.
                Err(_) if patience == Patience::Brief => reply(Ok(&[])),
                Err(_) if source.is_detached() && wanted.start >= source.attributes().size => {
                    reply(Ok(&[]))
                }
                Err(error) => {
                    readers.count_failure(&source, error);
                    reply(Err(error));
                }
            }
        });
    }

    fn read_written(
        &self,
        handle: Handle,
        source: &Arc<Source>,
        wanted: &Range<u64>,
    ) -> Result<Vec<u8>> {
        let tables = self.calls.names.lock();
        let own = tables.files.writers.get(&handle).filter(|writing| writing.is_readable);
        let own = own.map(|writing| Arc::clone(&writing.writer));
        drop(tables);
        if let Some(writer) = own {
            return writer.file.read(wanted);
        }
        // A direct read would make the origin write its dirty pages out first.
        let file = self.repair(source, Obstacle::DirectIoRefused)?;
        // A descriptor of rclone's goes on with the size that the file had when it was opened.
        if file.filesystem.reads_by_path() && !file.is_adrift() {
            return OriginFile::open_buffered(file.held())?.read(wanted);
        }
        file.read(wanted)
    }

    fn read_appended(
        &self,
        handle: Handle,
        source: &Arc<Source>,
        wanted: &Range<u64>,
    ) -> Result<Vec<u8>> {
        // The cache above takes a short reply for the end of the file, so it must not be
        // shorter than any size that has been given out.
        if source.attributes().size < wanted.end {
            self.judge.catch_up(source)?;
        }
        let file = self.repair(source, Obstacle::NotOpen)?;
        let bytes = wanted.start..wanted.end.min(source.attributes().size);
        if bytes.is_empty() {
            return Ok(Vec::new());
        }
        let data = self.read_and_check(source, &file, &bytes)?;
        match source.phase() {
            Phase::Written => return self.read_written(handle, source, wanted),
            Phase::Changing => return self.read_changing(source, wanted),
            _ if (data.len() as u64) < bytes.end - bytes.start => return Err(Error::Truncated),
            _ => {}
        }
        let (inode, generation, attributes) =
            (source.inode, source.generation, source.attributes());
        if attributes.size > bytes.end + FAR_BEHIND {
            let all = Entry { inode, generation, attributes, ttl: Duration::ZERO };
            self.calls.names.with(|tables| {
                self.judge.handles.move_on(tables, (handle, source), &all, next_standing(source))
            });
        }
        Ok(data)
    }

    fn read_changing(&self, source: &Arc<Source>, wanted: &Range<u64>) -> Result<Vec<u8>> {
        for _ in 0..MOST_TRIES {
            let data =
                self.read_and_check(source, &*self.repair(source, Obstacle::NotOpen)?, wanted)?;
            // If it has grown since the read, a short reply would pass for its end.
            let is_whole =
                wanted.start + data.len() as u64 >= wanted.end.min(source.attributes().size);
            if is_whole || source.is_detached() {
                return Ok(data);
            }
        }
        Err(Error::Truncated)
    }

    /// Reads, and then takes in any change that the bytes may be of.
    fn read_and_check(
        &self,
        source: &Arc<Source>,
        file: &OriginFile,
        bytes: &Range<u64>,
    ) -> Result<Vec<u8>> {
        let data = file.read(bytes).map_err(|error| {
            let _ = self.repair(source, Obstacle::Outage(error));
            // That is no outage: the descriptor has lost the name that it reads by.
            if file.is_adrift() && source.is_detached() { Error::Stale } else { error }
        })?;
        let ended = Instant::now();
        if file.stamp_from_server()? != Some(source.attributes().stamp()) {
            let now = self.repair(source, Obstacle::NewStamp(ended))?;
            if file.is_adrift() && !std::ptr::eq(&*now, file) {
                return self.read_and_check(source, &now, bytes);
            }
            self.check_bytes(source, file, bytes.start, &data)?;
        }
        Ok(data)
    }
}
