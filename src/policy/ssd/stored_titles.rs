//! The stored titles, with their segments kept in line for eviction. Every change to a
//! record goes through here, so that its rank, its space and its row stay true.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::records::{FileNumber, Name, Partition, Segment, SegmentId, TitleRecord, Titles};
use super::rules::{Outlook, Rank, Rule, Subject};

/// Each request for a segment pays for this many appraisals of others, in turn. So no read ever
/// waits for a whole pass.
const APPRAISALS_A_REQUEST: i64 = 4;
/// A title keeps its places while its worth has changed by less than this share.
const DRIFT: f32 = 0.1;
/// The most titles that one eviction appraises out of turn.
const MOST_CHECKS: usize = 4;
/// Passing over so many titles that have no segment counts as one appraisal.
const TITLES_AN_APPRAISAL: i64 = 16;

/// Space that the file system has back once this is done.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Erasure {
    /// Whose it was.
    pub name: Name,
    /// Where it was.
    pub file: FileNumber,
    /// The bytes to punch out, or `None` to remove the file.
    pub bytes: Option<Range<u64>>,
}

/// A [`Rank`] and its segment, flattened so that a million of them stay small.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Ticket {
    class: u16,
    key: i64,
    name: Name,
    id: SegmentId,
}

impl Ticket {
    fn new(Rank { class, key }: Rank, name: Name, id: SegmentId) -> Self {
        Self { class, key, name, id }
    }
}

/// The rows of the index that are out of date.
#[derive(Default)]
pub(super) struct Stale {
    pub titles: FxHashSet<Name>,
    pub segments: FxHashMap<(FileNumber, SegmentId), Name>,
    pub lessons: bool,
    /// Whether more has changed than the times of reads, which can wait.
    pub pressing: bool,
}

pub(super) struct StoredTitles {
    pub outlook: Outlook,
    pub rule: &'static dyn Rule,
    pub erasures: Vec<Erasure>,
    pub stale: Stale,
    titles: Titles,
    /// Where the last title was found. One read asks for its title many times.
    recent: Cell<usize>,
    /// By `Partition`.
    lines: [BTreeSet<Ticket>; 3],
    used: [u64; 3],
    /// The title whose turn it is to be appraised, and the work that is due.
    turn: usize,
    due: i64,
}

impl StoredTitles {
    pub fn new(
        now: f64,
        mut outlook: Outlook,
        rule: &'static dyn Rule,
        mut titles: Titles,
    ) -> Self {
        let (mut tickets, mut used) = ([const { Vec::new() }; 3], [0; 3]);
        for (&name, title) in &mut titles {
            outlook.forecast.remember(&title.popularity.history);
            for slot in 0..title.segments.len() {
                let subject =
                    Subject { outlook: &outlook, name, title, segment: &title.segments[slot] };
                title.segments[slot].worth = rule.appraise(now, subject);
                let segment = &title.segments[slot];
                let rank = rule.rank(segment);
                tickets[segment.partition as usize].push(Ticket::new(rank, name, segment.id));
                used[segment.partition as usize] += u64::from(segment.charge);
            }
        }
        let lines = tickets.map(|mut tickets| {
            // Sorting in place first spares `from_iter` its scratch copy.
            tickets.sort_unstable();
            BTreeSet::from_iter(tickets)
        });
        let (erasures, stale, recent) = Default::default();
        Self { outlook, rule, erasures, stale, titles, recent, lines, used, turn: 0, due: 0 }
    }

    pub fn titles(&self) -> &Titles {
        &self.titles
    }

    fn index_of(&self, name: Name) -> Option<usize> {
        if self.titles.get_index(self.recent.get()).is_none_or(|(&recent, _)| recent != name) {
            self.recent.set(self.titles.get_index_of(&name)?);
        }
        Some(self.recent.get())
    }

    pub fn title(&self, name: Name) -> Option<&TitleRecord> {
        Some(&self.titles[self.index_of(name)?])
    }

