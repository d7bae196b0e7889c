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
        Ok(line_around(&table()?, path).and_then(|line| line.ours.clone()))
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
    Ok(table()?.into_iter().filter_map(|line| Some(line.ours?.device)).collect())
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
    line_around(&table().unwrap_or_default(), path).is_some_and(|line| line.is_one_of(&KINDS))
}

/// Whether an NFS or SMB share is mounted around or under the path, or may be on demand.
pub fn has_share(path: &Path) -> bool {
    let table = table().unwrap_or_default();
    let under = table.iter().filter(|line| line.point.starts_with(path));
    under
        .chain(line_around(&table, path))
        .any(|line| line.is_one_of(&["nfs", "cifs", "smb", "autofs"]))
}

/// A mount of any kind.
#[derive(Debug, PartialEq)]
struct Line {
    point: PathBuf,
    /// The type of its file system.
    kind: Vec<u8>,
    /// The details, if it is reelfs.
    ours: Option<Mounted>,
}

impl Line {
    fn is_one_of(&self, prefixes: &[&str]) -> bool {
        prefixes.iter().any(|it| self.kind.starts_with(it.as_bytes()))
    }
}

/// The mount on top of those that hold the path.
fn line_around<'a>(table: &'a [Line], path: &Path) -> Option<&'a Line> {
    let around = table.iter().filter(|line| path.starts_with(&line.point));
    // Of equal depths the last is taken, which is the latest mounted.
    around.max_by_key(|line| line.point.as_os_str().len())
}

fn table() -> Result<Vec<Line>> {
    let text =
        fs::read("/proc/self/mountinfo").context("cannot read the mount table; mount /proc")?;
    Ok(text.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// One line of `mountinfo`, as proc(5) lays it out. Its paths need not be UTF-8.
fn parse(line: &[u8]) -> Option<Line> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let [_id, _parent, device, root, point, rest @ ..] = &fields[..] else { return None };
    let filesystem = &rest[rest.iter().position(|&field| field == b"-")? + 1..];
    let ours = || {
        let [b"fuse.reelfs", _source, options] = filesystem else { return None };
        let mut options = str::from_utf8(options).ok()?.split(',');
        let owner = options.find_map(|option| option.strip_prefix("user_id="))?.parse().ok()?;
        Some(Mounted {
            point: unescape(point),
            root: unescape(root),
            device: str::from_utf8(device).ok()?.to_owned(),
            owner: Uid::from_raw(owner),
        })
    };
    Some(Line { point: unescape(point), kind: filesystem.first()?.to_vec(), ours: ours() })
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
        let ours = Some(Mounted { point: point.clone(), root, device, owner });
        assert_eq!(parse(line), Some(Line { point, kind: b"fuse.reelfs".into(), ours }));
        let other = Line { point: "/".into(), kind: b"ext4".into(), ours: None };
        assert_eq!(parse(b"25 1 8:1 / / rw - ext4 /dev/sda1 rw"), Some(other));
    }

    #[test]
    fn fuzz_lines() {
        let sample = br"36 35 0:52 /a\040b /mnt/c\134 rw shared:1 - fuse.reelfs /origin rw,user_id=5,group_id=0";
        crate::fuzz::fuzz(&[sample], |input| {
            parse(input).inspect(|line| assert!(line.point.as_os_str().len() < input.len()));
        });
    }
}
