//! The pinned paths, as they are saved in each cache directory.

use std::path::Path;

use parking_lot::Mutex;

use super::progress::Cause;
use crate::policy::Geometry;
use crate::policy::predict::is_video;
use crate::policy::ssd::Pin;
use crate::ssd::{Array, PinnedPath};

/// What a pin covers of a file of this size.
pub(super) fn part_of(
    pin: &PinnedPath,
    (path, size): (&Path, u64),
    pages: Geometry,
) -> Option<Pin> {
    match pin.heads {
        _ if size == 0 || !path.starts_with(&pin.path) => None,
        None => Some(Pin::WHOLE),
        Some(head) => (is_video(path) || path == pin.path).then(|| Pin::ends(head.0, size, pages)),
    }
}

pub(super) struct PinList {
    /// `None` if it could not be read, so that the policy's pins are all that is left of it. No other
    /// lock is taken under it.
    list: Mutex<Option<Vec<PinnedPath>>>,
    /// Held from reading the list to having saved it.
    saving: Mutex<()>,
}

impl PinList {
    pub fn new(list: Option<Vec<PinnedPath>>) -> Self {
        Self { list: Mutex::new(list), saving: Mutex::default() }
    }

    pub fn is_lost(&self) -> bool {
        self.list.lock().is_none()
    }

    pub fn get(&self) -> Vec<PinnedPath> {
        self.list.lock().clone().unwrap_or_default()
    }

    pub fn any(&self, is_one: impl Fn(&PinnedPath) -> bool) -> bool {
        self.list.lock().iter().flatten().any(is_one)
    }

    pub fn edit(&self, ssd: &Array, edit: impl FnOnce(&mut Vec<PinnedPath>)) -> Result<(), Cause> {
        let _one_at_a_time = self.saving.lock();
        let (before, mut list) = (self.get(), self.get());
        edit(&mut list);
        if list != before {
            ssd.save_pins(&list).map_err(Cause::Unsaved)?;
            *self.list.lock() = Some(list);
        }
        Ok(())
    }
}
