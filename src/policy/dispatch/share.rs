//! A share gets many pages at once: first what a viewer would soonest run dry of. Only a viewer who is
//! waiting may deepen its queue beyond what fills the link.

use std::time::Duration;

use super::order::{Candidate, Fill, Scene};
use super::request::{Asker, FileSerial};
use crate::policy::pace::Urgency;

/// A stream keeps its turn among its equals for so many pages, since a disk may lie behind the share.
const TURN_PAGES: u32 = 8;

#[derive(Default)]
pub(super) struct Share {
    turn: (FileSerial, u32),
}

/// How much room the link has.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub for_misses: bool,
    /// Read-ahead passes what is stuck only while the origin is seen to answer.
    pub for_read_ahead: bool,
}

impl Share {
    /// Starts a read of one page, if there is room and anyone wants one.
    pub fn start(
        &mut self,
        (scene, room): (&Scene, Room),
        candidates: &mut Vec<Candidate>,
        fill: &mut impl Fill,
    ) -> Option<()> {
        candidates.retain(|it| match it.asker {
            Asker::Miss(_) => room.for_misses || it.urgency == Urgency::NOW,
            Asker::Stream { .. } => room.for_read_ahead,
            Asker::Preload(_) => true,
        });
        loop {
            let (last, pages) = self.turn;
            let rank = |(slot, it): (usize, &Candidate)| {
                let is_ahead = !matches!(it.asker, Asker::Miss(_));
                let has_turn = it.file == last && pages < TURN_PAGES;
                // Equals take turns in the order of their files.
                let place = it.file.0.wrapping_sub(last.0 + u64::from(!has_turn));
                let urgency = match it.urgency {
                    Urgency::Spare(time) => Urgency::Spare(Duration::from_secs(time.as_secs() / 4)),
                    urgency => urgency,
                };
                (urgency, is_ahead, if is_ahead { place } else { 0 }, slot)
            };
            let (.., slot) = candidates.iter().enumerate().map(rank).min()?;
            let first = candidates.remove(slot);
            if fill.fill(&first.order(scene.page_bytes)).is_some() {
                self.turn =
                    (first.file, if first.file == last { pages % TURN_PAGES + 1 } else { 1 });
                return Some(());
            }
        }
    }
}
