//! Adaptive Buffer cache Management (Ryu et al. 2002, section 3.2): each title is under
//! DISTANCE or LRU by its looping indicator, and the two share the arena evenly per stream.

use slotmap::SecondaryMap;

use super::distance::Distance;
use super::gaps::Gaps;
use super::lru::Lru;
use super::{Replacement, Resident, Step, Victim};
use crate::policy::ids::{PageIndex, StreamId, TitleId};
use crate::policy::list::{Links, List};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Manager {
    #[default]
    Distance,
    Lru,
}

#[derive(Default)]
struct Assignment {
    manager: Manager,
    /// The title's pages by recency, so that a switch finds them without a scan.
    pages: List,
    streams: u64,
}

#[derive(Clone, Copy, Default)]
struct Holding {
    pages: u64,
    streams: u64,
}

pub(super) struct Abm {
    /// Follows every stream, so that its intervals are current when a title comes back.
    distance: Gaps<Distance>,
    lru: Lru,
    titles: SecondaryMap<TitleId, Assignment>,
    streams: SecondaryMap<StreamId, ()>,
    /// By `Manager`.
    holdings: [Holding; 2],
    links: Links,
    indexes: Vec<PageIndex>,
}

impl Abm {
    pub fn new(frames: u32) -> Self {
        Self {
            distance: Gaps::default(),
            lru: Lru::new(frames),
            titles: SecondaryMap::new(),
            streams: SecondaryMap::new(),
            holdings: Default::default(),
            links: Links::new(frames),
            indexes: vec![PageIndex(0); frames as usize],
        }
    }

    fn policy(&mut self, manager: Manager) -> &mut dyn Replacement {
        match manager {
            Manager::Distance => &mut self.distance,
            Manager::Lru => &mut self.lru,
        }
    }

    /// The manager that the next victim comes from.
    fn giver(&self) -> Manager {
        let [distance, lru] = self.holdings;
        // Pages per stream, cross-multiplied: a manager with no stream gives first.
        let lru_is_richer = lru.pages * distance.streams > distance.pages * lru.streams;
        if lru_is_richer || distance.pages == 0 { Manager::Lru } else { Manager::Distance }
    }

    /// Hands the title and its pages to the other manager.
    fn switch(&mut self, title: TitleId, to: Manager) {
        let assignment = &mut self.titles[title];
        let from = std::mem::replace(&mut assignment.manager, to);
        for frame in self.links.newest_first(&assignment.pages) {
            let page = Resident { frame, title, index: self.indexes[frame.index()] };
            match to {
                // Entering at the cold end, a long title cannot flush the loops of others.
                Manager::Lru => {
                    self.distance.remove(page);
                    self.lru.insert_oldest(page);
                }
                Manager::Distance => {
                    self.lru.remove(page);
                    self.distance.insert(page);
                }
            }
        }
        let (pages, streams) = (u64::from(assignment.pages.len()), assignment.streams);
        self.holdings[from as usize].pages -= pages;
        self.holdings[from as usize].streams -= streams;
        self.holdings[to as usize].pages += pages;
        self.holdings[to as usize].streams += streams;
    }
}

impl Replacement for Abm {
    fn insert(&mut self, page: Resident) {
        let assignment = self.titles.entry(page.title).expect("a live title").or_default();
        self.links.push_newest(&mut assignment.pages, page.frame);
        self.indexes[page.frame.index()] = page.index;
        let manager = assignment.manager;
        self.holdings[manager as usize].pages += 1;
        self.policy(manager).insert(page);
    }

    fn remove(&mut self, page: Resident) {
        let assignment = &mut self.titles[page.title];
        self.links.remove(&mut assignment.pages, page.frame);
        let manager = assignment.manager;
        self.holdings[manager as usize].pages -= 1;
        self.policy(manager).remove(page);
    }

    fn touch(&mut self, page: Resident) {
        let assignment = &mut self.titles[page.title];
        self.links.remove(&mut assignment.pages, page.frame);
        self.links.push_newest(&mut assignment.pages, page.frame);
        let manager = assignment.manager;
        self.policy(manager).touch(page);
    }

    fn victim(&mut self) -> Option<Victim> {
        self.policy(self.giver()).victim()
    }

    fn victims_interval(&mut self) -> Option<u64> {
        let [_, lru] = self.holdings;
        match self.giver() {
            Manager::Distance => self.distance.victims_interval(),
            Manager::Lru => lru.pages.checked_div(lru.streams),
        }
    }

    fn room_for_buffers(&self) -> f64 {
        self.distance.room_for_buffers()
    }

    fn manager(&self, title: Option<TitleId>) -> &'static str {
        match title.and_then(|title| self.titles.get(title)) {
            Some(Assignment { manager: Manager::Lru, .. }) => self.lru.manager(title),
            _ => self.distance.manager(title),
        }
    }

    fn stream_moved(&mut self, step: &Step) {
        self.distance.stream_moved(step);
        let assignment = self.titles.entry(step.title).expect("a live title").or_default();
        if self.streams.insert(step.stream, ()).is_none() {
            assignment.streams += 1;
            self.holdings[assignment.manager as usize].streams += 1;
        }
        let wanted = if step.is_looped { Manager::Lru } else { Manager::Distance };
        if assignment.manager != wanted {
            self.switch(step.title, wanted);
        }
    }

    fn stream_ended(&mut self, stream: StreamId, title: TitleId) {
        self.distance.stream_ended(stream, title);
        self.stream_closed(stream, title);
    }

    /// It gives up its share at once, or a library scan would claim one for every file.
    fn stream_closed(&mut self, stream: StreamId, title: TitleId) {
        if self.streams.remove(stream).is_some() {
            let assignment = &mut self.titles[title];
            assignment.streams -= 1;
            self.holdings[assignment.manager as usize].streams -= 1;
        }
    }

    fn title_gone(&mut self, title: TitleId) {
        self.distance.title_gone(title);
        self.titles.remove(title);
    }
}
