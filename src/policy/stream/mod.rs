//! The stream tracker: finds the viewer behind each read, across file handles, and takes
//! the streams in turn for read-ahead.

mod cursor;
mod viewer;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;
use slotmap::{SecondaryMap, SlotMap};

pub(super) use cursor::Horizon;
pub(super) use viewer::{Motion, Stream};

use super::ids::{Moment, PageIndex, Reader, StreamId, TitleId};
use crate::units::MIB;

/// How long a stream waits for its player to reopen the file.
const REOPEN_WAIT: Duration = Duration::from_secs(10);
/// A stream that reads nothing for this long has ended, though its handle is open.
const IDLE_LIMIT: Duration = Duration::from_secs(60);
/// The most streams that wait for a reopen. A library scan leaves one on every file.
const MOST_CLOSED: usize = 1024;
/// The kernel asks for so much of a file's start at once, and its requests arrive in any order.
const OPENING_BYTES: u64 = MIB;
/// A stream's turn at read-ahead is this many pages, so a hard disk seeks once for them.
const TURN_PAGES: u32 = 8;

/// A page that a stream wants ahead of time.
pub(super) struct Wanted {
    pub stream: StreamId,
    pub reader: Reader,
    pub title: TitleId,
    pub index: PageIndex,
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
    turn_used: u32,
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
        let stream = &mut self.streams[id];
        if stream.plan(now, horizon) && !stream.queued_for_read_ahead {
            stream.queued_for_read_ahead = true;
            self.wanting.push_back(id);
        }
    }

    /// Of the streams that want a page, moves the one of least `urgency` to the front, if that is
    /// less than `rival`. `urgency` is given the reader and how soon it comes to that page.
    pub fn favour<U: Ord>(
        &mut self,
        page_bytes: u64,
        rival: U,
        urgency: impl Fn(Reader, Duration) -> U,
    ) -> bool {
        let rank = |(slot, id): (usize, &StreamId)| {
            let stream = self.streams.get(*id)?;
            Some((urgency(stream.reader?, stream.time_in_hand(page_bytes)?), slot))
        };
        let best = self.wanting.iter().enumerate().filter_map(rank).min();
        let slot = best.filter(|(urgency, _)| *urgency < rival).map(|(_, slot)| slot);
        if let Some(slot @ 1..) = slot {
            self.wanting.swap(0, slot);
        }
        self.turn_used *= u32::from(slot.is_none());
        slot.is_some()
    }

    /// The next page to read ahead. A stream whose handle is closed wants none.
    pub fn next_wanted(&mut self) -> Option<Wanted> {
        if self.turn_used == TURN_PAGES {
            self.turn_used = 0;
            self.wanting.rotate_left(1);
        }
        while let Some(&id) = self.wanting.front() {
            if let Some(stream) = self.streams.get_mut(id) {
                if let Some(reader) = stream.reader
                    && let Some(index) = stream.take_wanted()
                {
                    self.turn_used += 1;
                    return Some(Wanted { stream: id, reader, title: stream.title, index });
                }
                stream.queued_for_read_ahead = false;
            }
            self.wanting.pop_front();
            self.turn_used = 0;
        }
        None
    }
}
