//! An ext4 file system of its own on a loop device, to fill, freeze or cut the power to.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::mount::{MntFlags, umount2};

use super::{Sandbox, run};

pub struct Disk {
    pub point: PathBuf,
    pub image: PathBuf,
}

impl Disk {
    pub fn new(sandbox: &Sandbox, folder: &str, size: u64) -> Self {
        let image = sandbox.path(&format!("{folder}.image"));
        File::create(&image).unwrap().set_len(size).unwrap();
        run(Command::new("mkfs.ext4").args(["-q", "-b", "4096", "-m", "0"]).arg(&image));
        Self::mount(&image, &sandbox.folder(folder))
    }

    pub fn mount(image: &Path, point: &Path) -> Self {
        run(Command::new("mount").args(["-o", "loop"]).args([image, point]));
        Self { point: point.to_owned(), image: image.to_owned() }
    }

    /// Every write to it waits until the result is dropped.
    pub fn freeze(&self) -> impl Drop {
        struct Frozen<'a>(&'a Path);
        impl Drop for Frozen<'_> {
            fn drop(&mut self) {
                let _ = Command::new("fsfreeze").arg("--unfreeze").arg(self.0).status();
            }
        }
        run(Command::new("fsfreeze").arg("--freeze").arg(&self.point));
        Frozen(&self.point)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // The loop device goes with the mount.
        let _ = umount2(&self.point, MntFlags::MNT_DETACH);
    }
}

/// The bytes that a tree has allocated. Files that go meanwhile count as nothing.
pub fn allocated(path: &Path) -> u64 {
    let entries = fs::read_dir(path).into_iter().flatten().flatten();
    fs::symlink_metadata(path).map_or(0, |it| it.blocks() * 512)
        + entries.map(|it| allocated(&it.path())).sum::<u64>()
}
