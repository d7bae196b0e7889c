//! The SSD tier's decisions for one read:
//!
//! 1. [`Ssd::visit`] counts it, and says whether it is stored and which bytes to offer.
//! 2. [`Ssd::admit`] stores or streams each offered page, and evicts to make room.
//! 3. [`Ssd::filled`] makes the page readable.

mod admission;
mod audience;
mod expectations;
mod folders;
mod forecast;
mod guesses;
mod history;
mod neighbours;
mod pacing;
mod pins;
mod popularity;
mod probes;
mod records;
mod rows;
mod rules;
mod stored_titles;
#[cfg(test)]
mod tests;
mod viewings;

use std::ops::Range;

use rustc_hash::FxHashMap;

pub(crate) use admission::{Fill, Needs, Refusal, Sponsor, charge_for};
pub(crate) use expectations::{Expectation, GuessedBytes, Outcomes, Term};
pub(crate) use forecast::Lessons;
pub(crate) use history::{
    DAY, DAY_WEIGHTS, EPOCH, EPOCHS_A_WEEK, Epoch, HALF_LIVES, HOUR, History, epoch_at,
};
pub(crate) use pins::Pin;
pub(crate) use popularity::{BANDS, Popularity};
pub(crate) use records::{
    Blocks, CacheKey, FileNumber, Layout, Name, Partition, Segment, SegmentId, TitleRecord, Titles,
    Version,
};
pub(crate) use rows::{Rows, TitleRow};
pub(crate) use rules::nac::FetchCosts;
pub(crate) use rules::{RULES, Rule};
pub(crate) use stored_titles::Erasure;

use super::budget::Budget;
use super::ids::{Moment, StreamId};
use audience::Audience;
use forecast::Forecast;
use pacing::Pacing;
use rules::Outlook;
use stored_titles::StoredTitles;

/// The value that Carbunar et al. (2013, section 9.1) settle on.
pub(crate) const PBC_STABILITY: f64 = 10.0;
/// The forecast looks ahead for this part of the time that the budget takes to rewrite the
/// cache, within these limits. What is stored can be replaced no sooner.
const HORIZON_SHARE: f64 = 0.25;
const HORIZONS: [f64; 2] = [3.0 * HOUR, 7.0 * DAY];

#[derive(Clone, Copy)]
pub(crate) struct SsdSettings {
    pub layout: Layout,
    pub rule: &'static dyn Rule,
    /// The space for segments, in bytes.
    pub capacity: u64,
    /// What the index has room for. Titles are allowed twice as many, for their history.
    pub most_segments: usize,
    /// PBC's cache stability factor.
    pub stability: f64,
    /// Whether the forecast may use daily and weekly rhythm.
    pub uses_rhythm: bool,
}

/// Who keeps a title from being a victim.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Holder {
    Warm,
    /// It has the title's file open, by passthrough.
    Kernel,
}

#[derive(Default)]
struct Holds {
    /// By `Holder`.
    by: [u32; 2],
    /// Space that was evicted all the same, and that the kernel's open file still takes.
    unfreed: u64,
}

/// What the tier makes of a read.
#[derive(Debug, Default)]
pub(crate) struct Verdict {
    /// The file that holds all of it.
    pub stored_in: Option<FileNumber>,
    /// The bytes whose pages should be offered to [`Ssd::admit`], once they are in RAM.
    pub offer: Option<Range<u64>>,
}

pub(crate) struct Ssd {
    pub budget: Budget,
    /// The bytes that were not stored, by [`Refusal`].
    pub refused: [u64; Refusal::ALL.len()],
    pub guessed: Outcomes,
    settings: SsdSettings,
    stored_titles: StoredTitles,
    audience: Audience,
    pacing: Pacing,
    holds: FxHashMap<Name, Holds>,
    /// The sum of each hold's `unfreed`.
    unfreed: u64,
    /// Space that the directory has given to other things than segments.
    set_aside: u64,
    /// The serial number of each fill under way, by its file and offset.
    filling: FxHashMap<(FileNumber, u64), u64>,
    serial: u64,
    next_file: FileNumber,
}

impl Ssd {
    /// Takes over what an earlier run stored, and evicts what no longer fits.
    pub fn new(
        now: Moment,
        settings: SsdSettings,
        budget: Budget,
        (titles, lessons): (Titles, Lessons),
    ) -> Self {
        let days =
            budget.limit().map_or(0.0, |limit| settings.capacity as f64 / limit.max(1) as f64);
        let horizon = (HORIZON_SHARE * days * DAY).clamp(HORIZONS[0], HORIZONS[1]);
        let outlook = Outlook {
            layout: settings.layout,
            forecast: Forecast::new(now.seconds(), lessons, horizon, settings.uses_rhythm),
            probes: Default::default(),
            expected: FxHashMap::default(),
            inflation: 0.0,
            stability: settings.stability,
            fetch_costs: None,
            has_coordinator: false,
        };
        let last_file = titles.values().map(|title| title.file.0).max();
        let mut ssd = Self {
            budget,
            refused: Default::default(),
            guessed: Outcomes::default(),
            settings,
            stored_titles: StoredTitles::new(now.seconds(), outlook, settings.rule, titles),
            pacing: Pacing::new(now.seconds()),
            audience: Audience::default(),
            holds: FxHashMap::default(),
            filling: FxHashMap::default(),
            unfreed: 0,
            set_aside: 0,
            serial: 0,
            next_file: FileNumber(last_file.unwrap_or(0) + 1),
        };
        ssd.shrink_to_fit(now.seconds());
        ssd
    }

