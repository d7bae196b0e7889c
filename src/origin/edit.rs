//! The system calls that change the origin. Each is made relative to descriptors that have
//! been located, and as the caller.

use std::ffi::{OsStr, OsString};
use std::io::IoSlice;
use std::ops::Range;
use std::os::fd::AsFd;
use std::time::SystemTime;

use rustix::fs::{
    self, AtFlags, CWD, FallocateFlags, FileType, Gid, Mode, OFlags, RenameFlags, Timespec,
    Timestamps, Uid, XattrFlags,
};
use rustix::io::{Errno, ReadWriteFlags, pwrite, pwritev2};

use super::caller::masked;
use super::tree::through_proc;
use super::{Caller, Held, OriginFile};
use crate::error::{Result, origin_error};

/// Something to make in a folder.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum New {
    /// Anything but a symlink, by the type in `mode`.
    Node {
        /// Its type and permissions.
        mode: u32,
        /// The caller's.
        umask: u32,
        /// The device that it stands for.
        rdev: u32,
    },
    /// A symlink to this.
    Symlink(OsString),
}

/// A time to give a file.
#[derive(Clone, Copy, Debug, Default)]
pub enum When {
    /// The one that it has.
    #[default]
    Unchanged,
    /// The origin's present.
    Now,
    /// This one.
    At(SystemTime),
}

impl When {
    pub(crate) fn is_set(self) -> bool {
        !matches!(self, Self::Unchanged)
    }

    fn timespec(self) -> Timespec {
        let (tv_sec, tv_nsec) = match self {
            Self::Unchanged => (0, fs::UTIME_OMIT),
            Self::Now => (0, fs::UTIME_NOW),
            Self::At(time) => {
                let (seconds, nanos) = super::attributes::split_time(time);
                (seconds, nanos.into())
            }
        };
        Timespec { tv_sec, tv_nsec }
    }
}

/// Attributes to give a file. Start from the default, which changes none.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Settings {
    /// Its permissions.
    pub mode: Option<u32>,
    /// Its owner.
    pub uid: Option<u32>,
    /// Its group.
    pub gid: Option<u32>,
    /// Its length, to which it is cut or extended.
    pub size: Option<u64>,
    /// When it was last read.
    pub atime: When,
    /// When it was last written.
    pub mtime: When,
}

impl Settings {
    pub(crate) fn is_size_alone(&self) -> bool {
        let Self { mode, uid, gid, size, atime, mtime } = *self;
        size.is_some() && mode.or(uid).or(gid).is_none() && !atime.is_set() && !mtime.is_set()
    }
}

impl Held {
    pub fn make(&self, caller: &Caller, name: &OsStr, new: &New) -> Result<()> {
        caller.act(&[self], || match *new {
            New::Symlink(ref target) => fs::symlinkat(target, self, name),
            New::Node { mode, umask, rdev } => match FileType::from_raw_mode(mode) {
                FileType::Directory => fs::mkdirat(self, name, masked(mode, umask)),
                kind => fs::mknodat(self, name, kind, masked(mode, umask), rdev.into()),
            },
        })
    }

    /// Makes a regular file that did not exist, and opens it.
    pub fn create(
        &self,
        caller: &Caller,
        name: &OsStr,
        (mode, umask): (u32, u32),
        flags: i32,
    ) -> Result<Writer> {
        let flags = writing(flags) | OFlags::CREATE | OFlags::EXCL;
        let fd = caller.act(&[self], || fs::openat(self, name, flags, masked(mode, umask)))?;
        Ok(Writer::new(self.with_fd(fd), caller))
    }

    pub fn open_to_write(&self, caller: &Caller, flags: i32) -> Result<Writer> {
        let fd =
            caller.act(&[self], || fs::open(through_proc(self), writing(flags), Mode::empty()))?;
        Ok(Writer::new(self.with_fd(fd), caller))
    }

    pub fn link(&self, caller: &Caller, folder: &Held, name: &OsStr) -> Result<()> {
        caller.act(&[self, folder], || {
            fs::linkat(CWD, through_proc(self), folder, name, AtFlags::SYMLINK_FOLLOW)
        })
    }

