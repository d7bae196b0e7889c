//! The stream tracker: finds the viewer behind each read, across file handles, and knows
//! which streams want pages ahead of time.

mod buffer;
mod cursor;
mod viewer;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;
use slotmap::{SecondaryMap, SlotMap};

pub(super) use buffer::Bounds;
pub(super) use cursor::Horizon;
pub(super) use viewer::{Motion, Reach, Stream};

use super::ids::{Geometry, Moment, PageIndex, Reader, StreamId, TitleId};
use crate::units::MIB;

/// How long a stream waits for its player to reopen the file.
const REOPEN_WAIT: Duration = Duration::from_secs(10);
/// A stream that reads nothing for this long has ended, though its handle is open.
const IDLE_LIMIT: Duration = Duration::from_secs(60);
/// The most streams that wait for a reopen. A library scan leaves one on every file.
const MOST_CLOSED: usize = 1024;
/// The kernel asks for so much of a file's start at once, and its requests arrive in any order.
const OPENING_BYTES: u64 = MIB;

/// Pages that a stream wants ahead of time.
#[derive(Clone, Debug)]
pub(crate) struct Wanted {
    pub(super) title: TitleId,
    pub reader: Reader,
    /// From the first that it lacks to the last that it wants.
    pub pages: Range<PageIndex>,
    /// Whether it comes to the first within a second or so.
    pub is_near: bool,
    /// How soon it does.
    pub in_hand: Duration,
    pub bytes_in_hand: u64,
    pub is_starved: bool,
}

#[derive(Default)]
pub(super) struct Tracker {
    streams: SlotMap<StreamId, Stream>,
    by_reader: FxHashMap<Reader, StreamId>,
    by_title: SecondaryMap<TitleId, Vec<StreamId>>,
    /// Every stream, with the time that it was last checked for idleness, oldest first.
    watched: VecDeque<(Moment, StreamId)>,
    /// Closes, oldest first.
    closed: VecDeque<(Moment, StreamId)>,
    wanting: VecDeque<StreamId>,
}

impl Tracker {
    /// How many streams have a handle open.
    pub fn playing(&self) -> usize {
        self.by_reader.len()
    }

    pub fn streams_of(&self, title: TitleId) -> u32 {
        self.by_title.get(title).map_or(0, |streams| streams.len() as u32)
    }

    pub fn stream(&mut self, id: StreamId) -> &mut Stream {
        &mut self.streams[id]
    }

    pub fn get_mut(&mut self, id: StreamId) -> Option<&mut Stream> {
        self.streams.get_mut(id)
    }

    pub fn stream_of(&self, reader: Reader) -> Option<(StreamId, &Stream)> {
        self.by_reader.get(&reader).map(|&id| (id, &self.streams[id]))
    }

    /// A page of this title has been evicted, or its fetch has failed.
    pub fn lost(
        &mut self,
        (title, index): (TitleId, PageIndex),
        pages: Geometry,
        has_failed: bool,
    ) {
        for &id in self.by_title.get(title).into_iter().flatten() {
            self.streams[id].lacks_again(index, pages, has_failed);
        }
    }

    /// Returns the stream, what the read says of it, and the time since its last read.
    pub fn read(
        &mut self,
        now: Moment,
        reader: Reader,
        title: TitleId,
        bytes: &Range<u64>,
    ) -> (StreamId, Motion, Duration) {
        let id = match self.by_reader.get(&reader) {
            Some(&id) => id,
            None => self.attach(now, reader, title, bytes.start),
        };
        let stream = &mut self.streams[id];
        assert_eq!(stream.title, title, "a reader stays with one title");
        let elapsed = now.since(std::mem::replace(&mut stream.last_active, now));
        (id, stream.read(now, bytes), elapsed)
    }

    /// Gives a handle's first read to the stream that it continues, or to a new one.
    fn attach(&mut self, now: Moment, reader: Reader, title: TitleId, offset: u64) -> StreamId {
        let id = self.resumed_by(title, offset).unwrap_or_else(|| {
            let id = self.streams.insert(Stream::new(now, title));
            self.by_title.entry(title).expect("a live title").or_default().push(id);
            self.watched.push_back((now, id));
            id
        });
        self.streams[id].resume_at(offset);
        // The old handle's close may still be on its way.
        if let Some(old) = self.streams[id].reader.replace(reader) {
            self.by_reader.remove(&old);
        }
        self.by_reader.insert(reader, id);
        id
    }

    fn resumed_by(&self, title: TitleId, offset: u64) -> Option<StreamId> {
        if offset == 0 {
            return None;
        }
        let candidates = self.by_title.get(title)?.iter().filter_map(|&id| {
            let stream = &self.streams[id];
            let is_open = stream.reader.is_some();
            match stream.continued_by(offset) {
                Some((distance, _)) => Some((distance, is_open, id)),
                // A player that reopens for every range also reopens to jump back.
                None => (!is_open && offset >= OPENING_BYTES && stream.has_read(offset))
                    .then_some((u64::MAX, is_open, id)),
            }
        });
        candidates.min().map(|(.., id)| id)
    }

