//! Store or stream: whether a page gets space and budget, and which segments go for it.

use std::ops::Range;

use super::expectations::Term;
use super::pacing::Grade;
use super::records::{Blocks, CacheKey, FileNumber, Name, Partition, Segment, SegmentId};
use super::rules::{Bid, Subject};
use super::{Ssd, blank};
use crate::policy::budget::Receipt;
use crate::policy::ids::{Moment, StreamId};
use crate::units::KIB;

/// File systems allocate in blocks of this size.
const DISK_BLOCK: u64 = 4 * KIB;

/// The space that so many bytes of one segment take. One disk block more stands for the
/// file system's record of where they are.
pub(crate) fn charge_for(bytes: u64) -> u64 {
    bytes.next_multiple_of(DISK_BLOCK) + DISK_BLOCK
}

/// Why a page was streamed and not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// It is not worth more than what it would displace, or than what is left of the budget.
    Unpopular,
    Budget,
    /// Every segment that could make room is in play.
    InPlay,
    /// The SSD has not caught up with earlier fills.
    SlowDisk,
    /// The SSD is full or failing.
    DiskError,
}

impl Refusal {
    pub const ALL: [(Self, &str); 5] = [
        (Self::Unpopular, "unpopular"),
        (Self::Budget, "budget"),
        (Self::InPlay, "in_play"),
        (Self::SlowDisk, "slow_disk"),
        (Self::DiskError, "disk_error"),
    ];
}

/// On whose behalf a page is offered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sponsor {
    Stream(StreamId),
    /// A user asked for it, so it needs no popularity.
    Warm,
    /// A viewer is expected to come to it.
    Guess(Term),
}

/// A page that has its space and its budget, and is yet to be written.
#[derive(Clone, Debug)]
pub(crate) struct Fill {
    pub cache_key: CacheKey,
    pub file: FileNumber,
    pub bytes: Range<u64>,
    is_guess: bool,
    serial: u64,
    space: u64,
    receipt: Receipt,
}

impl Fill {
    /// What the budget was charged for it.
    pub fn cost(&self) -> u64 {
        (self.bytes.end - self.bytes.start).next_multiple_of(DISK_BLOCK)
    }
}

/// What storing some titles whole takes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Needs {
    pub space: u64,
    pub segments: u64,
    /// The bytes that are not stored yet, and what writing them costs.
    pub missing: u64,
    pub written: u64,
}

impl std::ops::Add for Needs {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            space: self.space.saturating_add(other.space),
            segments: self.segments.saturating_add(other.segments),
            missing: self.missing.saturating_add(other.missing),
            written: self.written.saturating_add(other.written),
        }
    }
}

impl Ssd {
    /// Whether the page is neither stored nor on its way, and is of the current version.
    pub fn lacks(&self, cache_key: &CacheKey, page: &Range<u64>) -> bool {
        match self.stored_titles.title(cache_key.name) {
            // Segments are numbered in 32 bits, which is 256 TiB at the least.
            _ if self.settings.layout.segment.page_at(page.start).0 > u32::MAX.into() => false,
            Some(title) if title.version != cache_key.version => false,
            Some(title) if self.filling.contains_key(&(title.file, page.start)) => false,
            _ => self.find(cache_key, page).is_none(),
        }
    }

    /// Counts a page as streamed.
    pub fn refuse(&mut self, page: &Range<u64>, why: Refusal) -> Refusal {
        self.refused[why as usize] += page.end - page.start;
        why
    }

