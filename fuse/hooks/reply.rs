//! Turns the engine's answers into the kernel's: errors, attributes and data.

use std::io::IoSlice;
use std::time::{Duration, SystemTime};

use fuser::{
    Errno, FileAttr, FileType, INodeNo, ReplyAttr, ReplyData, ReplyEmpty, ReplyStatfs, ReplyStatx,
    ReplyXattr, StatxAttr,
};
use reelfs::{Allowed, Capacity, Entry, Error};
use smallvec::SmallVec;

use super::interrupts::Pending;

/// What `stat` suggests as a read size.
const BLOCK_SIZE: u32 = 128 << 10;
/// The kernel asks again after this, whatever `--ttl` is, in case an invalidation has been lost.
const LONGEST_TTL: Duration = Duration::from_secs(60);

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

/// A writer is told that the origin is away, and not merely that something failed.
pub fn errno_of_change(error: Error) -> Errno {
    match error {
        Error::Away | Error::Origin(libc::ENOTCONN | libc::ECONNABORTED) => Errno::EHOSTDOWN,
        Error::TimedOut => Errno::ETIMEDOUT,
        Error::Origin(libc::ENOSYS) => Errno::EOPNOTSUPP,
        _ => errno(error),
    }
}

pub fn ttl(entry: &Entry) -> Duration {
    entry.ttl.min(LONGEST_TTL)
}

/// The kernel lets anyone through a name that it has cached, so one in a private folder is not to be.
pub fn name_ttl(entry: &Entry, allowed: Allowed) -> Duration {
    if allowed == Allowed::Everyone { ttl(entry) } else { Duration::ZERO }
}

pub fn attributes(reply: ReplyAttr, entry: &Entry) {
    reply.attr(&ttl(entry), &attr(entry));
}

pub fn with_birth_time(reply: ReplyStatx, entry: &Entry) {
    reply.statx(
        &ttl(entry),
        &StatxAttr { btime: entry.attributes.birth_time(), ..attr(entry).into() },
    );
}

pub fn capacity(reply: ReplyStatfs, it: &Capacity) {
    let Capacity { blocks, free_blocks, available_blocks, files, free_files, block_size, .. } = *it;
    reply.statfs(
        blocks,
        free_blocks,
        available_blocks,
        files,
        free_files,
        block_size,
        it.longest_name,
        block_size,
    );
}

/// Answers a change that gives nothing back.
pub fn done(reply: Pending<ReplyEmpty>) -> impl FnOnce(Result<(), Error>) {
    move |done| match done {
        Ok(()) => reply.send(ReplyEmpty::ok),
        Err(error) => reply.error(errno_of_change(error)),
    }
}

pub fn xattr(reply: ReplyXattr, room: u32, value: Result<&[u8], Error>) {
    match value {
        Ok(value) if room == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() <= room as usize => reply.data(value),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(error) => reply.error(errno(error)),
    }
}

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
        crtime: SystemTime::UNIX_EPOCH,
        blksize: BLOCK_SIZE,
        flags: 0,
    }
}

/// Answers a read from several pages without joining them first.
pub fn data(reply: ReplyData, parts: &[&[u8]]) {
    let slices: SmallVec<[_; 8]> = parts.iter().map(|part| IoSlice::new(part)).collect();
    reply.data_vectored(&slices);
}
