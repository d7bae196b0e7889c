//! LRU: the page that was read longest ago goes first.

use super::{Replacement, Resident, Victim};
use crate::policy::ids::TitleId;
use crate::policy::list::{Links, List};

pub(super) struct Lru {
    links: Links,
    order: List,
}

impl Lru {
    pub fn new(frames: u32) -> Self {
        Self { links: Links::new(frames), order: List::default() }
    }

    /// Takes over a page as the next to go.
    pub fn insert_oldest(&mut self, page: Resident) {
        self.links.push_oldest(&mut self.order, page.frame);
    }
}

impl Replacement for Lru {
    fn insert(&mut self, page: Resident) {
        self.links.push_newest(&mut self.order, page.frame);
    }

    fn remove(&mut self, page: Resident) {
        self.links.remove(&mut self.order, page.frame);
    }

    fn touch(&mut self, page: Resident) {
        self.remove(page);
        self.insert(page);
    }

    fn victim(&mut self) -> Option<Victim> {
        self.order.oldest().map(Victim::Frame)
    }

    fn manager(&self, _: Option<TitleId>) -> &'static str {
        "lru"
    }
}