    /// Decides on a page that the tier [`lacks`](Ssd::lacks).
    pub fn admit(
        &mut self,
        now: Moment,
        cache_key: &CacheKey,
        page: Range<u64>,
        by: Sponsor,
    ) -> Result<Fill, Refusal> {
        let (layout, name) = (self.settings.layout, cache_key.name);
        let id = layout.segment_at(page.start);
        let stream = if let Sponsor::Stream(stream) = by { Some(stream) } else { None };
        if let Some(&mut Some(why)) =
            stream.and_then(|stream| self.audience.refusal(name, stream, id))
        {
            return Err(self.refuse(&page, why));
        }
        let written = (page.end - page.start).next_multiple_of(DISK_BLOCK);
        let stored = self
            .stored_titles
            .subject(name, id)
            .map(|it| it.segment.blocks.bytes_in(layout, &page));
        let space = stored
            .map_or(charge_for(written), |stored| written - stored.next_multiple_of(DISK_BLOCK));
        let (budget, is_guess) = match by {
            Sponsor::Guess(term) => (self.budget_for(now, term), true),
            _ => (self.budget.remaining_for_data(now), false),
        };
        let room = if budget < written {
            Err(Refusal::Budget)
        } else {
            self.make_room(now, cache_key, &page, space, by)
        };
        if let Err(why) = room {
            if let Some(standing) =
                stream.and_then(|stream| self.audience.refusal(name, stream, id))
            {
                *standing = Some(why);
            }
            return Err(self.refuse(&page, why));
        }

        self.remember(cache_key);
        let in_use = self.stored_titles.title(name).filter(|title| !title.segments.is_empty());
        let file = in_use.map(|title| title.file).unwrap_or_else(|| {
            let file = self.next_file;
            self.next_file.0 += 1;
            self.stored_titles.edit_title(name, |title, _| title.file = file);
            file
        });
        if stored.is_none() {
            self.stored_titles.add_segment(
                now.seconds(),
                name,
                self.newcomer(now.seconds(), cache_key, &page, by == Sponsor::Warm),
            );
        }
        let is_pinned = self.pin_of(cache_key).is_some_and(|pin| pin.loose(&page).is_empty());
        self.stored_titles.edit_segment(name, id, |segment| {
            segment.charge += space as u32;
            match segment.partition {
                _ if is_pinned && stored.is_none() => segment.partition = Partition::Pinned,
                Partition::Pinned if !is_pinned => segment.partition = Partition::Primary,
                _ => {}
            }
        });
        let receipt = self.budget.charge(now, written);
        self.serial += 1;
        self.filling.insert((file, page.start), self.serial);
        self.trim_secondary(now.seconds(), (name, id));
        let serial = self.serial;
        Ok(Fill { cache_key: *cache_key, file, bytes: page, is_guess, serial, space, receipt })
    }

    /// The segment that would be made for the page.
    fn newcomer(
        &self,
        now: f64,
        cache_key: &CacheKey,
        page: &Range<u64>,
        is_whole: bool,
    ) -> Segment {
        let layout = self.settings.layout;
        let id = layout.segment_at(page.start);
        let span = layout.span(id, cache_key.version.size);
        let share = (page.end - page.start) as f32 / (span.end - span.start) as f32;
        Segment {
            id,
            blocks: Blocks::none(layout.blocks(&span).end),
            partition: Partition::Primary,
            requests: 1,
            played: if is_whole { 1.0 } else { share },
            admitted_at: now,
            read_at: now,
            charge: 0,
            worth: 0.0,
        }
    }

    /// Evicts until `space` more fits, as long as the page outbids each victim.
    fn make_room(
        &mut self,
        now: Moment,
        cache_key: &CacheKey,
        page: &Range<u64>,
        space: u64,
        by: Sponsor,
    ) -> Result<(), Refusal> {
        let (rule, name) = (self.settings.rule, cache_key.name);
        let id = self.settings.layout.segment_at(page.start);
        let is_new = self.stored_titles.subject(name, id).is_none();
        let limit = self.budget.binding_limit().filter(|_| rule.paces() && by != Sponsor::Warm);
        let now = now.seconds();
        let mut is_paid_for = false;
        loop {
            let victim = if self.fits(space, is_new) {
                None
            } else {
                self.demote_if_due(now);
                self.stored_titles.check_weakest(now);
                let from = |part| self.victim(now, part, Some((name, id)), by == Sponsor::Warm);
                // What has proved its worth yields to a user's wish alone.
                let may_raid = by == Sponsor::Warm && rule.split().porous;
                let last_resort = || may_raid.then(|| from(Partition::Secondary))?;
                Some(from(Partition::Primary).or_else(last_resort).ok_or(Refusal::InPlay)?)
            };
            // A segment that has begun is finished while there is room: a hole wakes a disk.
            let is_contested = victim.is_some() || is_new && limit.is_some() && !is_paid_for;
            if is_contested && by != Sponsor::Warm {
                let (gain, is_first) = self.bid(now, cache_key, page, victim)?;
                if let Some(limit) = limit.filter(|_| is_new && !is_paid_for) {
                    let span = self.settings.layout.span(id, cache_key.version.size);
                    // A guess leaves a reserve of its own.
                    let is_guess = matches!(by, Sponsor::Guess(_));
                    let (is_viewing, is_first) =
                        (is_guess || self.audience.is_viewed(now, name), is_first && !is_guess);
                    let bytes = if is_viewing { span.end } else { page.end } - page.start;
                    if gain <= 0.0
                        || !self.pacing.grant(now, Grade::of(gain), bytes, is_first, limit)
                    {
                        return Err(Refusal::Unpopular);
                    }
                    is_paid_for = true;
                }
            }
            let Some((owner, victim, price)) = victim else { return Ok(()) };
            self.stored_titles.outlook.inflation = self.stored_titles.outlook.inflation.max(price);
            self.give_up(owner, victim);
        }
    }