    pub fn used(&self, partition: Partition) -> u64 {
        self.used[partition as usize]
    }

    pub fn segment_count(&self) -> usize {
        self.lines.iter().map(BTreeSet::len).sum()
    }

    pub fn subject(&self, name: Name, id: SegmentId) -> Option<Subject<'_>> {
        let title = self.title(name)?;
        Some(Subject { outlook: &self.outlook, name, title, segment: title.segment(id)? })
    }

    /// Adds, replaces or forgets a title that has no segment.
    pub fn set_title(&mut self, name: Name, title: Option<TitleRecord>) {
        let old = match title {
            Some(title) => self.titles.insert(name, title),
            None => self.titles.swap_remove(&name),
        };
        if let Some(old) = old {
            assert!(old.segments.is_empty());
            self.outlook.forecast.forget(&old.popularity.history);
        }
        self.stale.titles.insert(name);
    }

    /// Changes anything of a title but its segments.
    pub fn edit_title(&mut self, name: Name, edit: impl FnOnce(&mut TitleRecord, &mut Outlook)) {
        let Some(title) = self.titles.get_mut(&name) else { return };
        edit(title, &mut self.outlook);
        self.stale.titles.insert(name);
        self.stale.pressing = true;
    }

    /// The title's popularity has changed.
    pub fn appraise_title(&mut self, now: f64, name: Name) {
        if let Some(index) = self.titles.get_index_of(&name).filter(|_| self.rule.drifts()) {
            self.appraise(now, index, 0..self.titles[index].segments.len());
        }
    }

    /// Gives the weakest titles their new places, for as long as their worth has drifted.
    pub fn check_weakest(&mut self, now: f64) {
        for _ in 0..MOST_CHECKS * usize::from(self.rule.drifts()) {
            let weakest = self.lines[Partition::Primary as usize].first();
            match weakest.and_then(|ticket| self.subject(ticket.name, ticket.id)) {
                Some(subject) if self.has_drifted(now, subject) => {
                    self.appraise_title(now, subject.name)
                }
                _ => return,
            }
        }
    }

    fn has_drifted(&self, now: f64, subject: Subject<'_>) -> bool {
        let noted = subject.segment.worth;
        (self.rule.appraise(now, subject) - noted).abs() > DRIFT * noted
    }

    /// A stream has come to a segment, which may or may not be stored.
    pub fn requested(&mut self, now: f64, name: Name, id: SegmentId) {
        if let Some(index) = self.index_of(name)
            && let Ok(slot) = self.titles[index].slot(id)
        {
            self.appraise(now, index, slot..slot + 1);
        }
        if !self.rule.drifts() {
            return;
        }
        self.due += APPRAISALS_A_REQUEST * TITLES_AN_APPRAISAL;
        for _ in 0..self.titles.len() {
            if self.due <= 0 {
                return;
            }
            self.turn = (self.turn + 1) % self.titles.len();
            let (&name, title) = self.titles.get_index(self.turn).expect("a known title");
            let subject = |segment| Subject { outlook: &self.outlook, name, title, segment };
            // Probes make a title's ends differ from its middle.
            let count = title.segments.len();
            let samples =
                title.segments.iter().step_by((count / 2).max(1)).chain(title.segments.last());
            let mut appraisals = count.min(4);
            if samples.map(subject).any(|sample| self.has_drifted(now, sample)) {
                self.appraise(now, self.turn, 0..count);
                appraisals += count;
            }
            self.due -= 1 + appraisals as i64 * TITLES_AN_APPRAISAL;
        }
        self.due = self.due.min(0);
    }

    fn appraise(&mut self, now: f64, index: usize, slots: Range<usize>) {
        let (&name, title) = self.titles.get_index_mut(index).expect("a known title");
        for slot in slots {
            let subject =
                Subject { outlook: &self.outlook, name, title, segment: &title.segments[slot] };
            let worth = self.rule.appraise(now, subject);
            let segment = &mut title.segments[slot];
            let old = self.rule.rank(segment);
            segment.worth = worth;
            let new = self.rule.rank(segment);
            if old != new {
                let line = &mut self.lines[segment.partition as usize];
                line.remove(&Ticket::new(old, name, segment.id));
                line.insert(Ticket::new(new, name, segment.id));
            }
        }
    }

    pub fn add_segment(&mut self, now: f64, name: Name, mut segment: Segment) {
        let title = self.titles.get_mut(&name).expect("a known title");
        let subject = Subject { outlook: &self.outlook, name, title, segment: &segment };
        segment.worth = self.rule.appraise(now, subject);
        let rank = self.rule.rank(&segment);
        self.lines[segment.partition as usize].insert(Ticket::new(rank, name, segment.id));
        self.used[segment.partition as usize] += u64::from(segment.charge);
        let slot = title.slot(segment.id).expect_err("a new segment");
        title.insert_segment(slot, segment);
    }

    pub fn edit_segment(&mut self, name: Name, id: SegmentId, edit: impl FnOnce(&mut Segment)) {
        let Some(index) = self.index_of(name) else { return };
        let title = &mut self.titles[index];
        let Ok(slot) = title.slot(id) else { return };
        let standing = |segment: &Segment| {
            (segment.partition as usize, Ticket::new(self.rule.rank(segment), name, id))
        };
        let segment = &mut title.segments[slot];
        let old = standing(segment);
        self.used[old.0] -= u64::from(segment.charge);
        edit(segment);
        let new = standing(segment);
        self.used[new.0] += u64::from(segment.charge);
        if old != new {
            self.lines[old.0].remove(&old.1);
            self.lines[new.0].insert(new.1);
        }
        self.stale.segments.insert((title.file, id), name);
    }

    /// Returns the file that it was in.
    pub fn remove_segment(&mut self, name: Name, id: SegmentId) -> Option<FileNumber> {
        let title = self.titles.get_mut(&name)?;
        let segment = title.segments.remove(title.slot(id).ok()?);
        let rank = self.rule.rank(&segment);
        self.lines[segment.partition as usize].remove(&Ticket::new(rank, name, id));
        self.used[segment.partition as usize] -= u64::from(segment.charge);
        let (file, mut bytes) =
            (title.file, Some(self.outlook.layout.span(id, title.version.size)));
        if title.segments.is_empty() {
            (title.segments, bytes) = (Vec::new(), None);
            // Holes need no punching in a file that is about to go.
            while self.erasures.pop_if(|erasure| erasure.file == file).is_some() {}
        }
        self.erasures.push(Erasure { name, file, bytes });
        self.stale.segments.insert((file, id), name);
        self.stale.pressing = true;
        Some(file)
    }

    /// The partition's segment of least utility that `may_go`, and that utility. Each class
    /// is read only as far as its floor can still beat the best so far.
    pub fn weakest(
        &self,
        now: f64,
        partition: Partition,
        may_go: impl Fn(Name, Subject<'_>) -> bool,
    ) -> Option<(Name, SegmentId, f64)> {
        let line = &self.lines[partition as usize];
        let mut best: Option<(Name, SegmentId, f64)> = None;
        let mut tickets = line.range(..);
        while let Some(&Ticket { class, name, id, .. }) = tickets.next() {
            let subject = self.subject(name, id).expect("a ticket has its segment");
            if best.is_some_and(|(.., least)| self.rule.floor(now, subject) >= least) {
                let Some(class) = class.checked_add(1) else { break };
                tickets =
                    line.range(Ticket { class, key: i64::MIN, name: Name(0), id: SegmentId(0) }..);
            } else if may_go(name, subject) {
                let utility = self.rule.utility(now, subject);
                if best.is_none_or(|(.., least)| utility < least) {
                    best = Some((name, id, utility));
                }
            }
        }
        best
    }
}
