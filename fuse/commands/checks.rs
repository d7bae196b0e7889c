//! What `mount` verifies first, so that each refusal names its cause and its remedy.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use reelfs::printable;
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

use super::unmount;
use crate::kernel::mount_table::{self, Mounted};

/// Returns the origin's real path, as far as that can be told without asking a server.
pub fn origin(given: &Path) -> Result<PathBuf> {
    /// The kernel's own limit.
    const MOST_SYMLINKS: u32 = 40;
    let name = printable(given);
    let absolute = std::path::absolute(given)
        .map_err(|error| anyhow!("cannot find the origin {name}: {error}; check the path"))?;
    let (mut real, mut symlinks) = (PathBuf::new(), 0);
    let mut rest = Vec::from_iter(absolute.iter().rev().map(OsString::from));
    while let Some(name) = rest.pop() {
        let next = real.join(&name);
        // A mount point is no symlink, and `..` needs to know what is before it.
        let may_ask = !mount_table::is_served(&next) || rest.iter().any(|it| it == "..");
        match (may_ask && symlinks < MOST_SYMLINKS).then(|| fs::read_link(&next).ok()).flatten() {
            _ if name == ".." => _ = real.pop(),
            _ if name == "." => {}
            Some(target) => {
                rest.extend(target.iter().rev().map(OsString::from));
                symlinks += 1;
            }
            None => real = next,
        }
    }
    Ok(real)
}

/// Returns the mount point's real path, having cleared what a crash left on it.
pub fn mountpoint(given: &Path) -> Result<PathBuf> {
    let name = printable(given);
    let unusable = |error: std::io::Error| match error.kind() {
        ErrorKind::NotFound => {
            anyhow!("the mount point {name} does not exist; create it with mkdir")
        }
        ErrorKind::NotConnected => {
            anyhow!("a dead mount of another program is on {name}; clear it with `fusermount3 -uz`")
        }
        _ => anyhow!("cannot use the mount point {name}: {error}; give a folder that you own"),
    };
    let path = mount_table::resolve(given).map_err(unusable)?;
    while let Some(mounted) = Mounted::at(&path)? {
        if !crate::control::is_dead(&mounted) {
            bail!("reelfs is already mounted on {name}; run `reelfs unmount` on it first");
        }
        unmount::clear_dead(&mounted)?;
        crate::say(format_args!("cleared the dead mount on {name}"));
    }
    if !fs::metadata(&path).map_err(unusable)?.is_dir() {
        bail!("the mount point {name} is not a directory; give an empty folder");
    }
    Ok(path)
}

/// Either inside the other would have the daemon wait for itself, or hide the origin.
pub fn apart(origin: &Path, mountpoint: &Path) -> Result<()> {
    let (from, on) = (printable(origin), printable(mountpoint));
    if is_within(mountpoint, origin) {
        bail!("the mount point {on} is inside the origin {from}; choose a folder outside it");
    }
    if is_within(origin, mountpoint) {
        bail!(
            "the origin {from} is inside the mount point {on}; choose a folder that does not hold it"
        );
    }
    Ok(())
}

/// What the daemon writes would be served as part of the library inside the origin, and would
/// wait for itself inside the mount. `what` names it, and `flag` is how to move it.
pub fn outside(
    path: &Path,
    (what, flag): (&str, &str),
    origin: &Path,
    mountpoint: &Path,
) -> Result<()> {
    let existing = nearest_existing(path);
    for (outer, role) in [(origin, "origin"), (mountpoint, "mount point")] {
        if is_within(&existing, outer) {
            let (name, outer) = (printable(path), printable(outer));
            bail!("the {what} {name} is inside the {role} {outer}; give {flag} outside it");
        }
    }
    Ok(())
}

/// The path or the first folder above it that exists, with symlinks resolved.
pub fn nearest_existing(path: &Path) -> PathBuf {
    path.ancestors().find_map(|above| fs::canonicalize(above).ok()).unwrap_or_default()
}

/// Compares identities rather than paths, to see through bind mounts.
pub fn is_within(inner: &Path, outer: &Path) -> bool {
    let identity = |path: &Path| {
        let needs_lookup = path.parent().is_some_and(mount_table::is_served);
        let cached = AtFlags::STATX_DONT_SYNC | AtFlags::NO_AUTOMOUNT;
        let found = (!needs_lookup).then(|| statx(CWD, path, cached, StatxFlags::INO).ok())??;
        Some((found.stx_dev_major, found.stx_dev_minor, found.stx_ino))
    };
    inner.starts_with(outer)
        || identity(outer)
            .is_some_and(|outer| inner.ancestors().any(|above| identity(above) == Some(outer)))
}

pub fn kernel() -> Result<()> {
    const REMEDY: &str = "load the module with `modprobe fuse`, or start the container with \
        `--device /dev/fuse --cap-add SYS_ADMIN`";
    match File::options().read(true).write(true).open("/dev/fuse").and_then(|file| file.metadata())
    {
        Ok(device) if device.file_type().is_char_device() => Ok(()),
        Ok(_) => bail!("/dev/fuse is not a device; {REMEDY}"),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("there is no /dev/fuse; {REMEDY}")
        }
        Err(error) if error.raw_os_error() == Some(libc::EACCES) => {
            bail!("this user may not open /dev/fuse; as root, run `chmod 666 /dev/fuse`")
        }
        Err(error) => bail!("cannot open /dev/fuse: {error}; {REMEDY}"),
    }
}
