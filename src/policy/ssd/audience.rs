//! Who is playing what, and which of them count as viewers.
//!
//! A stream is a viewing once it has read more than a probe does. Its speed and its volume
//! beyond that say nothing: a transcode reads flat out, and so does a subtitle extractor.

use std::ops::Range;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::Refusal;
use super::popularity::Popularity;
use super::probes::{Probe, Probes};
use super::records::{Layout, Name, SegmentId};
use crate::policy::ids::StreamId;
use crate::units::MIB;

/// ffprobe reads up to 5 MB of a head, and the kernel reads on a little.
const PROBE_BYTES: u64 = 8 * MIB;
/// A stream that is silent this long no longer holds its segment in play.
const IDLE_SECONDS: f64 = 60.0;
/// A new stream that takes a title up where another left it, within this long, is the same
/// viewer back from a pause.
const RESUME_SECONDS: f64 = 12.0 * 3600.0;
/// Players go back a little on resuming, and had read ahead before the pause.
const RESUME_BYTES: u64 = 256 * MIB;
/// A new stream that reads on from where another fell silent, within so many bytes and seconds, is
/// the same reader: a player of music may take a few megabytes every ten minutes.
const BURST_STEP: u64 = MIB;
const BURST_SECONDS: f64 = 3600.0;
const MOST_PLAYS_OF_A_TITLE: usize = 256;
const MOST_TITLES: usize = 4096;

struct Play {
    stream: StreamId,
    began_at: f64,
    read_at: f64,
    open: bool,
    read: u64,
    /// Its current sequential run.
    run: Range<u64>,
    segment: Option<SegmentId>,
    /// The bands that it has been counted in, one bit each.
    counted: u8,
    /// Why its current segment is streamed. The decision holds until the next.
    refused: Option<Refusal>,
    /// The title's probes before this stream, which is taken for one until it is a viewing.
    probed: Option<Probe>,
}

impl Play {
    fn is_playing(&self, now: f64) -> bool {
        self.open && now - self.read_at < IDLE_SECONDS
    }
}

/// What one read adds to the record.
#[derive(Default)]
pub(super) struct News {
    /// Why all of the read lies in a segment that is being streamed.
    pub refused: Option<Refusal>,
    /// The segment that the stream was in before.
    pub previous: Option<SegmentId>,
    /// The bands that have one more viewing, one bit each.
    pub bands: u8,
    /// A viewer has come, who is not back from a pause.
    pub begins: bool,
    /// The stream has just turned out to be a viewing, after this run.
    pub first_run: Option<Range<u64>>,
}

#[derive(Default)]
pub(super) struct Audience {
    plays: FxHashMap<Name, SmallVec<[Play; 1]>>,
}

