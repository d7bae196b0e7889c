//! Where each viewer is in a show or an album, and what that teaches.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::habits::Habits;
use super::library::folder_of;
use super::order::{self, Sequence};
use crate::policy::ssd::{DAY, Name};

/// A show whose next title has not been played within this time counts as dropped ...
const DROPPED_AFTER: f64 = 14.0 * DAY;
/// ... and after this no new episode is stored for it.
pub(super) const FORGOTTEN_AFTER: f64 = 45.0 * DAY;
const MOST_SHOWS: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Show {
    pub sequence: Sequence,
    pub next: Option<Name>,
    last: Vec<u8>,
    /// How many titles were played in a row before the last.
    streak: u8,
    at: f64,
    is_dropped: bool,
}

impl Show {
    pub fn last(&self) -> &Path {
        OsStr::from_bytes(&self.last).as_ref()
    }

    /// Whether something that follows could come to be in this folder.
    pub fn goes_on_in(&self, folder: &Path) -> bool {
        let show = order::show_of(self.last());
        folder == show || show != folder_of(self.last()) && folder_of(folder) == show
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Shows {
    /// The newest is last.
    pub all: Vec<Show>,
    habits: Habits,
}

impl Shows {
    /// Makes what was saved fit for use. The clock is that of the first disk, which may have been another.
    pub fn restored(Self { mut all, habits }: Self, now: f64) -> Self {
        all.truncate(MOST_SHOWS);
        all.iter_mut().for_each(|show| show.at = show.at.min(now));
        Self { all, habits: Some(habits).filter(Habits::is_sane).unwrap_or_default() }
    }

    /// Learns from a title's being started. Returns its show's slot.
    pub fn started(
        &mut self,
        now: f64,
        (path, name): (&Path, Name),
        sequence: Sequence,
        was_in_batch: bool,
    ) -> usize {
        self.age(now);
        let is_it = |show: &Show| show.next == Some(name) || show.last() == path;
        let streak = match self.all.iter().rposition(is_it).map(|slot| self.all.remove(slot)) {
            Some(show) if show.last() == path => show.streak,
            Some(show) => {
                if !show.is_dropped {
                    self.habits.learn(show.sequence, show.streak.into(), true);
                }
                show.streak.saturating_add(1)
            }
            // An episode has been skipped.
            None => was_in_batch.into(),
        };
        self.all.drain(..(self.all.len() + 1).saturating_sub(MOST_SHOWS));
        let last = path.as_os_str().as_bytes().into();
        self.all.push(Show { last, sequence, streak, at: now, next: None, is_dropped: false });
        self.all.len() - 1
    }

    /// Learns from the shows that nobody has gone on with, and forgets those that are old.
    pub fn age(&mut self, now: f64) {
        for show in &mut self.all {
            if now - show.at > DROPPED_AFTER && show.next.is_some() && !show.is_dropped {
                show.is_dropped = true;
                self.habits.learn(show.sequence, show.streak.into(), false);
            }
        }
        self.all.retain(|show| now - show.at < FORGOTTEN_AFTER);
    }

    /// The chance of being played, for each title that follows in turn.
    pub fn chances(&self, now: f64, show: &Show) -> impl Iterator<Item = f64> + use<> {
        let fading = ((show.at - now) / DROPPED_AFTER).exp2();
        self.habits.chances(show.sequence, show.streak.into()).map(move |it| it * fading)
    }
}
