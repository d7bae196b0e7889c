//! Turns the engine's answers into the kernel's: errors, attributes and data.

use std::io::IoSlice;
use std::time::{Duration, SystemTime};

use fuser::{
    Errno, FileAttr, FileType, Generation, INodeNo, ReplyData, ReplyEmpty, ReplyEntry, ReplyXattr,
};
use reelfs::{Entry, Error};
use smallvec::SmallVec;

/// What `stat` suggests as a read size.
const BLOCK_SIZE: u32 = 128 << 10;
/// The kernel asks again after this, whatever `--ttl` is, in case a notice has been lost.
pub const LONGEST_TTL: Duration = Duration::from_secs(60);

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

pub fn entry(reply: ReplyEntry, entry: &Entry) {
    reply.entry(&ttl(entry), &attr(entry), Generation(entry.generation));
}

/// Answers a change that makes a name.
pub fn made(reply: ReplyEntry) -> impl FnOnce(Result<Entry, Error>) {
    move |made| match made {
        Ok(made) => entry(reply, &made),
        Err(error) => reply.error(errno_of_change(error)),
    }
}

/// Answers any other change.
pub fn done(reply: ReplyEmpty) -> impl FnOnce(Result<(), Error>) {
    move |done| match done {
        Ok(()) => reply.ok(),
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
pub fn data(reply: ReplyData, parts: &[&[u8]]) {
    let slices: SmallVec<[_; 8]> = parts.iter().map(|part| IoSlice::new(part)).collect();
    reply.data_vectored(&slices);
}
