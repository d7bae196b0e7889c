//! Finds reelfs mounts in the kernel's table, which answers even when a mount does not.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, anyhow, bail};
use nix::unistd::Uid;
use reelfs::printable;

/// A reelfs mount.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mounted {
    pub point: PathBuf,
    /// The folder of the library that shows at `point`. It is `/` but for a bind mount.
    pub root: PathBuf,
    /// `major:minor`, which no other live mount has.
    pub device: String,
    pub owner: Uid,
}

impl Mounted {
    /// The reelfs mount that holds this resolved path, if that is the mount on top.
    pub fn around(path: &Path) -> Result<Option<Self>> {
        let holding = table()?.into_iter().filter(|(point, _)| path.starts_with(point));
        // Of equal depths the last is taken, which is the latest mounted.
        Ok(holding.max_by_key(|(point, _)| point.as_os_str().len()).and_then(|(_, ours)| ours))
    }

    /// The mount that holds a path that the user gave, and the path within its library.
    pub fn holding(given: &Path) -> Result<(Self, PathBuf)> {
        let name = printable(given);
        let path = resolve(given)
            .map_err(|error| anyhow!("cannot find {name}: {error}; check the path"))?;
        let Some(mounted) = Self::around(&path)? else {
            bail!("{name} is not in a reelfs mount; `findmnt -t fuse.reelfs` lists them");
        };
        let within = mounted
            .root
            .components()
            .skip(1)
            .chain(path.strip_prefix(&mounted.point)?.components())
            .collect();
        Ok((mounted, within))
    }

    /// The same for a path that may not exist, or not yet be known to.
    pub fn that_would_hold(given: &Path) -> Result<(Self, PathBuf)> {
        Self::holding(given).or_else(|error| {
            let absolute = std::path::absolute(given)?;
            let Some((folder, name)) = absolute.parent().zip(absolute.file_name()) else {
                return Err(error);
            };
            let (mounted, within) = Self::that_would_hold(folder).map_err(|_| error)?;
            Ok((mounted, within.join(name)))
        })
    }

    /// The reelfs mount on exactly this resolved path.
    pub fn at(path: &Path) -> Result<Option<Self>> {
        Ok(Self::around(path)?.filter(|mounted| mounted.point == path))
    }

    /// Whether the filesystem is still mounted anywhere in this namespace.
    pub fn is_listed(&self) -> Result<bool> {
        Ok(devices()?.contains(&self.device))
    }

    /// Fails every reader that waits on it, where the kernel shows its connections.
    pub fn abort(&self) -> io::Result<()> {
        let minor = self.device.rsplit(':').next().unwrap_or_default();
        fs::write(format!("/sys/fs/fuse/connections/{minor}/abort"), "1")
    }
}

/// Those of the reelfs mounts in this namespace.
pub fn devices() -> Result<Vec<String>> {
    Ok(table()?.into_iter().filter_map(|(_, ours)| Some(ours?.device)).collect())
}

/// The real path, found without touching a mount that it ends on.
pub fn resolve(given: &Path) -> io::Result<PathBuf> {
    let absolute: PathBuf = std::path::absolute(given)?.components().collect();
    if let (Some(parent), Some(name)) = (absolute.parent(), absolute.file_name()) {
        let path = fs::canonicalize(parent)?.join(name);
        if matches!(Mounted::at(&path), Ok(Some(_))) {
            return Ok(path);
        }
    }
    fs::canonicalize(absolute)
}

/// Whether the path is on a file system that asks a server, which may be hung or asleep.
pub fn is_served(path: &Path) -> bool {
    const KINDS: [&str; 7] = ["fuse", "nfs", "cifs", "smb", "9p", "ceph", "autofs"];
    kind_around(&kinds(), path).is_some_and(|kind| is_one_of(kind, &KINDS))
}

/// Whether an NFS or SMB share is mounted around or under the path, or may be on demand.
pub fn has_share(path: &Path) -> bool {
    let mounts = kinds();
    let under =
        mounts.iter().filter(|(point, _)| point.starts_with(path)).map(|(_, kind)| &kind[..]);
    under
        .chain(kind_around(&mounts, path))
        .any(|kind| is_one_of(kind, &["nfs", "cifs", "smb", "autofs"]))
}

fn is_one_of(kind: &[u8], prefixes: &[&str]) -> bool {
    prefixes.iter().any(|it| kind.starts_with(it.as_bytes()))
}

/// Every mount point, with the type of its file system.
fn kinds() -> Vec<(PathBuf, Vec<u8>)> {
    let text = fs::read("/proc/self/mountinfo").unwrap_or_default();
    let mounts = text.split(|&byte| byte == b'\n').filter_map(|line| {
        let mut fields = line.split(|&byte| byte == b' ');
        Some((unescape(fields.nth(4)?), fields.skip_while(|&field| field != b"-").nth(1)?.to_vec()))
    });
    mounts.collect()
}

fn kind_around<'a>(mounts: &'a [(PathBuf, Vec<u8>)], path: &Path) -> Option<&'a [u8]> {
    let around = mounts.iter().filter(|(point, _)| path.starts_with(point));
    around.max_by_key(|(point, _)| point.as_os_str().len()).map(|(_, kind)| &kind[..])
}

/// Every mount point, with the details of those that are reelfs.
fn table() -> Result<Vec<(PathBuf, Option<Mounted>)>> {
    let text =
        fs::read("/proc/self/mountinfo").context("cannot read the mount table; mount /proc")?;
    Ok(text.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// One line of `mountinfo`, as proc(5) lays it out.
fn parse(line: &[u8]) -> Option<(PathBuf, Option<Mounted>)> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let point = unescape(fields.get(4)?);
    let ours = || {
        let separator = fields.iter().position(|&field| field == b"-")?;
        let [b"fuse.reelfs", _source, options] = fields[separator + 1..] else { return None };
        let mut options = str::from_utf8(options).ok()?.split(',');
        let owner = options.find_map(|option| option.strip_prefix("user_id="))?.parse().ok()?;
        let device = str::from_utf8(fields[2]).ok()?.to_owned();
        Some(Mounted {
            point: point.clone(),
            root: unescape(fields[3]),
            device,
            owner: Uid::from_raw(owner),
        })
    };
    let ours = ours();
    Some((point, ours))
}

/// The kernel writes a space, a tab, a newline and a backslash as three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        let escaped =
            digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(*first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_with_odd_bytes_parses() {
        let line = b"61 25 0:52 /tv /mnt/my\\040\xff\\134 ro shared:3 - fuse.reelfs /a ro,user_id=1000,group_id=9";
        let point = PathBuf::from(OsString::from_vec(b"/mnt/my \xff\\".to_vec()));
        let (root, device, owner) = ("/tv".into(), "0:52".into(), Uid::from_raw(1000));
        assert_eq!(
            parse(line),
            Some((point.clone(), Some(Mounted { point, root, device, owner })))
        );
        assert_eq!(parse(b"25 1 8:1 / / rw - ext4 /dev/sda1 rw"), Some(("/".into(), None)));
    }

    #[test]
    fn fuzz_lines() {
        let sample = br"36 35 0:52 /a\040b /mnt/c\134 rw shared:1 - fuse.reelfs /origin rw,user_id=5,group_id=0";
        crate::fuzz::fuzz(&[sample], |input| {
            parse(input).inspect(|(point, _)| assert!(point.as_os_str().len() < input.len()));
        });
    }
}
