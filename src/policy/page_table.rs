//! Which frame holds each page of one title. Neighbours share an entry, so a stream that plays
//! on finds most of its pages in a line of the CPU's cache that it has just used.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use super::ids::{Frame, PageIndex};

const GROUP: u64 = 8;
const ABSENT: u32 = u32::MAX;

#[derive(Default)]
pub(super) struct PageTable {
    groups: FxHashMap<u64, [u32; GROUP as usize]>,
    len: u64,
}

impl PageTable {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn get(&self, PageIndex(index): PageIndex) -> Option<Frame> {
        let frame = self.groups.get(&(index / GROUP))?[(index % GROUP) as usize];
        (frame != ABSENT).then_some(Frame(frame))
    }

    /// Adds a page that is absent.
    pub fn insert(&mut self, PageIndex(index): PageIndex, frame: Frame) {
        self.groups.entry(index / GROUP).or_insert([ABSENT; _])[(index % GROUP) as usize] = frame.0;
        self.len += 1;
    }

    /// Takes out a page that is present.
    pub fn remove(&mut self, PageIndex(index): PageIndex) {
        let Entry::Occupied(mut group) = self.groups.entry(index / GROUP) else { return };
        group.get_mut()[(index % GROUP) as usize] = ABSENT;
        self.len -= 1;
        if group.get().iter().all(|&frame| frame == ABSENT) {
            group.remove();
            // Else each title that once filled the arena would keep a table of that size.
            if self.groups.capacity() > 16 + 4 * self.groups.len() {
                self.groups.shrink_to(self.groups.len());
            }
        }
    }

    /// In no order.
    pub fn iter(&self) -> impl Iterator<Item = (PageIndex, Frame)> {
        let slots = self.groups.iter().flat_map(|(group, frames)| (group * GROUP..).zip(frames));
        slots
            .filter(|(_, frame)| **frame != ABSENT)
            .map(|(index, &frame)| (PageIndex(index), Frame(frame)))
    }

    pub fn into_frames(self) -> impl Iterator<Item = Frame> {
        self.groups.into_values().flatten().filter(|&frame| frame != ABSENT).map(Frame)
    }
}