    pub fn close(&mut self, now: Moment, reader: Reader) -> Option<StreamId> {
        let id = self.by_reader.remove(&reader)?;
        let stream = &mut self.streams[id];
        stream.reader = None;
        stream.last_active = now;
        self.closed.push_back((now, id));
        Some(id)
    }

    /// Removes and returns one stream that has ended by `now`.
    pub fn pop_ended(&mut self, now: Moment) -> Option<(StreamId, TitleId)> {
        while let Some(&(at, id)) = self.closed.front()
            && (now.since(at) >= REOPEN_WAIT || self.closed.len() > MOST_CLOSED)
        {
            self.closed.pop_front();
            if self.streams.get(id).is_some_and(|s| s.reader.is_none() && s.last_active == at) {
                return Some(self.end(id));
            }
        }
        while let Some(&(checked, id)) = self.watched.front()
            && now.since(checked) >= IDLE_LIMIT / 4
        {
            self.watched.pop_front();
            match self.streams.get(id) {
                Some(stream) if now.since(stream.last_active) >= IDLE_LIMIT => {
                    return Some(self.end(id));
                }
                Some(_) => self.watched.push_back((now, id)),
                None => {}
            }
        }
        None
    }

    fn end(&mut self, id: StreamId) -> (StreamId, TitleId) {
        let stream = self.streams.remove(id).expect("a live stream");
        if let Some(reader) = stream.reader {
            self.by_reader.remove(&reader);
        }
        let siblings = &mut self.by_title[stream.title];
        siblings.retain(|&other| other != id);
        if siblings.is_empty() {
            self.by_title.remove(stream.title);
        }
        (id, stream.title)
    }

    pub fn plan_read_ahead(&mut self, now: Moment, id: StreamId, horizon: Horizon) {
        if self.streams[id].plan(now, horizon) {
            self.enqueue(id);
        }
    }

    /// Returns whether the stream wants any page.
    pub fn plan_buffer(&mut self, id: StreamId, bounds: Bounds) -> bool {
        let wants_any = self.streams[id].plan_buffer(bounds);
        wants_any.then(|| self.enqueue(id));
        wants_any
    }

    fn enqueue(&mut self, id: StreamId) {
        if !std::mem::replace(&mut self.streams[id].queued_for_read_ahead, true) {
            self.wanting.push_back(id);
        }
    }

    /// Shows `is_lacking` the pages that the streams want, each in order until it says yes to one.
    /// Those that it passes over are not shown again. A stream whose handle is closed wants none.
    pub fn survey(
        &mut self,
        now: Moment,
        pages: Geometry,
        mut is_lacking: impl FnMut(&Wanted) -> bool,
    ) {
        let Self { streams, wanting, .. } = self;
        wanting.retain(|&id| {
            let Some(stream) = streams.get_mut(id) else { return false };
            stream.queued_for_read_ahead = false;
            let (Some(reader), title) = (stream.reader, stream.title) else { return false };
            for cursor in stream.cursors.iter_mut().filter(|it| it.wants_any()) {
                let (end, is_starved) =
                    (cursor.wanted.end.max(cursor.buffer.pages.end), cursor.buffer.is_starved(now));
                for is_near in [true, false] {
                    if !is_near {
                        cursor.buffer.pages.start =
                            cursor.buffer.pages.start.max(cursor.wanted.end);
                    }
                    while !cursor.range(is_near).is_empty() {
                        let first = cursor.range(is_near).start;
                        let offset = first.0 * pages.page_bytes();
                        let wanted = Wanted {
                            title,
                            reader,
                            pages: first..end,
                            is_near,
                            in_hand: cursor.time_to(stream.last_active, offset),
                            bytes_in_hand: offset.saturating_sub(cursor.span.end),
                            is_starved,
                        };
                        if is_lacking(&wanted) {
                            break;
                        }
                        cursor.range(is_near).start.0 += 1;
                    }
                }
                stream.queued_for_read_ahead |= cursor.wants_any();
            }
            stream.queued_for_read_ahead
        });
    }

    /// The next page that some stream wants within a second or so.
    pub fn next_wanted(&mut self) -> Option<(StreamId, Reader, PageIndex)> {
        while let Some(&id) = self.wanting.front() {
            if let Some(stream) = self.streams.get_mut(id) {
                if let Some(reader) = stream.reader
                    && let Some(index) = stream.take_wanted()
                {
                    return Some((id, reader, index));
                }
                stream.queued_for_read_ahead = false;
            }
            self.wanting.pop_front();
        }
        None
    }
}
