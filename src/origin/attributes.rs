//! What the origin says about a file and about itself.

use std::os::fd::AsFd;
use std::time::{Duration, SystemTime};

use rustix::fs::{
    AtFlags, FileType, Statx, StatxAttributes, StatxFlags, StatxTimestamp, makedev, statx,
};

use super::{Credentials, Filesystem, Token, acl};
use crate::error::{Result, origin_error};

/// A file's numbers in the origin. Other files may have the same, and it may get others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FileId {
    /// Zero is the origin's own.
    pub device: u64,
    pub inode: u64,
}

/// A file's attributes, as `stat` gives them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub(crate) id: FileId,
    /// The number of the mounting that `id` is of.
    pub(crate) mounting: u32,
    /// Tells apart files that have had the same inode number, where the origin records it.
    pub(crate) born: Option<SystemTime>,
    pub(crate) token: Option<Token>,
    pub(crate) filesystem: Filesystem,
    /// The kernel mounts something on this folder as soon as it is entered.
    pub(crate) is_automount: bool,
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

    /// When the file was made, where the origin records that.
    pub fn birth_time(&self) -> Option<SystemTime> {
        self.born
    }

    /// Those that the mask names, and none that takes a further call.
    pub(super) fn partial(fd: impl AsFd, flags: AtFlags, mask: StatxFlags) -> Result<Self> {
        Ok(Self::from_statx(&stat(fd, flags, mask)?))
    }

    pub(super) fn of(fd: impl AsFd, flags: AtFlags) -> Result<Self> {
        let stat = stat(&fd, flags, Self::MASK)?;
        let (token, filesystem) = (Token::of(fd.as_fd()), Filesystem::of_mount(stat.stx_mnt_id));
        Ok(Self { token, filesystem, ..Self::from_statx(&stat) })
    }

    pub(super) fn from_statx(stat: &Statx) -> Self {
        Self {
            id: FileId {
                device: makedev(stat.stx_dev_major, stat.stx_dev_minor),
                inode: stat.stx_ino,
            },
            mounting: 0,
            born: (stat.stx_mask & StatxFlags::BTIME.bits() != 0)
                .then(|| system_time(stat.stx_btime)),
            token: None,
            filesystem: Filesystem::default(),
            is_automount: stat.stx_attributes.contains(StatxAttributes::AUTOMOUNT),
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
            mounting: 0,
            born: None,
            token: None,
            filesystem: Filesystem::default(),
            is_automount: false,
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

    pub(crate) fn is_file(&self) -> bool {
        self.kind() == FileType::RegularFile
    }

    pub(crate) fn is_folder(&self) -> bool {
        self.kind() == FileType::Directory
    }

    /// Whether its bytes can change and leave its stamp as it was. Where the ctime only repeats the
    /// mtime, a writer can put both back.
    pub(crate) fn has_weak_stamp(&self) -> bool {
        // A filesystem that passes another's times on gives them away by their precision.
        let is_coarse = |nanos| nanos_since_1970(self.mtime) % nanos == 0;
        self.ctime == self.mtime
            && match self.filesystem {
                Filesystem::Local | Filesystem::Nfs => false,
                Filesystem::Smb | Filesystem::Rclone | Filesystem::Sshfs => true,
                Filesystem::Mergerfs => is_coarse(100),
                Filesystem::Other => is_coarse(1_000_000),
            }
    }

    /// Whether much of it takes no space. Some origins give no count of blocks.
    pub(crate) fn has_holes(&self) -> bool {
        self.blocks > 0 && self.blocks.saturating_mul(512) < self.size / 8 * 7
    }

    pub(crate) fn rights(&self) -> [u32; 3] {
        [self.mode, self.uid, self.gid]
    }

    /// Whether its mode and its `acl`, which may be empty, grant all of an `access(2)` mask.
    pub(crate) fn grants(&self, acl: &[u8], who: &Credentials, mask: u32) -> bool {
        acl::grants(self.rights(), acl, who, mask)
    }

    /// Whether they grant it to every user.
    pub(crate) fn grants_everyone(&self, acl: &[u8], mask: u32) -> bool {
        acl::grants_everyone(self.mode, acl, mask)
    }

    /// Whether its mode alone lets this process read or search it, as an `access(2)` mask asks.
    pub(crate) fn plainly_allows(&self, mask: u32) -> bool {
        let user = rustix::process::geteuid();
        let granted = match self.mode {
            _ if user.is_root() && self.is_folder() => 0o5,
            mode if user.as_raw() == self.uid => mode >> 6,
            mode => mode >> 3 & mode,
        };
        mask & !(granted & 0o5) == 0
    }

    /// Whether it was modified within so long of now, by either's clock.
    pub(crate) fn is_younger_than(&self, age: Duration) -> bool {
        self.mtime.elapsed().unwrap_or_else(|ahead| ahead.duration()) < age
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

pub(super) fn stat(fd: impl AsFd, flags: AtFlags, mask: StatxFlags) -> Result<Statx> {
    statx(fd, c"", flags | AtFlags::EMPTY_PATH | AtFlags::NO_AUTOMOUNT, mask).map_err(origin_error)
}

fn system_time(time: StatxTimestamp) -> SystemTime {
    join_time((time.tv_sec, time.tv_nsec))
}

pub(crate) fn nanos_since_1970(time: SystemTime) -> i128 {
    match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    }
}

fn join_time((seconds, nanos): (i64, u32)) -> SystemTime {
    let (epoch, span) = (SystemTime::UNIX_EPOCH, Duration::from_secs(seconds.unsigned_abs()));
    let whole = if seconds < 0 { epoch.checked_sub(span) } else { epoch.checked_add(span) };
    whole.and_then(|time| time.checked_add(Duration::from_nanos(nanos.into()))).unwrap_or(epoch)
}

pub(super) fn split_time(time: SystemTime) -> (i64, u32) {
    let nanos = nanos_since_1970(time);
    (nanos.div_euclid(1_000_000_000) as i64, nanos.rem_euclid(1_000_000_000) as u32)
}

/// Attributes as they are stored. The access time is left out, or every read would be a change.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(crate) struct PackedAttributes([u64; 4], [u32; 6], [(i64, u32); 2], Option<(i64, u32)>);

impl From<Attributes> for PackedAttributes {
    fn from(it: Attributes) -> Self {
        Self(
            [it.id.device, it.id.inode, it.size, it.blocks],
            [it.mounting, it.mode, it.links, it.uid, it.gid, it.rdev],
            [it.mtime, it.ctime].map(split_time),
            it.born.map(split_time),
        )
    }
}

impl From<PackedAttributes> for Attributes {
    fn from(PackedAttributes(long, short, times, born): PackedAttributes) -> Self {
        let ([device, inode, size, blocks], [mounting, mode, links, uid, gid, rdev]) =
            (long, short);
        let (id, [mtime, ctime], born) =
            (FileId { device, inode }, times.map(join_time), born.map(join_time));
        Self {
            id,
            mounting,
            born,
            token: None,
            filesystem: Filesystem::default(),
            is_automount: false,
            mode,
            links,
            uid,
            gid,
            rdev,
            size,
            blocks,
            atime: mtime,
            mtime,
            ctime,
        }
    }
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

#[cfg(test)]
pub(crate) mod samples {
    use super::*;

    /// A `token` of zero is none. Its mtime and ctime are so many seconds after 1970.
    pub fn file(filesystem: Filesystem, inode: u64, token: u64, seconds: i64) -> Attributes {
        let (token, time) = (token.try_into().ok().map(Token), join_time((seconds, 0)));
        let plain = Attributes::unknown(FileId { device: 0, inode }, FileType::RegularFile);
        Attributes { filesystem, token, mtime: time, ctime: time, ..plain }
    }

    pub fn folder(filesystem: Filesystem, inode: u64, token: u64, seconds: i64) -> Attributes {
        Attributes { mode: libc::S_IFDIR, ..file(filesystem, inode, token, seconds) }
    }
}