    /// Asks the policy. Returns what storing gains, and whether the title has no earlier viewing.
    fn bid(
        &self,
        now: f64,
        cache_key: &CacheKey,
        page: &Range<u64>,
        victim: Option<(Name, SegmentId, f64)>,
    ) -> Result<(f64, bool), Refusal> {
        let (unknown, newcomer);
        let title = match self.title(cache_key) {
            Some(title) => title,
            None => {
                unknown = blank(cache_key);
                &unknown
            }
        };
        let segment = match title.segment(self.settings.layout.segment_at(page.start)) {
            Some(segment) => segment,
            None => {
                newcomer = self.newcomer(now, cache_key, page, false);
                &newcomer
            }
        };
        let subject =
            Subject { outlook: &self.stored_titles.outlook, name: cache_key.name, title, segment };
        let (rule, price) = (self.settings.rule, victim.map_or(0.0, |(.., price)| price));
        let utility = rule.utility(now, subject);
        let victim =
            victim.and_then(|(name, id, _)| Some((self.stored_titles.subject(name, id)?, price)));
        let wins = rule.admits(now, Bid { bidder: (subject, utility), victim });
        let is_first = title.popularity.history.lasting_count() < 1.25;
        wins.then_some((utility - price, is_first)).ok_or(Refusal::Unpopular)
    }

    /// The most that can be stored at once by admission alone.
    fn reach(&self) -> u64 {
        if self.settings.rule.split().porous {
            self.settings.capacity
        } else {
            self.share(Partition::Primary)
        }
    }

    pub(super) fn space_for(&self, bytes: &Range<u64>) -> u64 {
        let parts = (!bytes.is_empty()).then(|| self.settings.layout.split(bytes));
        parts.into_iter().flatten().map(|(_, part)| charge_for(part.end - part.start)).sum()
    }

    /// What it takes to store these parts of a title, which start on pages.
    pub fn needs(&self, cache_key: &CacheKey, parts: &[Range<u64>]) -> Needs {
        let (layout, title, mut needs) =
            (self.settings.layout, self.title(cache_key), Needs::default());
        for (id, part) in parts.iter().filter(|it| !it.is_empty()).flat_map(|it| layout.split(it)) {
            let segment = title.and_then(|title| title.segment(id));
            needs.missing +=
                part.end - part.start - segment.map_or(0, |it| it.blocks.bytes_in(layout, &part));
            (needs.space, needs.segments) =
                (needs.space + self.space_for(&part), needs.segments + 1);
        }
        // The index and the ledger draw on the budget as the fill goes.
        Needs { written: needs.missing.next_multiple_of(DISK_BLOCK) + needs.missing / 64, ..needs }
    }

    /// The space and the segments that there are, if everything else gives way.
    pub fn room(&self) -> Needs {
        Needs {
            space: self.reach().saturating_sub(self.unfreed + self.set_aside),
            segments: self.settings.most_segments as u64,
            ..Needs::default()
        }
    }

    pub(super) fn fits(&self, space: u64, is_new: bool) -> bool {
        self.used_in_all() + self.unfreed + self.set_aside + space <= self.settings.capacity
            && self.used(Partition::Primary) + space <= self.reach()
            && self.segment_count() + usize::from(is_new) <= self.settings.most_segments
    }

    /// The weakest segment that may go. A `forced` eviction cuts the minimum stay short.
    fn victim(
        &self,
        now: f64,
        partition: Partition,
        spare: Option<(Name, SegmentId)>,
        forced: bool,
    ) -> Option<(Name, SegmentId, f64)> {
        self.stored_titles.weakest(now, partition, |name, subject| {
            let must_stay = || {
                self.settings.rule.must_stay(now, subject, self.audience.playing_since(now, name))
            };
            spare != Some((name, subject.segment.id))
                && !self.holds.contains_key(&name)
                && !self.audience.is_in_play(now, name, subject.segment.id)
                && (forced || !must_stay())
        })
    }

