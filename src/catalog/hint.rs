//! What a cache above the engine is told.

use std::ffi::OsString;
use std::ops::Range;
use std::sync::Arc;

use super::Inode;

/// Advice for a cache above the engine, such as the kernel's.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hint {
    /// A viewer has left these bytes of the file behind. Kept above the engine, they would
    /// be cached twice and would hide followers and loops from its policy.
    DropBehind(Inode, Range<u64>),
    /// This name in this folder may have come, gone or changed.
    Name(Inode, OsString),
    /// The file's attributes may have changed.
    Attributes(Inode),
    /// An open file of which nothing has been read now has this size.
    Size(Inode, u64),
    /// Any of the file's bytes may have changed. Whatever a read gets from now on may be new, so drop
    /// the old ones before passing that on.
    Content(Inode),
    /// The engine holds too many inodes, and would be glad of an [`Engine::forget`](crate::Engine::forget) of this one.
    Surplus(Inode, OsString),
}

/// It is called under any lock, and neither blocks nor calls the engine.
pub(crate) type Hints = Arc<dyn Fn(Hint) + Send + Sync>;
