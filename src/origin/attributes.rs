//! What the origin says about a file and about itself.

use std::os::fd::AsFd;
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, FileType, Statx, StatxFlags, StatxTimestamp, makedev, statx};

use crate::error::{Result, origin_error};

/// A file's identity in the origin. Hard links share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FileId {
    pub device: u64,
    pub inode: u64,
}

/// A file's attributes, as `stat` gives them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub(crate) id: FileId,
    /// Tells apart files that have had the same inode number, where the origin records it.
    pub(crate) born: Option<SystemTime>,
    /// The type and permission bits.
    pub mode: u32,
    /// The number of hard links.
    pub links: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The device that a special file stands for.
    pub rdev: u32,
    /// The length in bytes.
    pub size: u64,
    /// The 512-byte blocks that the origin has allocated.
    pub blocks: u64,
    /// The last access.
    pub atime: SystemTime,
    /// The last change of content.
    pub mtime: SystemTime,
    /// The last change of any kind.
    pub ctime: SystemTime,
}

impl Attributes {
    pub(super) const MASK: StatxFlags = StatxFlags::BASIC_STATS.union(StatxFlags::BTIME);

    pub(crate) fn of(fd: impl AsFd) -> Result<Self> {
        Self::at(fd, c"", AtFlags::EMPTY_PATH, Self::MASK)
    }

    pub(crate) fn at(
        folder: impl AsFd,
        name: impl rustix::path::Arg,
        flags: AtFlags,
        mask: StatxFlags,
    ) -> Result<Self> {
        let flags = flags | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        statx(folder, name, flags, mask).map(|stat| Self::from_statx(&stat)).map_err(origin_error)
    }

    pub(super) fn from_statx(stat: &Statx) -> Self {
        Self {
            id: FileId {
                device: makedev(stat.stx_dev_major, stat.stx_dev_minor),
                inode: stat.stx_ino,
            },
            born: (stat.stx_mask & StatxFlags::BTIME.bits() != 0)
                .then(|| system_time(stat.stx_btime)),
            mode: stat.stx_mode.into(),
            links: stat.stx_nlink,
            uid: stat.stx_uid,
            gid: stat.stx_gid,
            rdev: makedev(stat.stx_rdev_major, stat.stx_rdev_minor) as u32,
            size: stat.stx_size,
            blocks: stat.stx_blocks,
            atime: system_time(stat.stx_atime),
            mtime: system_time(stat.stx_mtime),
            ctime: system_time(stat.stx_ctime),
        }
    }

    /// Stands in for a folder's entry that cannot be examined.
    pub(crate) fn unknown(id: FileId, kind: FileType) -> Self {
        let kind = if kind == FileType::Unknown { FileType::RegularFile } else { kind };
        let (mode, never) = (kind.as_raw_mode(), SystemTime::UNIX_EPOCH);
        let (atime, mtime, ctime) = (never, never, never);
        Self {
            id,
            born: None,
            mode,
            links: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            size: 0,
            blocks: 0,
            atime,
            mtime,
            ctime,
        }
    }

    pub(crate) fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    /// Whether another file has taken over this one's inode number.
    pub(crate) fn is_succeeded_by(&self, new: &Self) -> bool {
        self.kind() != new.kind() || self.born.zip(new.born).is_some_and(|(old, new)| old != new)
    }

    pub(crate) fn stamp(&self) -> Stamp {
        Stamp { size: self.size, mtime: self.mtime, ctime: self.ctime }
    }
}

/// What must stay the same for a file to be the same version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Stamp {
    pub size: u64,
    pub mtime: SystemTime,
    pub ctime: SystemTime,
}

impl Stamp {
    /// A read outdates the access time that NFS and FUSE have cached. Asking for it after
    /// each page would cost a round trip, so this leaves it out.
    pub(super) const MASK: StatxFlags =
        StatxFlags::SIZE.union(StatxFlags::MTIME).union(StatxFlags::CTIME);
}

fn system_time(time: StatxTimestamp) -> SystemTime {
    let (epoch, seconds) =
        (SystemTime::UNIX_EPOCH, Duration::from_secs(time.tv_sec.unsigned_abs()));
    let whole =
        if time.tv_sec < 0 { epoch.checked_sub(seconds) } else { epoch.checked_add(seconds) };
    whole.and_then(|t| t.checked_add(Duration::from_nanos(time.tv_nsec.into()))).unwrap_or(epoch)
}

/// The origin's size and free space, as `statvfs` gives them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capacity {
    /// The size of the blocks that the next three count.
    pub block_size: u32,
    /// All blocks.
    pub blocks: u64,
    /// Free blocks.
    pub free_blocks: u64,
    /// Free blocks that an ordinary user may take.
    pub available_blocks: u64,
    /// All inodes.
    pub files: u64,
    /// Free inodes.
    pub free_files: u64,
    /// The longest name, in bytes.
    pub longest_name: u32,
}
