//! Files to store on purpose: which disk gets each, and whether they fit. A file goes to one disk.

use std::cmp::Reverse;

use super::ssd::Needs;

/// Why some files are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Warm,
    /// The files are all that is to be pinned.
    Pin,
}

/// What is needed, and what there is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shortage {
    Space(u64, u64),
    Segments(u64, u64),
    Budget(u64, u64),
}

impl Shortage {
    fn of(needs: Needs, room: Needs) -> Option<Self> {
        if needs.space > room.space {
            Some(Self::Space(needs.space, room.space))
        } else if needs.segments > room.segments {
            Some(Self::Segments(needs.segments, room.segments))
        } else {
            (needs.written > room.written).then_some(Self::Budget(needs.written, room.written))
        }
    }

    /// Whether waiting for the budget is no remedy.
    pub fn is_of_room(self) -> bool {
        !matches!(self, Self::Budget(..))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Disk {
    /// With what is left of the budget as its `written`.
    pub room: Needs,
    /// What has to stay there, and what has been given to it so far.
    pub taken: Needs,
    /// By anything at all.
    pub used: u64,
    pub can_write: bool,
}

/// A file, as one disk sees it.
#[derive(Clone, Copy)]
pub(crate) struct Candidate {
    pub needs: Needs,
    pub is_pinned: bool,
}

/// The disks, as files are given to them.
pub(crate) struct Allotment {
    purpose: Purpose,
    disks: Vec<Disk>,
}

impl Allotment {
    pub fn new(purpose: Purpose, disks: Vec<Disk>) -> Self {
        Self { purpose, disks }
    }

    /// The order in which to give files: what is pinned, and then the largest.
    pub fn rank(is_pinned: bool, size: u64) -> impl Ord {
        (!is_pinned, Reverse(size))
    }

    /// Gives a file to a disk, and returns which. It stays where it is pinned, or else mostly stored,
    /// and a new one goes where the most is free.
    pub fn choose(&mut self, candidates: &[Candidate]) -> usize {
        let claim = |((disk, file), slot): ((&Disk, &Candidate), usize)| {
            let taken = disk.taken + file.needs;
            let stays =
                file.is_pinned && (self.purpose == Purpose::Warm || taken.space <= disk.room.space);
            let fits = Shortage::of(taken, disk.room).is_none();
            let free = i128::from(disk.room.space) - i128::from(disk.used);
            (stays, fits, file.is_pinned, disk.can_write, Reverse(file.needs.missing), free, slot)
        };
        let best = self.disks.iter().zip(candidates).zip(0..).map(claim).max();
        let slot = best.map_or(0, |(.., slot)| slot);
        self.give(slot, candidates[slot].needs);
        slot
    }

    pub fn give(&mut self, slot: usize, needs: Needs) {
        let disk = &mut self.disks[slot];
        (disk.taken, disk.used) = (disk.taken + needs, disk.used.saturating_add(needs.missing));
    }

    /// Why the disks cannot take what they were given, with the disk if that is one's trouble alone.
    pub fn shortage(&self) -> Option<(Shortage, Option<usize>)> {
        let sum = |part: fn(&Disk) -> Needs| {
            self.disks.iter().map(part).fold(Needs::default(), std::ops::Add::add)
        };
        let together = Shortage::of(sum(|it| it.taken), sum(|it| it.room)).map(|it| (it, None));
        let each = self.disks.iter().enumerate();
        let each =
            each.filter_map(|(slot, it)| Some((Shortage::of(it.taken, it.room)?, Some(slot))));
        together.into_iter().chain(each).min_by_key(|(shortage, _)| !shortage.is_of_room())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A file of this size, of which so much is missing.
    fn needs(space: u64, missing: u64) -> Needs {
        Needs { space, segments: 1, missing, written: missing }
    }

    fn disk(space: u64, budget: u64, used: u64) -> Disk {
        let room = Needs { space, segments: 9, missing: 0, written: budget };
        Disk { room, taken: Needs::default(), used, can_write: true }
    }

    #[test]
    fn a_file_goes_where_it_is_pinned_then_fits_then_is_stored_then_most_is_free() {
        let new = Candidate { needs: needs(10, 10), is_pinned: false };
        let (stored, pinned) =
            (Candidate { needs: needs(10, 2), ..new }, Candidate { is_pinned: true, ..new });
        let (roomy, full, small) = (disk(100, 100, 0), disk(100, 100, 95), disk(5, 100, 0));
        for (case, purpose, first, there, slot) in [
            ("free", Purpose::Warm, full, new, 1),
            ("stored", Purpose::Warm, full, stored, 0),
            ("no budget", Purpose::Warm, disk(900, 1, 0), stored, 1),
            ("failing", Purpose::Warm, Disk { can_write: false, ..roomy }, stored, 1),
            ("pinned", Purpose::Warm, small, pinned, 0),
            ("pinned, and too large now", Purpose::Pin, small, pinned, 1),
        ] {
            assert_eq!(
                Allotment::new(purpose, vec![first, roomy]).choose(&[there, new]),
                slot,
                "{case}"
            );
        }
    }

    #[test]
    fn new_files_spread_over_the_disks() {
        let mut allotment = Allotment::new(Purpose::Pin, vec![disk(100, 100, 0); 2]);
        let slots = [60, 50, 40, 30].map(|size| {
            allotment.choose(&[Candidate { needs: needs(size, size), is_pinned: false }; 2])
        });
        assert_eq!((slots, allotment.shortage()), ([1, 0, 0, 1], None));
    }

    #[test]
    fn lack_of_room_is_told_before_lack_of_budget() {
        for (budget, size, shortage) in [
            (100, 100, None),
            (100, 150, Some((Shortage::Space(150, 100), Some(0)))),
            (100, 201, Some((Shortage::Space(201, 200), None))),
            (10, 150, Some((Shortage::Space(150, 100), Some(0)))),
            (10, 50, Some((Shortage::Budget(50, 20), None))),
        ] {
            let mut allotment = Allotment::new(Purpose::Warm, vec![disk(100, budget, 0); 2]);
            allotment.give(0, needs(size, size));
            assert_eq!(allotment.shortage(), shortage, "{size} with {budget}");
        }
    }
}
