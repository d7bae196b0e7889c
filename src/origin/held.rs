//! A descriptor that stands for one file of the origin, and the calls that examine that file.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;

use rustix::fs::{self, Access, AtFlags, Dir, Mode, OFlags, StatxFlags};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::acl::{ACL, named_groups};
use super::attributes::stat;
use super::caller::Protected;
use super::{Attributes, Caller, Capacity, Credentials, Filesystem};
use crate::error::{Error, Result, origin_error};

/// The kernel's limit on an extended attribute, and on the list of their names.
const XATTR_BYTES: usize = 64 << 10;

/// One time that the origin was mounted. Inode numbers may mean other files in the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Mounting {
    pub number: u32,
    pub(super) device: u64,
}

impl Mounting {
    /// Makes the origin's own device zero, whatever number the kernel gave it this time.
    pub(super) fn adopt(self, mut attributes: Attributes) -> Attributes {
        attributes.id.device ^= self.device;
        attributes.mounting = self.number;
        attributes
    }
}

/// Something to ask about a file, whose answer is a few bytes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Question {
    /// A symlink's target.
    Link,
    /// The value of one extended attribute.
    Xattr(OsString),
    /// The names of the extended attributes, each followed by a zero byte.
    XattrNames,
    /// Whether this process has the rights in an `access(2)` mask. The answer is empty.
    Access(u32),
    /// The same for another user, as [`Engine::check_access`](crate::Engine::check_access) asks it.
    AccessAs(Credentials, u32),
}

/// An `O_PATH` descriptor of a file in the origin.
pub(crate) struct Held {
    pub(super) fd: OwnedFd,
    pub(super) mounting: Mounting,
    /// See [`Held::with_rights`].
    pub(super) may_act_as_owner: bool,
}

impl AsFd for Held {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl Held {
    pub fn attributes(&self) -> Result<Attributes> {
        let found = self.attributes_with(AtFlags::empty())?;
        // The kernel caches each of a file's links by itself there.
        let is_link =
            found.filesystem == Filesystem::Mergerfs && !found.is_folder() && found.links > 1;
        Ok(if is_link { self.attributes_from_server().unwrap_or(found) } else { found })
    }

    /// Past the attributes that NFS, SMB and FUSE cache.
    pub fn attributes_from_server(&self) -> Result<Attributes> {
        self.attributes_with(AtFlags::STATX_FORCE_SYNC)
    }

    /// Those that the kernel has cached, however old.
    pub fn cached_attributes(&self) -> Result<Attributes> {
        self.attributes_with(AtFlags::STATX_DONT_SYNC)
    }

    fn attributes_with(&self, flags: AtFlags) -> Result<Attributes> {
        Ok(self.mounting.adopt(Attributes::of(&self.fd, flags)?))
    }

    /// It asks no server.
    pub fn filesystem(&self) -> Filesystem {
        let found = stat(self, AtFlags::STATX_DONT_SYNC, StatxFlags::empty());
        found.map(|it| Filesystem::of_mount(it.stx_mnt_id)).unwrap_or_default()
    }

    /// Makes a call that reads this file or folder. An NFS server that squashes root may refuse it
    /// what it allows the user who is being served, so then it is made as the owner.
    pub(super) fn with_rights<T>(&self, call: impl Fn() -> rustix::io::Result<T>) -> Result<T> {
        match call() {
            Err(Errno::ACCESS) if self.may_act_as_owner && self.filesystem() == Filesystem::Nfs => {
                let Attributes { uid, gid, .. } = self.attributes()?;
                Caller::new(uid, gid, 0).act(&[], call)
            }
            result => result.map_err(origin_error),
        }
    }

    /// Opens the file itself, with these flags.
    pub(super) fn open(&self, flags: OFlags) -> Result<OwnedFd> {
        self.with_rights(|| fs::open(through_proc(self), flags | OFlags::CLOEXEC, Mode::empty()))
    }

    pub fn duplicate(&self) -> Result<Self> {
        let fd = rustix::io::fcntl_dupfd_cloexec(self, 0).map_err(origin_error)?;
        Ok(self.with_fd(fd))
    }

    /// Another descriptor of the same file.
    pub(super) fn with_fd(&self, fd: OwnedFd) -> Self {
        Self { fd, ..*self }
    }

    pub(super) fn is_empty_folder(&self) -> Result<bool> {
        for entry in Dir::new(self.open(OFlags::DIRECTORY)?).map_err(origin_error)? {
            if ![c".", c".."].contains(&entry.map_err(origin_error)?.file_name()) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// That of the filesystem that it is on.
    pub fn capacity(&self) -> Result<Capacity> {
        let stat = fs::fstatvfs(self).map_err(origin_error)?;
        Ok(Capacity {
            block_size: stat.f_frsize as u32,
            blocks: stat.f_blocks,
            free_blocks: stat.f_bfree,
            available_blocks: stat.f_bavail,
            files: stat.f_files,
            free_files: stat.f_ffree,
            longest_name: stat.f_namemax as u32,
        })
    }

    /// An entry of this folder, or `None` if there is no such name.
    pub fn child(&self, name: &OsStr) -> Result<Option<Held>> {
        self.child_with(name, OFlags::empty())
    }

    pub(super) fn child_with(&self, name: &OsStr, flags: OFlags) -> Result<Option<Held>> {
        let flags = flags | OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        match self.with_rights(|| fs::openat(self, name, flags, Mode::empty())) {
            Err(Error::Origin(libc::ENOENT)) => Ok(None),
            opened => Ok(Some(self.with_fd(opened?))),
        }
    }

    /// It follows the renames that the kernel has seen, and ends in ` (deleted)` once that has lost
    /// track of the file.
    pub(super) fn kernel_path(&self) -> Option<PathBuf> {
        std::fs::read_link(through_proc(self)).ok()
    }

    pub fn answer(&self, question: &Question) -> Result<Vec<u8>> {
        let path = through_proc(self);
        let sized = |read: &dyn Fn(&mut [u8]) -> rustix::io::Result<usize>| {
            let mut buffer = vec![0; XATTR_BYTES];
            read(&mut buffer).map(|len| buffer[..len].to_vec())
        };
        let access = |mask: &u32, flags| {
            fs::accessat(fs::CWD, &path, Access::from_bits_truncate(*mask as _), flags)
                .map(|()| Vec::new())
        };
        match question {
            Question::Link => {
                self.with_rights(|| fs::readlinkat(self, c"", Vec::new()).map(Into::into))
            }
            Question::Xattr(name) => {
                self.with_rights(|| sized(&|to| fs::getxattr(&path, name, to)))
            }
            Question::XattrNames => self.with_rights(|| sized(&|to| fs::listxattr(&path, to))),
            Question::Access(mask) => access(mask, AtFlags::empty()).map_err(origin_error),
            Question::AccessAs(who, mask) => {
                Caller::from(who).act(&[], || access(mask, AtFlags::EACCESS))
            }
        }
    }

    #[cfg(test)]
    pub fn of(file: &std::fs::File) -> Self {
        Self {
            fd: file.try_clone().unwrap().into(),
            mounting: Mounting::default(),
            may_act_as_owner: false,
        }
    }
}

impl Protected for Held {
    fn groups_with_rights(&self) -> Vec<u32> {
        let acl = self.answer(&Question::Xattr(ACL.into())).unwrap_or_default();
        Vec::from_iter(named_groups(&acl).chain(self.attributes().ok().map(|it| it.gid)))
    }
}

/// A path that leads to exactly the file behind `fd`, for calls that refuse `O_PATH`.
pub(super) fn through_proc(fd: &impl AsFd) -> String {
    format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd())
}
