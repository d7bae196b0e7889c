//! One version of one open file, and the descriptor that its pages are fetched through.
//! All handles of that version share it.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::Shared;
use super::inquiry::Inquiry;
use crate::catalog::{Change, Inode, Seen, edition_of, title_of};
use crate::error::{Error, Result};
use crate::origin::{Attributes, Location, OriginFile, Place, Stamp};
use crate::policy::Title;
use crate::policy::ssd::Edition;

pub(super) struct Source {
    pub inode: Inode,
    pub generation: u64,
    pub title: Title,
    pub edition: Edition,
    /// Where it was when it was opened.
    pub location: Location,
    state: Mutex<State>,
    /// Held across origin calls, by pool threads alone.
    repairing: Mutex<()>,
}

struct State {
    /// The latest attributes under which the bytes are known to be the same.
    accepted: Attributes,
    /// `None` until the first miss, where the open did not need the origin.
    file: Option<Arc<OriginFile>>,
    place: Option<Place>,
    inquiry: Inquiry,
    overwritten: bool,
}

/// What stands in the way of a fetch.
#[derive(Clone, Copy, Debug)]
pub(super) enum Obstacle {
    NotOpen,
    DirectIoRefused,
    NewStamp(Stamp),
}

impl Source {
    pub fn new(
        inode: Inode,
        generation: u64,
        location: Location,
        place: Place,
        accepted: Attributes,
    ) -> Self {
        let (place, inquiry) = (Some(place), Inquiry::needless());
        let state = Mutex::new(State { accepted, file: None, place, inquiry, overwritten: false });
        let (title, edition) = (title_of(&accepted), edition_of(&location.path, &accepted));
        Self { inode, generation, title, edition, location, state, repairing: Mutex::new(()) }
    }

    pub fn attributes(&self) -> Attributes {
        self.state.lock().accepted
    }

    pub fn file(&self) -> Result<Option<Arc<OriginFile>>> {
        let state = self.state.lock();
        if state.overwritten { Err(Error::Stale) } else { Ok(state.file.clone()) }
    }

    pub fn set_file(&self, file: OriginFile) {
        self.state.lock().file = Some(Arc::new(file));
    }

    /// The inquiry for a fetch that starts now. A file system on a block device needs none.
    pub fn inquiry(&self, shared: &Shared, file: &Arc<OriginFile>) -> Inquiry {
        let mut state = self.state.lock();
        if rustix::fs::major(state.accepted.id.device) == 0 && !state.inquiry.is_running() {
            state.inquiry = Inquiry::start(&shared.checks, Arc::clone(file));
        }
        state.inquiry.clone()
    }

    /// Whether bytes that were read before this stamp was taken are of this version.
    pub fn vouches_for(&self, stamp: Stamp) -> bool {
        let state = self.state.lock();
        !state.overwritten && state.accepted.stamp() == stamp
    }

    /// Clears the obstacle, or finds that this version is gone. Blocks on the origin.
    pub fn repair(&self, shared: &Shared, obstacle: Obstacle) -> Result<()> {
        let _one_at_a_time = self.repairing.lock();
        let at = Instant::now();
        match (obstacle, self.file()?) {
            (_, None) => {
                let location = shared.names.lock().catalog.nodes.location(self.inode)?;
                let found = shared.tree.locate(&location)?;
                let seen = Seen { value: Attributes::of(&found)?, at };
                let place = shared.names.lock().catalog.nodes.place(self.inode)?;
                self.judge(shared, seen, Some(place))?;
                self.set_file(OriginFile::open(&found)?);
            }
            (Obstacle::DirectIoRefused, Some(file)) if file.is_direct() => {
                self.set_file(OriginFile::open_buffered(&*file)?);
            }
            (Obstacle::NewStamp(stamp), Some(file)) if !self.vouches_for(stamp) => {
                self.judge(shared, Seen { value: Attributes::of(&*file)?, at }, file.place())?;
            }
            // Another fetch got here first.
            (_, Some(_)) => {}
        }
        Ok(())
    }

    fn judge(&self, shared: &Shared, seen: Seen<Attributes>, place: Option<Place>) -> Result<()> {
        // A move accounts for one change of the ctime, and not for those after it.
        let moved = std::mem::replace(&mut self.state.lock().place, place.clone()) != place;
        // The node is gone if the last handle closed while read-ahead was in flight.
        let _ = shared.with_names(|names| {
            let nodes = &mut names.catalog.nodes;
            let same_file = nodes.get(self.inode)?.attributes.value.id == seen.value.id;
            if same_file { nodes.update(self.inode, seen, moved) } else { Ok(()) }
        });
        let mut state = self.state.lock();
        if Change::between(&state.accepted, &seen.value, moved) == Change::Content {
            state.overwritten = true;
            return Err(Error::Stale);
        }
        state.accepted = seen.value;
        Ok(())
    }
}
