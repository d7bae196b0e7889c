//! Turns the engine's answers into the kernel's: errors, attributes and data.

use std::io::IoSlice;
use std::time::SystemTime;

use fuser::{Errno, FileAttr, FileType, INodeNo, ReplyData, RequestId};
use reelfs::{Entry, Error};
use smallvec::SmallVec;

/// What `stat` suggests as a read size.
const BLOCK_SIZE: u32 = 128 << 10;
/// `struct fuse_out_header`: the length, the error and the request's id.
const HEADER_BYTES: usize = 16;

pub fn errno(error: Error) -> Errno {
    match error {
        // The kernel would take this to mean that reelfs lacks the call, and never ask again.
        Error::Origin(libc::ENOSYS) => Errno::EIO,
        // And this would pass for a dead mount.
        Error::Origin(libc::ENOTCONN | libc::ECONNABORTED) => Errno::EIO,
        Error::Origin(errno @ 1..512) => Errno::from_i32(errno),
        // On this the kernel looks the path up again and repeats the call.
        Error::Stale => Errno::ESTALE,
        Error::Invalid => Errno::EINVAL,
        _ => Errno::EIO,
    }
}

/// With inode zero, the kernel caches the absence of a name.
pub const ABSENT: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: SystemTime::UNIX_EPOCH,
    mtime: SystemTime::UNIX_EPOCH,
    ctime: SystemTime::UNIX_EPOCH,
    crtime: SystemTime::UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: BLOCK_SIZE,
    flags: 0,
};

pub fn attr(entry: &Entry) -> FileAttr {
    let file = &entry.attributes;
    FileAttr {
        ino: INodeNo(entry.inode.0),
        size: file.size,
        blocks: file.blocks,
        atime: file.atime,
        mtime: file.mtime,
        ctime: file.ctime,
        kind: match file.mode & libc::S_IFMT {
            libc::S_IFDIR => FileType::Directory,
            libc::S_IFLNK => FileType::Symlink,
            libc::S_IFIFO => FileType::NamedPipe,
            libc::S_IFSOCK => FileType::Socket,
            libc::S_IFCHR => FileType::CharDevice,
            libc::S_IFBLK => FileType::BlockDevice,
            _ => FileType::RegularFile,
        },
        perm: (file.mode & 0o7777) as u16,
        nlink: file.links,
        uid: file.uid,
        gid: file.gid,
        rdev: file.rdev,
        ..ABSENT
    }
}

/// Answers a read from several pages without joining them first.
///
/// fuser's reply takes one slice, so this writes to the FUSE device itself. The kernel takes
/// a reply only where the request was read, which rules out fuser's `clone_fd`.
pub fn data(request: RequestId, reply: ReplyData, parts: &[&[u8]]) {
    if let [] | [_] = parts {
        return reply.data(parts.first().unwrap_or(&&[][..]));
    }
    let len = HEADER_BYTES + parts.iter().map(|part| part.len()).sum::<usize>();
    let mut header = [0; HEADER_BYTES];
    header[..4].copy_from_slice(&(len as u32).to_ne_bytes());
    header[8..].copy_from_slice(&request.0.to_ne_bytes());
    let slices: SmallVec<[_; 8]> =
        [&header[..]].iter().chain(parts).map(|part| IoSlice::new(part)).collect();
    match rustix::io::writev(crate::device::get(), &slices) {
        // Dropping it would answer again. It owns no memory, only a count on the device.
        Ok(_) => std::mem::forget(reply),
        Err(_) => reply.error(Errno::EIO),
    }
}
