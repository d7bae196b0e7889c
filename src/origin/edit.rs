//! The system calls that change the origin. Each is made relative to descriptors that have
//! been located, and as the caller.

use std::ffi::{OsStr, OsString};
use std::time::SystemTime;

use rustix::fs::{
    self, AtFlags, CWD, FileType, Gid, Mode, OFlags, RenameFlags, Timespec, Timestamps, Uid,
    XattrFlags,
};

use super::caller::masked;
use super::held::through_proc;
use super::{Caller, Held, Writer};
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

/// The changes that can be made through a [`Held`] file or folder.
pub(crate) trait Editable {
    /// Makes an entry in this folder.
    fn make(&self, caller: &Caller, name: &OsStr, new: &New) -> Result<()>;

    /// Makes a regular file that did not exist, and opens it.
    fn create(
        &self,
        caller: &Caller,
        name: &OsStr,
        mode_and_umask: (u32, u32),
        flags: i32,
    ) -> Result<Writer>;

    fn open_to_write(&self, caller: &Caller, flags: i32) -> Result<Writer>;

    /// Gives this file a further name.
    fn link(&self, caller: &Caller, folder: &Held, name: &OsStr) -> Result<()>;

    /// Removes an entry of this folder.
    fn remove(&self, caller: &Caller, name: &OsStr, is_folder: bool) -> Result<()>;

    /// Moves an entry of this folder.
    fn rename(&self, caller: &Caller, name: &OsStr, to: (&Held, &OsStr), flags: u32) -> Result<()>;

    /// Everything but the size.
    fn set(&self, caller: &Caller, settings: &Settings) -> Result<()>;

    /// With no value, removes it.
    fn set_xattr(
        &self,
        caller: &Caller,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: u32,
    ) -> Result<()>;

    fn sync(&self) -> Result<()>;
}

impl Editable for Held {
    fn make(&self, caller: &Caller, name: &OsStr, new: &New) -> Result<()> {
        caller.act(&[self], || match *new {
            New::Symlink(ref target) => fs::symlinkat(target, self, name),
            New::Node { mode, umask, rdev } => match FileType::from_raw_mode(mode) {
                FileType::Directory => fs::mkdirat(self, name, masked(mode, umask)),
                kind => fs::mknodat(self, name, kind, masked(mode, umask), rdev.into()),
            },
        })
    }

    fn create(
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

    fn open_to_write(&self, caller: &Caller, flags: i32) -> Result<Writer> {
        let fd =
            caller.act(&[self], || fs::open(through_proc(self), writing(flags), Mode::empty()))?;
        Ok(Writer::new(self.with_fd(fd), caller))
    }

    fn link(&self, caller: &Caller, folder: &Held, name: &OsStr) -> Result<()> {
        caller.act(&[self, folder], || {
            fs::linkat(CWD, through_proc(self), folder, name, AtFlags::SYMLINK_FOLLOW)
        })
    }

    fn remove(&self, caller: &Caller, name: &OsStr, is_folder: bool) -> Result<()> {
        let flags = if is_folder { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        caller.act(&[self], || fs::unlinkat(self, name, flags))
    }

    fn rename(&self, caller: &Caller, name: &OsStr, to: (&Held, &OsStr), flags: u32) -> Result<()> {
        // A folder that moves to another has its own `..` changed.
        let group =
            caller.may_lack_groups().then(|| self.child(name).ok()??.attributes().ok()).flatten();
        let flags = RenameFlags::from_bits_retain(flags);
        caller.act_with(&[self, to.0], group.map(|it| it.gid), || {
            fs::renameat_with(self, name, to.0, to.1, flags)
        })
    }

    fn set(&self, caller: &Caller, settings: &Settings) -> Result<()> {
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

    fn set_xattr(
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

    fn sync(&self) -> Result<()> {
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
