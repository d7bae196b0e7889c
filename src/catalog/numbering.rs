//! The mount's inode numbers. They follow from the origin's, so they need no table to
//! survive a forget or a remount.

use twox_hash::XxHash3_64;

use crate::origin::FileId;

/// A file's number in the mount. Hard links share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Inode(pub u64);

impl Inode {
    /// The origin's own folder.
    pub const ROOT: Inode = Inode(1);
}

/// Numbers made by hashing stay clear of the small ones that most filesystems use.
const HASHED: u64 = 1 << 62;

/// The numbers that a file may take, best first. It takes the first that no other file has.
pub(super) fn candidates(root: FileId, id: FileId) -> impl Iterator<Item = Inode> {
    let own = match id {
        _ if id == root => Some(Inode::ROOT),
        _ if id.device == root.device && id.inode > Inode::ROOT.0 => Some(Inode(id.inode)),
        _ => None,
    };
    let hashed = (0..).map(move |attempt| {
        let key = (u128::from(id.device) << 64 | u128::from(id.inode)).to_le_bytes();
        Inode(HASHED | XxHash3_64::oneshot_with_seed(attempt, &key) >> 2)
    });
    own.into_iter().chain(hashed)
}
