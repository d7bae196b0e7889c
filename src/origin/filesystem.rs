//! What kind of filesystem a file of the origin is on, and so what its attributes prove.
//!
//! The kind comes from the kernel's mount table. `statfs` would ask the server.

use std::fs::File;
use std::io::Read;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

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
    fn named(kind: &str) -> Self {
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
        static TABLE: Mutex<Option<MountTable>> = Mutex::new(None);
        let mut table = TABLE.lock();
        if !table.as_ref().is_some_and(|it| it.kinds.contains_key(&id) && !it.has_changed()) {
            *table = MountTable::read();
        }
        // A mount that has been detached is in no table.
        table.as_mut().map_or(Self::Other, |it| *it.kinds.entry(id).or_default())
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

struct MountTable {
    file: File,
    kinds: FxHashMap<u64, Filesystem>,
}

impl MountTable {
    fn read() -> Option<Self> {
        let (mut file, mut text) = (File::open("/proc/thread-self/mountinfo").ok()?, Vec::new());
        file.read_to_end(&mut text).ok()?;
        Some(Self {
            file,
            kinds: String::from_utf8_lossy(&text).lines().filter_map(parse).collect(),
        })
    }

    /// The kernel gives an id out again once its mount has gone.
    fn has_changed(&self) -> bool {
        poll(&mut [PollFd::new(&self.file, PollFlags::PRI)], Some(&Timespec::default())) != Ok(0)
    }
}

fn parse(line: &str) -> Option<(u64, Filesystem)> {
    let mut fields = line.split(' ');
    let id = fields.next()?.parse().ok()?;
    Some((id, Filesystem::named(fields.skip_while(|&field| field != "-").nth(1)?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_gives_its_id_and_kind() {
        let line = |kind| format!("72 52 0:44 / /mnt/a\\040-\\040b rw shared:3 - {kind} nas:/ rw");
        let kinds = ["tmpfs", "nfs4", "fuse.rclone", "exfat"].map(|kind| parse(&line(kind)));
        let expected = [Filesystem::Local, Filesystem::Nfs, Filesystem::Rclone, Filesystem::Other];
        assert_eq!(kinds, expected.map(|kind| Some((72, kind))));
    }
}
