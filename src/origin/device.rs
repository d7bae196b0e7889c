//! Which disk, share or cloud mount holds a file, and what its type suggests of how to read it.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, StatxFlags};

use super::attributes::stat;
use super::mounts::{self, Mount};
use super::{Filesystem, Held};
use crate::policy::OriginKind;
use crate::policy::dispatch::Device;
use crate::text::printable;

/// The branch that mergerfs has a file on.
const BRANCH: &str = "user.mergerfs.basepath";
/// Further mounts are all read as one share. The devices are never freed.
const MOST_DEVICES: usize = 256;

static DEVICES: Mutex<Vec<(Mount, &'static Device)>> = Mutex::new(Vec::new());

/// That of an open file. For a pool that is its branch's.
pub(super) fn of(file: &Held, filesystem: Filesystem) -> &'static Device {
    let found = stat(file, AtFlags::STATX_DONT_SYNC, StatxFlags::empty()).ok();
    let own = found.and_then(|it| mounts::with_id(it.stx_mnt_id, Mount::clone));
    let branch = (filesystem == Filesystem::Mergerfs).then(|| branch_of(file)).flatten();
    branch.or(own).map_or(Device::UNKNOWN, intern)
}

fn branch_of(file: &Held) -> Option<Mount> {
    let mut path = [0; libc::PATH_MAX as usize];
    let len = rustix::fs::fgetxattr(file, BRANCH, &mut path).ok()?;
    mounts::around(Path::new(OsStr::from_bytes(&path[..len])))
}

fn intern(mount: Mount) -> &'static Device {
    let mut devices = DEVICES.lock();
    if let Some((_, device)) = devices.iter().find(|(known, _)| *known == mount) {
        return device;
    } else if devices.len() >= MOST_DEVICES {
        return Device::UNKNOWN;
    }
    let filesystem = Filesystem::named(&mount.kind);
    let kind = match filesystem {
        Filesystem::Rclone => OriginKind::Cloud,
        Filesystem::Mergerfs => OriginKind::Disk,
        _ if is_rotating(&mount.source).unwrap_or(mount.kind == "zfs") => OriginKind::Disk,
        _ => OriginKind::Share,
    };
    let (name, is_sure) = (printable(&mount.point).leak(), filesystem.reads_by_path());
    let device = Box::leak(Box::new(Device { name, kind, is_sure }));
    devices.push((mount, device));
    device
}

/// What the kernel says of a block device. It says yes of most virtual disks too.
fn is_rotating(source: &Path) -> Option<bool> {
    let node = source.starts_with("/dev").then(|| fs::canonicalize(source))?;
    let node = node.as_deref().unwrap_or(source);
    let block = Path::new("/sys/class/block").join(node.file_name()?);
    // A partition lies within its disk's folder.
    let read = |queue: &str| fs::read_to_string(block.join(queue).join("rotational"));
    Some(read("queue").or_else(|_| read("../queue")).ok()?.trim() == "1")
}