    fn title(&self, cache_key: &CacheKey) -> Option<&TitleRecord> {
        self.stored_titles.title(cache_key.name).filter(|title| title.version == cache_key.version)
    }

    /// The title has been opened in this version, so any other is gone. Its history stays.
    pub fn opened(&mut self, cache_key: &CacheKey) {
        let known = self.stored_titles.title(cache_key.name);
        if known.is_some_and(|title| title.version != cache_key.version) {
            self.evict(cache_key.name);
            self.stored_titles.edit_title(cache_key.name, |title, _| {
                (title.version, title.file, title.pin) = (cache_key.version, FileNumber(0), None)
            });
        }
    }

    pub fn closed(&mut self, name: Name, stream: StreamId) {
        self.audience.close(name, stream);
    }

    /// The file that holds all of `bytes`, if it is stored.
    pub fn find(&self, cache_key: &CacheKey, bytes: &Range<u64>) -> Option<FileNumber> {
        let (layout, title) = (self.settings.layout, self.title(cache_key)?);
        let mut parts = layout.split(bytes);
        let holds = |(id, part): (SegmentId, Range<u64>)| {
            title.segment(id).is_some_and(|segment| {
                segment.blocks == Blocks::All
                    || layout.blocks(&part).all(|block| segment.blocks.has(block))
            })
        };
        parts.all(holds).then_some(title.file)
    }

    /// The version of a path that has segments.
    pub fn stored_version(&self, name: Name) -> Option<Version> {
        self.stored_titles
            .title(name)
            .filter(|title| !title.segments.is_empty())
            .map(|title| title.version)
    }

    pub fn stored_bytes(&self, cache_key: &CacheKey) -> u64 {
        self.title(cache_key).map_or(0, |title| self.bytes_of(title))
    }

    pub fn stored_runs(&self, cache_key: &CacheKey) -> Vec<Range<u64>> {
        let Some(title) = self.title(cache_key) else { return Vec::new() };
        let (size, mut start) = (title.version.size.0, 0);
        let gaps =
            self.gaps(cache_key.name, title.file).into_iter().chain(std::iter::once(size..size));
        let runs = gaps.map(|gap| std::mem::replace(&mut start, gap.end)..gap.start);
        runs.filter(|run| !run.is_empty()).collect()
    }

    /// The version of a path that was last viewed or stored, and whether it has been viewed.
    pub fn last_version(&self, name: Name) -> Option<(Version, bool)> {
        self.stored_titles
            .title(name)
            .map(|title| (title.version, title.popularity.most_reach() > 0.0))
    }

    fn bytes_of(&self, title: &TitleRecord) -> u64 {
        let layout = self.settings.layout;
        title
            .segments
            .iter()
            .map(|s| s.blocks.bytes_in(layout, &layout.span(s.id, title.version.size)))
            .sum()
    }

    /// Drops the title's segments, whatever their version. Returns how many bytes they held.
    pub fn evict(&mut self, name: Name) -> u64 {
        let Some(title) = self.stored_titles.title(name) else { return 0 };
        let (bytes, ids) =
            (self.bytes_of(title), Vec::from_iter(title.segments.iter().map(|s| s.id)));
        ids.into_iter().rev().for_each(|id| self.remove(name, id));
        bytes
    }

    /// The same, if they are of this version.
    pub fn evict_version(&mut self, cache_key: &CacheKey) {
        if self.stored_version(cache_key.name) == Some(cache_key.version) {
            self.evict(cache_key.name);
        }
    }

    /// All but what is pinned.
    pub fn evict_everything(&mut self) -> u64 {
        let names: Vec<Name> = self.stored_titles.titles().keys().copied().collect();
        names.into_iter().map(|name| self.evict_loose(name)).sum()
    }

    /// A segment of this file, or with `None` all of it, turned out to be unreadable.
    /// Returns whether it was still thought to be stored.
    pub fn lost(&mut self, name: Name, file: FileNumber, id: Option<SegmentId>) -> bool {
        let before = self.segment_count();
        match id {
            _ if self.owner(name, file).is_none() => {}
            Some(id) => self.remove(name, id),
            None => drop(self.evict(name)),
        }
        self.segment_count() < before
    }

