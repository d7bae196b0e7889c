//! A real origin over disks of its own. Each is mounted with its defaults, but that it trusts
//! names and attributes for one second, so that a scenario knows how long a change takes to show.

mod fuse;
mod kind;
pub mod nfs;
mod smb;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use parking_lot::Mutex;

use crate::guest;
use crate::scenario::{Scenario, Way};
use crate::support::{Daemon, Disk, MIB, run};
pub use kind::{Kind, ORIGINS, OriginSpec};

/// ext4 has one block group at this size, so it numbers files in order and reuses the lowest number.
const DISK_SIZE: u64 = 128 * MIB;

pub struct Origin {
    pub kind: Kind,
    scenario: &'static Scenario,
    folder: PathBuf,
    point: PathBuf,
    daemon: Mutex<Option<Daemon>>,
    disks: Vec<Disk>,
}

impl Origin {
    /// Makes its disks. It is not mounted until [`Self::attach`].
    pub fn prepare(kind: Kind, scenario: &'static Scenario, folder: &Path) -> Self {
        let mkfs = if scenario.on_btrfs { MKFS_BTRFS } else { MKFS_EXT4 };
        let disks = (0..if kind.is_pool() { 2 } else { 1 })
            .map(|n| make_disk(mkfs, DISK_SIZE, folder, &served_path(folder, &format!("disk{n}"))))
            .collect();
        let point = folder.join("origin");
        fs::create_dir(&point).unwrap();
        Self { kind, scenario, folder: folder.into(), point, daemon: None.into(), disks }
    }

    pub fn point(&self) -> &Path {
        &self.point
    }

    /// Where a second client has the share mounted.
    pub fn client_point(&self) -> PathBuf {
        self.folder.join("client")
    }

    pub fn disks(&self) -> Vec<&Path> {
        self.disks.iter().map(|disk| disk.point.as_path()).collect()
    }

    /// A path for the trial's own files, outside the library.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// The same, where the guest's servers can reach it.
    pub fn served(&self, name: &str) -> PathBuf {
        served_path(&self.folder, name)
    }

    /// Mounts another empty ext4 disk.
    pub fn add_disk(&self, point: &Path, size: u64) -> Disk {
        make_disk(MKFS_EXT4, size, &self.folder, point)
    }

    pub fn attach(&self) {
        self.share();
        self.mount();
        if self.kind.is_share() && self.scenario.ways.contains(&Way::Client) {
            let (disk, point) = (self.disks()[0], self.client_point());
            match self.kind {
                // With the same minor version, the server would take the two for one client.
                Kind::Nfs { version } => nfs::mount(&version.replace("4.2", "4.1"), disk, &point),
                _ => smb::mount(true, disk, &point),
            }
        }
    }

    fn share(&self) {
        match self.kind {
            Kind::Nfs { .. } => nfs::export(self.disks()[0], self.scenario.export_options),
            Kind::Smb { .. } => smb::share(self.disks()[0]),
            _ => {}
        }
    }

    fn mount(&self) {
        let (disks, point) = (self.disks(), self.point());
        match self.kind {
            Kind::Local => bind(disks[0], point),
            Kind::Nfs { version } => nfs::mount(version, disks[0], point),
            Kind::Smb { serverino } => smb::mount(serverino, disks[0], point),
            kind => {
                let logs_calls = self.scenario.logs_calls;
                *self.daemon.lock() =
                    Some(fuse::start(kind, &disks, point, &self.folder, logs_calls));
            }
        }
    }

    fn unmount(&self) {
        if self.daemon.lock().take().is_none() {
            let _ = umount2(self.point(), MntFlags::MNT_DETACH);
        }
    }

    pub fn mount_anew(&self) {
        self.unmount();
        self.mount();
    }

    /// A server stays up and stops sharing, a FUSE daemon dies, and a disk is unmounted.
    pub fn withdraw(&self) {
        match self.kind {
            Kind::Local => self.unmount(),
            Kind::Nfs { .. } => nfs::unexport(self.disks()[0]),
            Kind::Smb { .. } => smb::unshare(self.disks()[0]),
            _ => self.daemon.lock().as_mut().unwrap().kill(),
        }
    }

    pub fn restore(&self) {
        self.share();
        // The SMB client itself takes a minute or more to try a deleted share again.
        if !self.kind.is_nfs() {
            self.mount_anew();
        }
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.unmount();
        let _ = umount2(&self.client_point(), MntFlags::MNT_DETACH);
        if self.kind.is_nfs() {
            // An export keeps its disk, which lies in the guest's memory.
            nfs::unexport(self.disks()[0]);
        }
    }
}

const MKFS_EXT4: &str = "mkfs.ext4 -q -b 4096 -I 256 -N 2048 -m 0 -O ^has_journal";
const MKFS_BTRFS: &str = "mkfs.btrfs -q --mixed";

fn make_disk(mkfs: &str, size: u64, folder: &Path, point: &Path) -> Disk {
    let image = tempfile::NamedTempFile::new_in(folder).unwrap().into_temp_path().keep().unwrap();
    File::create(&image).unwrap().set_len(size).unwrap();
    let mut words = mkfs.split(' ');
    run(Command::new(words.next().unwrap()).args(words).arg(&image));
    fs::create_dir_all(point).unwrap();
    Disk::mount(&image, point)
}

fn served_path(folder: &Path, name: &str) -> PathBuf {
    if guest::is_inside() {
        Path::new(nfs::ROOT).join(format!("{}-{name}", folder.file_name().unwrap().display()))
    } else {
        folder.join(name)
    }
}

pub fn bind(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    mount(Some(from), to, None::<&str>, MsFlags::MS_BIND, None::<&str>).unwrap();
}

/// Makes the kernel forget the unused names of one filesystem, as it does when memory is short.
/// A remount does that first of all, and unlike `drop_caches` it leaves other tests alone.
pub fn forget(point: &Path) {
    match mount(None::<&str>, point, None::<&str>, MsFlags::MS_REMOUNT, None::<&str>) {
        // The SMB client goes on to refuse a remount that does not repeat its options.
        Ok(()) | Err(Errno::EINVAL) => {}
        Err(error) => panic!("remounting {point:?}: {error}"),
    }
}