    pub fn remove(&self, caller: &Caller, name: &OsStr, is_folder: bool) -> Result<()> {
        let flags = if is_folder { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        caller.act(&[self], || fs::unlinkat(self, name, flags))
    }

    pub fn rename(
        &self,
        caller: &Caller,
        name: &OsStr,
        to: (&Held, &OsStr),
        flags: u32,
    ) -> Result<()> {
        // A folder that moves to another has its own `..` changed.
        let group =
            caller.may_lack_groups().then(|| self.child(name).ok()??.attributes().ok()).flatten();
        let flags = RenameFlags::from_bits_retain(flags);
        caller.act_with(&[self, to.0], group.map(|it| it.gid), || {
            fs::renameat_with(self, name, to.0, to.1, flags)
        })
    }

    /// Everything but the size.
    pub fn set(&self, caller: &Caller, settings: &Settings) -> Result<()> {
        let Settings { mode, uid, gid, atime, mtime, .. } = *settings;
        // It leads to the file itself, even where that is a symlink.
        let path = through_proc(self);
        caller.act_with(&[self], gid, || {
            if uid.is_some() || gid.is_some() {
                let (uid, gid) =
                    (uid.map(Uid::from_raw_unchecked), gid.map(Gid::from_raw_unchecked));
                fs::chownat(self, c"", uid, gid, AtFlags::EMPTY_PATH)?;
            }
            mode.map(|mode| fs::chmod(&path, Mode::from_raw_mode(mode))).transpose()?;
            if atime.is_set() || mtime.is_set() {
                let (last_access, last_modification) = (atime.timespec(), mtime.timespec());
                fs::utimensat(
                    CWD,
                    &path,
                    &Timestamps { last_access, last_modification },
                    AtFlags::empty(),
                )?;
            }
            Ok(())
        })
    }

    /// With no value, removes it.
    pub fn set_xattr(
        &self,
        caller: &Caller,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: u32,
    ) -> Result<()> {
        let path = through_proc(self);
        caller.act(&[self], || match value {
            Some(value) => fs::setxattr(&path, name, value, XattrFlags::from_bits_retain(flags)),
            None => fs::removexattr(&path, name),
        })
    }

    pub fn sync(&self) -> Result<()> {
        // Opening a FIFO or a device would block or act, and neither they nor a symlink hold data.
        let file = self.cached_attributes()?;
        if !file.is_file() && !file.is_folder() {
            return Ok(());
        }
        fs::fsync(self.open(OFlags::RDONLY)?).map_err(origin_error)
    }
}

/// Those of a caller's flags that the origin should see. rclone and an append-only file go by
/// `O_APPEND` at the open. A handle that can be mapped does without, as the kernel writes a mapping's
/// pages back through it.
fn writing(flags: i32) -> OFlags {
    let flags = OFlags::from_bits_retain(flags as u32);
    let mut kept = OFlags::ACCMODE | OFlags::SYNC | OFlags::DSYNC;
    kept.set(OFlags::APPEND, flags & OFlags::ACCMODE == OFlags::WRONLY);
    flags & kept | OFlags::CLOEXEC
}

/// A file of the origin that one handle has open for writing.
pub(crate) struct Writer {
    pub file: OriginFile,
    /// Writes are made as the one who opened it, so quotas hold and set-id bits are cleared.
    caller: Caller,
}

impl Writer {
    fn new(held: Held, caller: &Caller) -> Self {
        // Appending is asked for write by write, since the caller may turn it off.
        if let Some(flags) = fs::fcntl_getfl(&held).ok().filter(|it| it.contains(OFlags::APPEND)) {
            let _ = fs::fcntl_setfl(&held, flags - OFlags::APPEND);
        }
        Self { file: OriginFile::new(held, false), caller: caller.lasting() }
    }

    /// Returns where the bytes went. With no offset, it appends. An error after some bytes is left
    /// for the next write to meet.
    pub fn write(&self, offset: Option<u64>, data: &[u8]) -> Result<Range<u64>> {
        /// The descriptor's own position, which then tells where an append ended.
        const POSITION: u64 = u64::MAX;
        self.caller.act(&[], || {
            let mut done = 0;
            while done < data.len() as u64 {
                let rest = &data[done as usize..];
                let written = match offset {
                    Some(offset) => pwrite(&self.file, rest, offset + done),
                    None => pwritev2(
                        &self.file,
                        &[IoSlice::new(rest)],
                        POSITION,
                        ReadWriteFlags::APPEND,
                    ),
                };
                match written {
                    Err(Errno::INTR) => {}
                    Ok(0) | Err(_) if done > 0 => break,
                    Ok(0) => return Err(Errno::IO),
                    written => done += written? as u64,
                }
            }
            let start =
                offset.unwrap_or_else(|| fs::tell(&self.file).unwrap_or(0).saturating_sub(done));
            Ok(start..start + done)
        })
    }

    pub fn truncate(&self, size: u64) -> Result<()> {
        self.caller.act(&[], || fs::ftruncate(&self.file, size))
    }

    pub fn allocate(&self, mode: u32, offset: u64, len: u64) -> Result<()> {
        self.caller.act(&[], || {
            fs::fallocate(&self.file, FallocateFlags::from_bits_retain(mode), offset, len)
        })
    }

    pub fn sync(&self, is_data_enough: bool) -> Result<()> {
        if is_data_enough { fs::fdatasync(&self.file) } else { fs::fsync(&self.file) }
            .map_err(origin_error)
    }

    /// Closes a copy of the descriptor. NFS and cloud mounts report a failed write only then.
    pub fn flush(&self) -> Result<()> {
        let copy = rustix::io::fcntl_dupfd_cloexec(self.file.as_fd(), 0).map_err(origin_error)?;
        nix::unistd::close(copy).map_err(|errno| crate::error::Error::Origin(errno as i32))
    }
}
