//! A title file that the kernel may read directly.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::{SeekFrom, seek};

use super::Tier;
use crate::policy::ssd::{Edition, FileNumber};

/// Its reads are not seen, so a file that stays open this long counts as viewed.
const VIEWING: Duration = Duration::from_secs(30);

/// The cache's own copy of a wholly cached file. Nothing of it is evicted while this lives.
pub struct Backing {
    file: File,
    hold: Hold,
    opened: Instant,
}

/// Keeps a title from eviction until it is dropped.
pub(crate) struct Hold {
    tier: Arc<Tier>,
    edition: Edition,
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.tier.policy.lock().release(self.edition.name);
    }
}

impl AsFd for Backing {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Drop for Backing {
    fn drop(&mut self) {
        if self.opened.elapsed() >= VIEWING {
            self.hold.tier.decide(|policy, now| policy.viewed_unseen(now, &self.hold.edition));
        }
    }
}

impl Tier {
    pub fn hold(self: &Arc<Self>, edition: Edition) -> Hold {
        self.policy.lock().hold(edition.name);
        Hold { tier: Arc::clone(self), edition }
    }

    /// Gives `done` the title's file, if all of it is stored and the disk answers in time.
    pub fn backing(
        self: &Arc<Self>,
        edition: Edition,
        done: impl FnOnce(Option<Backing>) + Send + 'static,
    ) {
        let hold = self.hold(edition);
        let whole = 0..edition.version.size.0;
        let Some(number) = (!whole.is_empty()).then(|| self.find(&edition, &whole)).flatten()
        else {
            return done(None);
        };
        self.patiently(
            move |tier| tier.open_whole(&edition, number),
            move |_, file| {
                done(file.flatten().map(|file| Backing { file, hold, opened: Instant::now() }))
            },
        );
    }

    /// The kernel will check nothing, so this checks what is cheap: that the file is whole,
    /// which after a crash the index alone does not prove, and that both its ends are right.
    fn open_whole(&self, edition: &Edition, number: FileNumber) -> Option<File> {
        let (size, block) = (edition.version.size.0, self.layout.block.page_bytes());
        let file = File::open(self.directory.title_file(number)).ok()?;
        // The kernel keeps this lock for as long as it reads, even if the daemon dies. No
        // hole is punched in a locked file.
        file.try_lock_shared().ok()?;
        let is_right = |offset: u64| {
            let mut data = vec![0; block.min(size - offset) as usize];
            let sums = self.sums_of(edition, (number, self.layout.segment_at(offset)));
            file.read_exact_at(&mut data, offset).is_ok()
                && sums.is_ok_and(|sums| sums.verify(self.layout, edition, offset, &data))
        };
        let is_whole =
            file.metadata().ok()?.len() == size && seek(&file, SeekFrom::Hole(0)) == Ok(size);
        let is_still_stored = self.find(edition, &(0..size)) == Some(number);
        (is_whole && is_still_stored && is_right(0) && is_right((size - 1) / block * block))
            .then_some(file)
    }
}