    fn owner(&self, name: Name, file: FileNumber) -> Option<&TitleRecord> {
        self.stored_titles.title(name).filter(|title| title.file == file)
    }

    pub fn has(&self, name: Name, file: FileNumber, id: SegmentId) -> bool {
        self.owner(name, file).is_some_and(|title| title.segment(id).is_some())
    }

    /// Whether no block of the segment has been stored yet.
    pub fn is_blank(&self, name: Name, id: SegmentId) -> bool {
        self.stored_titles.subject(name, id).is_none_or(|it| it.segment.blocks.is_empty())
    }

    /// The ranges of a title's file that should be holes.
    pub fn gaps(&self, name: Name, file: FileNumber) -> Vec<Range<u64>> {
        let (Some(title), layout) = (self.owner(name, file), self.settings.layout) else {
            return Vec::new();
        };
        let (mut gaps, mut end) = (Vec::new(), 0);
        let mut stored =
            |bytes: Range<u64>| gaps.push(std::mem::replace(&mut end, bytes.end)..bytes.start);
        for Segment { id, blocks, .. } in &title.segments {
            let span = layout.span(*id, title.version.size);
            if *blocks == Blocks::All {
                stored(span);
            } else {
                let present =
                    layout.block.pages(&span).zip(0..).filter(|&(_, block)| blocks.has(block));
                present.for_each(|(block, _)| stored(layout.block.clip(block, &span)));
            }
        }
        stored(title.version.size.0..title.version.size.0);
        gaps.retain(|gap| !gap.is_empty());
        gaps
    }

    pub fn fills_under_way(&self) -> usize {
        self.filling.len()
    }

    fn remove(&mut self, name: Name, id: SegmentId) {
        if let Some(holds) =
            self.holds.get_mut(&name).filter(|holds| holds.by[Holder::Kernel as usize] > 0)
        {
            let charge =
                self.stored_titles.subject(name, id).map_or(0, |it| u64::from(it.segment.charge));
            holds.unfreed += charge;
            self.unfreed += charge;
        }
        if let Some(title) = self.stored_titles.title(name) {
            self.guessed.evicted(name, &self.settings.layout.span(id, title.version.size));
        }
        if let Some(file) = self.stored_titles.remove_segment(name, id) {
            self.cancel_fills(file, id);
        }
    }

    fn cancel_fills(&mut self, file: FileNumber, id: SegmentId) {
        let layout = self.settings.layout;
        self.filling.retain(|&(other, offset), _| (other, layout.segment_at(offset)) != (file, id));
    }

    /// Takes at least so much of the capacity for something else. Returns whether that evicted.
    pub fn set_aside(&mut self, now: Moment, bytes: u64) -> bool {
        let before = self.used_in_all();
        self.set_aside = self.set_aside.max(bytes);
        self.shrink_to_fit(now.seconds());
        self.used_in_all() < before
    }

    /// Keeps the title from being a victim until a matching [`Ssd::release`].
    pub fn hold(&mut self, name: Name, holder: Holder) {
        self.holds.entry(name).or_default().by[holder as usize] += 1;
    }

    pub fn release(&mut self, name: Name, holder: Holder) {
        let Some(holds) = self.holds.get_mut(&name) else { return };
        holds.by[holder as usize] -= 1;
        if holds.by[Holder::Kernel as usize] == 0 {
            self.unfreed -= std::mem::take(&mut holds.unfreed);
        }
        if holds.by == [0, 0] {
            self.holds.remove(&name);
        }
    }

    /// Space to give back to the file system, in this order and before any later fill.
    pub fn take_erasures(&mut self) -> Vec<Erasure> {
        std::mem::take(&mut self.stored_titles.erasures)
    }

    pub fn used(&self, partition: Partition) -> u64 {
        self.stored_titles.used(partition)
    }

    pub fn used_in_all(&self) -> u64 {
        [Partition::Primary, Partition::Secondary, Partition::Pinned]
            .map(|it| self.used(it))
            .iter()
            .sum()
    }

    /// The partition's own share. A porous primary partition may hold more.
    pub fn share(&self, partition: Partition) -> u64 {
        let secondary = self.settings.capacity / 100 * self.settings.rule.split().secondary_percent;
        if partition == Partition::Secondary {
            secondary
        } else {
            self.settings.capacity - secondary
        }
    }

    /// See [`Forecast::half_life`].
    pub fn half_life(&self) -> f64 {
        self.stored_titles.outlook.forecast.half_life()
    }

    pub fn segment_count(&self) -> usize {
        self.stored_titles.segment_count()
    }
}

fn blank(cache_key: &CacheKey) -> TitleRecord {
    TitleRecord {
        version: cache_key.version,
        file: FileNumber(0),
        popularity: Popularity::default(),
        pin: None,
        segments: Vec::new(),
    }
}
