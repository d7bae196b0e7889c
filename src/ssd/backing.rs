//! A title file that the kernel may read directly.

use std::fs::{File, Permissions};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::{SeekFrom, seek};

use super::Tier;
use crate::policy::ssd::{CacheKey, FileNumber, Holder};

/// Its reads are not seen, so a file that stays open this long counts as viewed.
const VIEWING: Duration = Duration::from_secs(30);

/// The mode of a file that has been handed to the kernel. A mapping of it may outlive its
/// handle and the daemon, and would read a hole as zeros, so it is only ever removed whole.
const LENT_MODE: u32 = 0o700;

pub(super) fn is_lent(file: &File) -> std::io::Result<bool> {
    Ok(file.metadata()?.permissions().mode() & 0o777 == LENT_MODE)
}

/// The cache's own copy of a wholly cached file. Nothing of it is evicted while this lives.
pub struct Backing {
    file: Option<File>,
    hold: Hold,
    opened: Instant,
}

/// Keeps a title from eviction until it is dropped.
pub(crate) struct Hold {
    tier: Arc<Tier>,
    cache_key: CacheKey,
    holder: Holder,
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.tier.policy.lock().release(self.cache_key.name, self.holder);
    }
}

impl AsFd for Backing {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_ref().expect("open until dropped").as_fd()
    }
}

impl Drop for Backing {
    fn drop(&mut self) {
        // The last close of a removed file waits for the disk.
        let file = self.file.take();
        self.hold.tier.readers.run(move || drop(file));
        if self.opened.elapsed() >= VIEWING {
            self.hold.tier.decide(|policy, now| policy.viewed_unseen(now, &self.hold.cache_key));
        }
    }
}

impl Tier {
    pub fn hold(self: &Arc<Self>, cache_key: CacheKey, holder: Holder) -> Hold {
        self.policy.lock().hold(cache_key.name, holder);
        Hold { tier: Arc::clone(self), cache_key, holder }
    }

    /// Gives `done` the title's file, if all of it is stored and the disk answers in time.
    pub fn backing(
        self: &Arc<Self>,
        cache_key: CacheKey,
        done: impl FnOnce(Option<Backing>) + Send + 'static,
    ) {
        let hold = self.hold(cache_key, Holder::Kernel);
        let whole = 0..cache_key.version.size.0;
        let Some(number) = (!whole.is_empty()).then(|| self.find(&cache_key, &whole)).flatten()
        else {
            return done(None);
        };
        self.patiently(
            move |tier| tier.open_whole(&cache_key, number),
            move |_, file| {
                done(file.flatten().map(|file| Backing {
                    file: Some(file),
                    hold,
                    opened: Instant::now(),
                }))
            },
        );
    }

    /// The kernel will check nothing, so this checks what is cheap: that the file is whole,
    /// which after a crash the index alone does not prove, and that both its ends are right.
    fn open_whole(&self, cache_key: &CacheKey, number: FileNumber) -> Option<File> {
        let (size, block) = (cache_key.version.size.0, self.layout.block.page_bytes());
        let file = self.directory.open_title(number).ok()?;
        // Keeps a punch out from here until the file is marked.
        file.try_lock_shared().ok()?;
        let is_right = |offset: u64| {
            let mut data = vec![0; block.min(size - offset) as usize];
            let sums = self.sums_of(cache_key, (number, self.layout.segment_at(offset)));
            file.read_exact_at(&mut data, offset).is_ok()
                && sums.is_ok_and(|sums| sums.verify(self.layout, cache_key, offset, &data))
        };
        let is_whole =
            file.metadata().ok()?.len() == size && seek(&file, SeekFrom::Hole(0)) == Ok(size);
        let is_still_stored = self.find(cache_key, &(0..size)) == Some(number);
        if !(is_whole && is_still_stored && is_right(0) && is_right((size - 1) / block * block)) {
            return None;
        }
        if !is_lent(&file).ok()? {
            file.set_permissions(Permissions::from_mode(LENT_MODE)).ok()?;
        }
        Some(file)
    }
}
