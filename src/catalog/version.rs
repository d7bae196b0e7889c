//! File versions: how one is named, and what a difference between two means.

use std::hash::Hash;

use xxhash_rust::xxh3::Xxh3Default;

use crate::origin::Attributes;
use crate::policy::{Title, TitleKey};
use crate::units::Bytes;

/// The version that these attributes describe. A change of size, mtime, ctime or inode
/// gives another key, so old pages can never be found under a new version.
pub(crate) fn title_of(attributes: &Attributes) -> Title {
    let mut hasher = Xxh3Default::new();
    (attributes.id, attributes.stamp()).hash(&mut hasher);
    Title { key: TitleKey(hasher.digest128()), size: Bytes(attributes.size) }
}

/// What happened to a file between two looks at it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    None,
    /// Only the ctime moved, and a rename, a link, an unlink or a new mode or owner
    /// accounts for that. Open handles read on.
    Metadata,
    /// Its bytes may differ. Open handles must not read on.
    Content,
}

impl Change {
    /// `moved` says that the file is under another name than before. With several links
    /// that proves no rename.
    pub fn between(old: &Attributes, new: &Attributes, moved: bool) -> Self {
        let rights = |file: &Attributes| (file.mode, file.uid, file.gid, file.links);
        if old.is_succeeded_by(new) || (old.size, old.mtime) != (new.size, new.mtime) {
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
