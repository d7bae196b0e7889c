//! Reads that could not be answered at once, and the frames that they wait for.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use slotmap::SlotMap;
use smallvec::SmallVec;

use super::source::{Handle, Owner, Reply, Source};
use crate::error::{Error, Result};
use crate::policy::sequence::Read;
use crate::policy::{Claim, Frame, Moment, Need};
use crate::threads::Alarm;

slotmap::new_key_type! {
    pub(super) struct ReadId;
}

pub(super) struct Parked {
    pub handle: Handle,
    /// What was asked for, which may go past the title's end.
    pub len: u32,
    pub read: Read,
    pub source: Arc<Source>,
    /// It lasts until the answer, though the engine is dropped.
    pub _owner: Option<Arc<dyn Owner>>,
    /// Empty while it is queued for frames.
    pub claim: Claim,
    pub reply: Reply,
    pub timeout: Alarm,
    pub missing: usize,
    /// When it arrived, or when the last of its fetches started.
    pub since: Moment,
    pub patience: Duration,
}

#[derive(Default)]
pub(super) struct Waiting {
    /// Bounded by the requests that the kernel has outstanding.
    pub parked: SlotMap<ReadId, Parked>,
    /// Reads that are over, to be answered outside the lock.
    pub finished: Vec<(Parked, Result<()>)>,
    /// Reads that found every frame busy, oldest first.
    pub queued: VecDeque<ReadId>,
    by_frame: FxHashMap<Frame, SmallVec<[ReadId; 2]>>,
}

impl Waiting {
    /// Makes a parked read wait for the pages that its claim lacks.
    pub fn claimed(&mut self, id: ReadId, claim: Claim) {
        for &(frame, _) in claim.pages.iter().filter(|(_, need)| *need != Need::Nothing) {
            self.parked[id].missing += 1;
            self.by_frame.entry(frame).or_default().push(id);
        }
        self.parked[id].claim = claim;
        if self.parked[id].missing == 0 {
            self.finish(id, Ok(()));
        }
    }

    pub fn is_waited_for(&self, frame: Frame) -> bool {
        self.by_frame.contains_key(&frame)
    }

    pub fn on(&self, frame: Frame) -> impl Iterator<Item = (ReadId, &Parked)> {
        let ids = self.by_frame.get(&frame).into_iter().flatten();
        ids.filter_map(|&id| Some((id, self.parked.get(id)?)))
    }

    /// The frame's fetch has its turn at last, so its readers' time starts now.
    pub fn restart_clocks(&mut self, now: Moment, frame: Frame) {
        for &id in self.by_frame.get(&frame).into_iter().flatten() {
            self.parked.get_mut(id).into_iter().for_each(|read| read.since = now);
        }
    }

    /// The frame is filled, or will not be.
    pub fn wake(&mut self, frame: Frame, result: Result<()>) {
        for id in self.by_frame.remove(&frame).unwrap_or_default() {
            if let Some(read) = self.parked.get_mut(id) {
                read.missing -= 1;
                if read.missing == 0 || result.is_err() {
                    self.finish(id, result);
                }
            }
        }
    }

    pub fn time_out(&mut self, id: ReadId) {
        self.finish(id, Err(Error::TimedOut));
        self.by_frame.retain(|_, reads| {
            reads.retain(|id| self.parked.contains_key(*id));
            !reads.is_empty()
        });
    }

    fn finish(&mut self, id: ReadId, result: Result<()>) {
        self.finished.extend(self.parked.remove(id).map(|read| (read, result)));
    }
}