    /// Even a pin yields to the size of the cache.
    pub(super) fn shrink_to_fit(&mut self, now: f64) {
        while !self.fits(0, false) {
            let victim = |partition| self.victim(now, partition, None, true);
            let any = |partition| self.stored_titles.weakest(now, partition, |_, _| true);
            let loose = [Partition::Primary, Partition::Secondary];
            let loose =
                loose.into_iter().find_map(victim).or_else(|| loose.into_iter().find_map(any));
            match (loose, any(Partition::Pinned)) {
                (Some((name, id, _)), _) => self.give_up(name, id),
                (None, Some((name, id, _))) => self.remove(name, id),
                (None, None) => return,
            }
        }
    }

    pub(super) fn promote_if_due(&mut self, now: f64, name: Name, id: SegmentId) {
        let Some(subject) = self.stored_titles.subject(name, id) else { return };
        let Segment { partition, charge, .. } = *subject.segment;
        if partition == Partition::Primary
            && u64::from(charge) <= self.share(Partition::Secondary)
            && self.settings.rule.promotes(now, subject)
        {
            self.stored_titles
                .edit_segment(name, id, |segment| segment.partition = Partition::Secondary);
            self.trim_secondary(now, (name, id));
        }
    }

    /// Where partitions are porous, a segment keeps its shelter only while it earns it.
    fn demote_if_due(&mut self, now: f64) {
        let rule = self.settings.rule;
        let weakest = || self.stored_titles.weakest(now, Partition::Secondary, |_, _| true);
        if let Some((name, id, _)) = rule.split().porous.then(weakest).flatten()
            && self.stored_titles.subject(name, id).is_some_and(|it| !rule.promotes(now, it))
        {
            self.stored_titles
                .edit_segment(name, id, |segment| segment.partition = Partition::Primary);
        }
    }

    /// Brings the secondary partition back within its share, after `latest` came or grew.
    fn trim_secondary(&mut self, now: f64, latest: (Name, SegmentId)) {
        let porous = self.settings.rule.split().porous;
        while self.used(Partition::Secondary) > self.share(Partition::Secondary) {
            let evictable = if porous {
                None
            } else {
                self.victim(now, Partition::Secondary, Some(latest), false)
            };
            if let Some((name, id, _)) = evictable {
                self.give_up(name, id);
            } else if let Some((name, id, _)) =
                self.stored_titles.weakest(now, Partition::Secondary, |_, _| true)
            {
                self.stored_titles
                    .edit_segment(name, id, |segment| segment.partition = Partition::Primary);
            }
        }
    }

    /// Whether the fill is still wanted. Its segment may have been evicted meanwhile.
    pub fn awaits(&self, fill: &Fill) -> bool {
        self.filling.get(&(fill.file, fill.bytes.start)) == Some(&fill.serial)
    }

    /// Ends a fill, for which `written` bytes reached the disk, whatever its outcome.
    pub fn filled(&mut self, now: Moment, fill: &Fill, written: u64, outcome: Result<(), Refusal>) {
        self.budget.settle(now, fill.receipt, written);
        if !self.awaits(fill) {
            return;
        }
        self.filling.remove(&(fill.file, fill.bytes.start));
        let (layout, name) = (self.settings.layout, fill.cache_key.name);
        let id = layout.segment_at(fill.bytes.start);
        let count = layout.blocks(&layout.span(id, fill.cache_key.version.size)).end;
        match outcome {
            Ok(()) => {
                self.stored_titles
                    .edit_segment(name, id, |s| s.blocks.add(layout.blocks(&fill.bytes), count));
                self.stored_titles.stale.pressing = true;
                if fill.is_guess {
                    self.guessed.stored(name, &fill.bytes);
                }
            }
            Err(why) => {
                self.refuse(&fill.bytes, why);
                self.abandon(fill, id);
            }
        }
    }

    /// Takes back a failed fill's space. Some of it may have been written.
    fn abandon(&mut self, fill: &Fill, id: SegmentId) {
        let (layout, name) = (self.settings.layout, fill.cache_key.name);
        let Some(Subject { segment, .. }) = self.stored_titles.subject(name, id) else { return };
        if segment.blocks.is_empty() || segment.blocks.bytes_in(layout, &fill.bytes) > 0 {
            return self.remove(name, id);
        }
        let space =
            fill.space.min((fill.bytes.end - fill.bytes.start).next_multiple_of(DISK_BLOCK));
        self.stored_titles.edit_segment(name, id, |segment| segment.charge -= space as u32);
        self.stored_titles.erasures.push(super::Erasure {
            name,
            file: fill.file,
            bytes: Some(fill.bytes.clone()),
        });
    }
}
