//! The stored titles, with their segments kept in line for eviction. Every change to a
//! record goes through here, so that its rank, its space and its row stay true.

use std::collections::BTreeSet;
use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::records::{
    FileNumber, Layout, Name, Partition, Segment, SegmentId, TitleRecord, Titles,
};
use super::rules::{Rank, Rule, Subject};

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
    /// Whether more has changed than the times of reads, which can wait.
    pub pressing: bool,
}

pub(super) struct Shelves {
    pub layout: Layout,
    pub rule: &'static dyn Rule,
    pub erasures: Vec<Erasure>,
    pub stale: Stale,
    titles: Titles,
    /// By `Partition`.
    lines: [BTreeSet<Ticket>; 2],
    used: [u64; 2],
}

impl Shelves {
    pub fn new(layout: Layout, rule: &'static dyn Rule, titles: Titles) -> Self {
        let (mut tickets, mut used) = ([Vec::new(), Vec::new()], [0; 2]);
        for (&name, title) in &titles {
            for segment in &title.segments {
                let rank = rule.rank(Subject { layout, title, segment });
                tickets[segment.partition as usize].push(Ticket::new(rank, name, segment.id));
                used[segment.partition as usize] += u64::from(segment.charge);
            }
        }
        let lines = tickets.map(|mut tickets| {
            // Sorting in place first spares `from_iter` its scratch copy.
            tickets.sort_unstable();
            BTreeSet::from_iter(tickets)
        });
        Self { layout, rule, erasures: Vec::new(), stale: Stale::default(), titles, lines, used }
    }

    pub fn titles(&self) -> &Titles {
        &self.titles
    }

    pub fn used(&self, partition: Partition) -> u64 {
        self.used[partition as usize]
    }

    pub fn segment_count(&self) -> usize {
        self.lines[0].len() + self.lines[1].len()
    }

    pub fn subject(&self, name: Name, id: SegmentId) -> Option<Subject<'_>> {
        let title = self.titles.get(&name)?;
        Some(Subject { layout: self.layout, title, segment: title.segment(id)? })
    }

    /// Adds, replaces or forgets a title that has no segment.
    pub fn set_title(&mut self, name: Name, title: Option<TitleRecord>) {
        let old = match title {
            Some(title) => self.titles.insert(name, title),
            None => self.titles.swap_remove(&name),
        };
        assert!(old.is_none_or(|old| old.segments.is_empty()));
        self.stale.titles.insert(name);
    }

    /// Changes anything of a title but its segments.
    pub fn edit_title(&mut self, name: Name, edit: impl FnOnce(&mut TitleRecord)) {
        let (layout, rule) = (self.layout, self.rule);
        let Some(title) = self.titles.get_mut(&name) else { return };
        let ticket = |title: &TitleRecord, segment: &Segment| {
            Ticket::new(rule.rank(Subject { layout, title, segment }), name, segment.id)
        };
        for segment in &title.segments {
            self.lines[segment.partition as usize].remove(&ticket(title, segment));
        }
        edit(title);
        for segment in &title.segments {
            self.lines[segment.partition as usize].insert(ticket(title, segment));
        }
        self.stale.titles.insert(name);
        self.stale.pressing = true;
    }

    pub fn add_segment(&mut self, name: Name, segment: Segment) {
        let title = self.titles.get_mut(&name).expect("a known title");
        let rank = self.rule.rank(Subject { layout: self.layout, title, segment: &segment });
        self.lines[segment.partition as usize].insert(Ticket::new(rank, name, segment.id));
        self.used[segment.partition as usize] += u64::from(segment.charge);
        let slot = title.slot(segment.id).expect_err("a new segment");
        title.insert_segment(slot, segment);
    }

    pub fn edit_segment(&mut self, name: Name, id: SegmentId, edit: impl FnOnce(&mut Segment)) {
        let (layout, rule) = (self.layout, self.rule);
        let Some(title) = self.titles.get_mut(&name) else { return };
        let Ok(slot) = title.slot(id) else { return };
        let standing = |title: &TitleRecord| {
            let segment = &title.segments[slot];
            let ticket = Ticket::new(rule.rank(Subject { layout, title, segment }), name, id);
            (segment.partition as usize, ticket, u64::from(segment.charge))
        };
        let old = standing(title);
        edit(&mut title.segments[slot]);
        let new = standing(title);
        if old != new {
            self.lines[old.0].remove(&old.1);
            self.lines[new.0].insert(new.1);
            self.used[old.0] -= old.2;
            self.used[new.0] += new.2;
        }
        self.stale.segments.insert((title.file, id), name);
    }

    /// Returns the file that it was in.
    pub fn remove_segment(&mut self, name: Name, id: SegmentId) -> Option<FileNumber> {
        let title = self.titles.get_mut(&name)?;
        let segment = title.segments.remove(title.slot(id).ok()?);
        let rank = self.rule.rank(Subject { layout: self.layout, title, segment: &segment });
        self.lines[segment.partition as usize].remove(&Ticket::new(rank, name, id));
        self.used[segment.partition as usize] -= u64::from(segment.charge);
        let (file, mut bytes) = (title.file, Some(self.layout.span(id, title.version.size)));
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
