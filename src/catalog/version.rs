//! File versions: how one is named, and what a difference between two means.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use twox_hash::{XxHash3_64, XxHash3_128};

use crate::origin::{Attributes, nanos_since_1970};
use crate::policy::network::Tag;
use crate::policy::ssd::{CacheKey, Name, Version};
use crate::policy::{Title, TitleKey};
use crate::units::Bytes;

/// The RAM tier's name for what is cached under this key.
pub(crate) fn title_of(CacheKey { name, version, .. }: &CacheKey) -> Title {
    let words = [name.0, version.inode, version.stamp].map(u64::to_le_bytes);
    Title { key: TitleKey(XxHash3_128::oneshot(words.as_flattened())), size: version.size }
}

/// The version that these attributes describe. A change of size, mtime, ctime or inode gives
/// another, so old bytes can never be found under a new version. These hashes are part of the
/// stored format.
pub(crate) fn cache_key_of(path: &Path, attributes: &Attributes) -> CacheKey {
    let version = Version {
        inode: attributes.id.inode,
        stamp: stamp_of(attributes),
        size: Bytes(attributes.size),
    };
    CacheKey { name: name_of(path), folder: name_of(path.parent().unwrap_or(path)), version }
}

/// What peers know the file by.
pub(crate) fn tag_of(path: &Path, attributes: &Attributes) -> Tag {
    Tag::of(&cache_key_of(path, attributes))
}

pub(super) fn name_of(path: &Path) -> Name {
    Name(XxHash3_64::oneshot(path.as_os_str().as_bytes()))
}

pub(crate) fn stamp_of(attributes: &Attributes) -> u64 {
    let [mtime, ctime] = [attributes.mtime, attributes.ctime].map(nanos_since_1970);
    let words = [attributes.size.into(), mtime, ctime];
    XxHash3_64::oneshot(words.map(i128::to_le_bytes).as_flattened())
}
