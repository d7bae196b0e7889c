//! The kernel's own name for a file: a hash of what `name_to_handle_at(2)` gives.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::os::fd::{AsRawFd, BorrowedFd};

use parking_lot::Mutex;
use twox_hash::XxHash3_64;

/// On a local disk and on NFS it names one file for good, whatever becomes of the inode number.
/// On FUSE it follows renames, and lasts until the kernel forgets the file. SMB has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Token(pub NonZeroU64);

/// How many descriptors this process has of each token, by device.
static PINNED: Mutex<BTreeMap<(u64, Token), u32>> = Mutex::new(BTreeMap::new());

/// Says that a file is open, so that the kernel cannot forget it and give it another token.
pub(super) struct TokenPin(u64, Token);

impl TokenPin {
    pub fn new(device: u64, token: Token) -> Self {
        *PINNED.lock().entry((device, token)).or_default() += 1;
        Self(device, token)
    }

    pub fn exists(device: u64, token: Token) -> bool {
        PINNED.lock().contains_key(&(device, token))
    }
}

impl Drop for TokenPin {
    fn drop(&mut self) {
        let (mut pinned, key) = (PINNED.lock(), (self.0, self.1));
        if pinned.entry(key).and_modify(|count| *count -= 1).or_default() == &0 {
            pinned.remove(&key);
        }
    }
}

/// `struct file_handle`, with room for the longest.
#[repr(C)]
struct FileHandle {
    len: u32,
    kind: i32,
    bytes: [u8; libc::MAX_HANDLE_SZ as usize],
}

impl Token {
    /// It asks no server.
    pub(super) fn of(fd: BorrowedFd<'_>) -> Option<Self> {
        let room = libc::MAX_HANDLE_SZ as u32;
        let (mut handle, mut mount) = (FileHandle { len: room, kind: 0, bytes: [0; _] }, 0);
        // SAFETY: `handle` has the layout that the kernel expects, and `len` is the room that
        // follows its header. The path is static, and `mount` is an int to write to.
        let result = unsafe {
            let (fd, handle) = (fd.as_raw_fd(), (&raw mut handle).cast());
            libc::name_to_handle_at(fd, c"".as_ptr(), handle, &mut mount, libc::AT_EMPTY_PATH)
        };
        let bytes = handle.bytes.get(..handle.len as usize).filter(|_| result == 0)?;
        NonZeroU64::new(XxHash3_64::oneshot_with_seed(handle.kind as u64, bytes)).map(Self)
    }
}
