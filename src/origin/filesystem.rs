//! What kind of filesystem a file of the origin is on, and so what its attributes prove.
//!
//! The kind comes from the kernel's mount table. `statfs` would ask the server.

use super::mounts;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Filesystem {
    /// Its numbers and times are this kernel's own, and always current.
    Local,
    Nfs,
    Smb,
    Mergerfs,
    Rclone,
    Sshfs,
    /// Any other, and that of attributes which were read back from the cache directory.
    #[default]
    Other,
}

impl Filesystem {
    pub(super) fn named(kind: &str) -> Self {
        match kind {
            "ext2" | "ext3" | "ext4" | "xfs" | "btrfs" | "zfs" | "bcachefs" | "f2fs" | "jfs"
            | "reiserfs" | "nilfs2" | "ntfs3" | "hfsplus" | "tmpfs" | "ramfs" | "rootfs"
            | "overlay" | "squashfs" | "erofs" | "iso9660" | "udf" => Self::Local,
            "nfs" | "nfs4" => Self::Nfs,
            "cifs" | "smb3" => Self::Smb,
            "fuse.mergerfs" => Self::Mergerfs,
            "fuse.rclone" => Self::Rclone,
            "fuse.sshfs" => Self::Sshfs,
            _ => Self::Other,
        }
    }

    /// That of the mount with this `stx_mnt_id`.
    pub(super) fn of_mount(id: u64) -> Self {
        // A mount that has been detached is in no table.
        mounts::with_id(id, |mount| Self::named(&mount.kind)).unwrap_or_default()
    }

    /// Whether the kernel may answer from attributes that it has cached from a server.
    pub fn is_remote(self) -> bool {
        self != Self::Local
    }

    /// Whether `fstat` may describe whatever has the file's name now, and not the open file.
    pub fn goes_by_path(self) -> bool {
        !matches!(self, Self::Local | Self::Nfs)
    }

    /// Whether its server may have several disks behind one device number.
    pub fn hides_disks(self) -> bool {
        matches!(self, Self::Smb | Self::Sshfs)
    }

    /// Whether even an open descriptor reads whatever has its first name, once it has to seek.
    pub fn reads_by_path(self) -> bool {
        self == Self::Rclone
    }
}
