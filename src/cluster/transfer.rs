//! One transfer, as both of its sides write it.

use std::ops::Range;

use twox_hash::XxHash3_64;

use super::keys::FORMAT;
use crate::policy::network::Tag;
use crate::policy::ssd::Name;
use crate::units::MIB;

/// The most that one request may ask for.
pub(super) const MOST_BYTES: u64 = MIB;
pub(super) const CHECKSUM: &str = "Reelfs-Checksum";
/// It is answered with nothing.
pub(super) const GREETING: &str = "/";

pub(super) fn path_of(Tag { name, stamp }: Tag) -> String {
    format!("/v{FORMAT}/{:016x}/{stamp:016x}", name.0)
}

pub(super) fn tag_in(path: &str) -> Option<Tag> {
    let mut parts = path.rsplit('/').map(|part| u64::from_str_radix(part, 16).ok());
    let (stamp, name) = (parts.next()??, Name(parts.next()??));
    Some(Tag { name, stamp }).filter(|&tag| path_of(tag) == path)
}

/// TLS guards the wire. This binds the bytes to their title, its version and their place in it.
pub(super) fn checksum(tag: Tag, bytes: &Range<u64>, data: &[u8]) -> String {
    let place = [tag.name.0, tag.stamp, bytes.start, bytes.end].map(u64::to_le_bytes);
    format!(
        "{:016x}",
        XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(place.as_flattened()), data)
    )
}
