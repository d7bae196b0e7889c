//! What a difference between two looks at an open file means, and how its handles go on.

use std::time::Duration;

use crate::catalog::LIVELY;
use crate::origin::{Attributes, Sameness};

/// A file that has not changed for this long is at rest.
const REST: Duration = Duration::from_secs(2);

/// What happened to a file between two looks at it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    None,
    /// Only the ctime moved, and a rename, a link, an unlink or a new mode or owner
    /// accounts for that.
    Metadata,
    /// It may only have been appended to.
    Longer,
    /// Any of its bytes may differ.
    Content,
}

impl Change {
    /// `moved` says that the file is under another name than before. With several links
    /// that proves no rename.
    pub fn between(old: &Attributes, new: &Attributes, moved: bool) -> Self {
        let rights = |file: &Attributes| (file.rights(), file.links);
        if new.size > old.size && !old.has_holes() {
            Self::Longer
        } else if !old.has_content_of(new) {
            Self::Content
        } else if old.ctime == new.ctime {
            Self::None
        } else if (moved && new.links <= 1) || rights(old) != rights(new) {
            Self::Metadata
        } else {
            // This is how an overwrite looks when its mtime was put back.
            Self::Content
        }
    }
}

/// How the handles of a file that was changed in place go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Course {
    /// With a new version, which is kept from the SSD and from peers until it has been at rest: a
    /// long write moves the stamp before its bytes.
    NewVersion,
    /// Past the cache, since no version would last for one fetch.
    Uncached,
}

/// When an open file last changed. Times are from any fixed moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Stability {
    #[default]
    AtRest,
    Appended(Duration),
    Rewritten(Duration),
}

impl Stability {
    pub fn appended(&mut self, now: Duration) {
        *self = Self::Appended(now);
    }

    pub fn rewritten(&mut self, now: Duration) -> Course {
        let is_busy = matches!(*self, Self::Rewritten(at) if now.saturating_sub(at) < REST);
        *self = Self::Rewritten(now);
        if is_busy { Course::Uncached } else { Course::NewVersion }
    }

    /// Whether the changes have ended, so that the handles are due to move on to the final version.
    /// A recording may pause for long, and moving on costs what is cached of its start.
    pub fn has_settled(self, now: Duration) -> bool {
        match self {
            Self::AtRest => false,
            Self::Appended(at) => now.saturating_sub(at) >= LIVELY,
            Self::Rewritten(at) => now.saturating_sub(at) >= REST,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::origin::Filesystem::Local;
    use crate::origin::samples::file;

    #[test]
    fn only_a_visible_cause_excuses_a_new_ctime() {
        let old = Attributes { size: 4096, blocks: 8, ..file(Local, 5, 1, 10) };
        let touched = Attributes { ctime: old.ctime + REST, ..old };
        let hollow = Attributes { size: 1 << 20, ..old };
        for (old, new, moved, change) in [
            (old, old, false, Change::None),
            (old, touched, false, Change::Content),
            (old, touched, true, Change::Metadata),
            (old, Attributes { links: 2, ..touched }, false, Change::Metadata),
            (old, Attributes { size: 1, ..touched }, true, Change::Content),
            (old, Attributes { size: 9000, ..touched }, false, Change::Longer),
            (hollow, Attributes { size: 2 << 20, ..touched }, false, Change::Content),
        ] {
            assert_eq!(Change::between(&old, &new, moved), change, "{new:?}");
        }
    }

    #[test]
    fn a_busy_file_is_read_past_the_cache_until_it_rests() {
        let (mut stability, at) = (Stability::default(), Duration::from_secs);
        let courses = [10, 11, 12, 20].map(|seconds| stability.rewritten(at(seconds)));
        assert_eq!(
            courses,
            [Course::NewVersion, Course::Uncached, Course::Uncached, Course::NewVersion]
        );
        assert_eq!([21, 22].map(|seconds| stability.has_settled(at(seconds))), [false, true]);
        stability.appended(at(30));
        assert_eq!([40, 90].map(|seconds| stability.has_settled(at(seconds))), [false, true]);
    }
}