impl Audience {
    pub fn read(
        &mut self,
        now: f64,
        (layout, probes): (Layout, &mut Probes),
        (name, size): (Name, u64),
        (stream, sequential): (StreamId, bool),
        bytes: &Range<u64>,
    ) -> News {
        if self.plays.len() > MOST_TITLES {
            self.forget_the_oldest();
        }
        let plays = self.plays.entry(name).or_default();
        let own = plays.iter().rposition(|play| play.stream == stream);
        let reads_on = |play: &Play| {
            (IDLE_SECONDS..BURST_SECONDS).contains(&(now - play.read_at))
                && bytes.start > 0
                && play.run.end.abs_diff(bytes.start) <= BURST_STEP
        };
        let earlier = own.is_none().then(|| plays.iter().rposition(reads_on)).flatten();
        earlier.inspect(|&slot| plays[slot].stream = stream);
        let sequential = sequential || earlier.is_some();
        let slot = own.or(earlier).unwrap_or_else(|| {
            plays.retain(|play| {
                now - play.read_at < if play.counted == 0 { BURST_SECONDS } else { RESUME_SECONDS }
            });
            if plays.len() >= MOST_PLAYS_OF_A_TITLE {
                let stalest =
                    plays.iter().enumerate().min_by(|a, b| a.1.read_at.total_cmp(&b.1.read_at));
                plays.swap_remove(stalest.map_or(0, |(slot, _)| slot));
            }
            let (run, segment, refused) = (bytes.clone(), None, None);
            plays.push(Play {
                stream,
                began_at: now,
                read_at: now,
                open: true,
                read: 0,
                run,
                segment,
                counted: 0,
                refused,
                probed: probes.get(name),
            });
            plays.len() - 1
        });

        let play = &mut plays[slot];
        let segment = layout.segment_at(bytes.end - 1);
        let previous = play.segment.replace(segment);
        if previous != Some(segment) {
            play.refused = None;
        }
        play.run =
            if sequential { play.run.start.min(bytes.start)..bytes.end } else { bytes.clone() };
        (play.read_at, play.open) = (now, true);
        let enough = PROBE_BYTES.min(size - size / 4);
        let was_viewing = play.read >= enough;
        play.read += bytes.end - bytes.start;
        if play.read < enough {
            probes.note(now, name, play.read);
            return News { previous, ..News::default() };
        }
        if was_viewing
            && previous == Some(layout.segment_at(bytes.start))
            && previous == Some(segment)
        {
            return News { previous, refused: play.refused, ..News::default() };
        }
        if !was_viewing {
            probes.restore(name, play.probed);
        }

        let run = play.run.clone();
        // A band is judged by where its segments start, so that is how it is counted.
        let first = layout.segment_at(if was_viewing { bytes.start } else { run.start });
        let band = |id| Popularity::band(layout.span(id, crate::units::Bytes(size)).start, size);
        let touched = (band(first)..=band(segment)).fold(0, |bits, band| bits | 1 << band);
        let resumes = |other: &&Play| {
            let near = other.run.end.abs_diff(run.start) <= RESUME_BYTES.min(size / 16);
            other.counted != 0
                && other.stream != stream
                && !other.is_playing(now)
                && run.start > 0
                && near
        };
        let inherited =
            if was_viewing { None } else { plays.iter().rfind(resumes).map(|other| other.counted) };
        let play = &mut plays[slot];
        play.counted |= inherited.unwrap_or(0);
        let bands = touched & !play.counted;
        play.counted |= bands;
        if bands != 0 {
            play.refused = None;
        }
        let first_run =
            (!was_viewing).then(|| run.start.max(run.end.saturating_sub(2 * PROBE_BYTES))..run.end);
        News {
            previous,
            bands,
            begins: !was_viewing && inherited.is_none(),
            first_run,
            refused: None,
        }
    }

    fn forget_the_oldest(&mut self) {
        let last_read = |plays: &[Play]| plays.iter().map(|play| play.read_at).fold(0.0, f64::max);
        let mut titles: Vec<_> =
            self.plays.iter().map(|(&name, plays)| (last_read(plays), name)).collect();
        titles.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        for (_, name) in &titles[..titles.len() / 2] {
            self.plays.remove(name);
        }
    }

    fn play(&mut self, name: Name, stream: StreamId) -> Option<&mut Play> {
        self.plays.get_mut(&name)?.iter_mut().rfind(|play| play.stream == stream)
    }

    pub fn close(&mut self, name: Name, stream: StreamId) {
        if let Some(play) = self.play(name, stream) {
            play.open = false;
        }
    }

    /// The standing refusal of the stream's current segment, if `id` is that segment.
    pub fn refusal(
        &mut self,
        name: Name,
        stream: StreamId,
        id: SegmentId,
    ) -> Option<&mut Option<Refusal>> {
        self.play(name, stream)
            .filter(|play| play.segment == Some(id))
            .map(|play| &mut play.refused)
    }

    fn playing(&self, now: f64, name: Name) -> impl Iterator<Item = &Play> {
        self.plays.get(&name).into_iter().flatten().filter(move |play| play.is_playing(now))
    }

    pub fn is_in_play(&self, now: f64, name: Name, id: SegmentId) -> bool {
        self.playing(now, name).any(|play| play.segment == Some(id))
    }

    /// Whether someone who is more than a probe is reading the title.
    pub fn is_viewed(&self, now: f64, name: Name) -> bool {
        self.playing(now, name).any(|play| play.counted != 0)
    }

    pub fn playing_since(&self, now: f64, name: Name) -> Option<f64> {
        self.playing(now, name).map(|play| play.began_at).reduce(f64::min)
    }
}
