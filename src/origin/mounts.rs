//! The kernel's mount table, which is read again only when it has changed.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

static TABLE: Mutex<Option<Table>> = Mutex::new(None);

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Mount {
    pub point: PathBuf,
    /// The type of its filesystem.
    pub kind: String,
    /// What is mounted, such as `/dev/sda1`.
    pub source: PathBuf,
}

struct Table {
    file: File,
    /// By `stx_mnt_id`. `None` is one that has been detached.
    mounts: FxHashMap<u64, Option<Mount>>,
}

impl Table {
    fn read() -> Option<Self> {
        let (mut file, mut text) = (File::open("/proc/thread-self/mountinfo").ok()?, Vec::new());
        file.read_to_end(&mut text).ok()?;
        let lines = text.split(|&byte| byte == b'\n').filter_map(parse);
        Some(Self { file, mounts: lines.map(|(id, mount)| (id, Some(mount))).collect() })
    }

    /// The kernel gives an id out again once its mount has gone.
    fn has_changed(&self) -> bool {
        poll(&mut [PollFd::new(&self.file, PollFlags::PRI)], Some(&Timespec::default())) != Ok(0)
    }
}

/// Looks at the mount with this `stx_mnt_id`.
pub(super) fn with_id<T>(id: u64, look: impl FnOnce(&Mount) -> T) -> Option<T> {
    let mut table = TABLE.lock();
    if !table.as_ref().is_some_and(|it| it.mounts.contains_key(&id) && !it.has_changed()) {
        *table = Table::read();
    }
    table.as_mut()?.mounts.entry(id).or_default().as_ref().map(look)
}

/// The mount that holds a path, as of the last look at any. The path is not touched.
pub(super) fn around(path: &Path) -> Option<Mount> {
    let table = TABLE.lock();
    let mounts = table.as_ref()?.mounts.iter().filter_map(|(id, it)| Some((id, it.as_ref()?)));
    let around = mounts.filter(|(_, it)| path.starts_with(&it.point) && it.kind != "autofs");
    around.max_by_key(|(id, it)| (it.point.as_os_str().len(), **id)).map(|(_, it)| it.clone())
}

fn parse(line: &[u8]) -> Option<(u64, Mount)> {
    let mut fields = line.split(|&byte| byte == b' ');
    let id = str::from_utf8(fields.next()?).ok()?.parse().ok()?;
    let point = unescape(fields.nth(3)?);
    let mut filesystem = fields.skip_while(|&field| field != b"-").skip(1);
    let kind = String::from_utf8_lossy(filesystem.next()?).into_owned();
    Some((id, Mount { point, kind, source: unescape(filesystem.next()?) }))
}

/// The kernel writes a space, a tab, a newline and a backslash as three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for (digits, rest) in pieces.filter_map(|piece| piece.split_at_checked(3)) {
        bytes.push(digits.iter().fold(0, |byte: u8, digit| byte << 3 | digit & 7));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_gives_its_id_and_its_mount() {
        let line = br"72 52 0:44 / /mnt/a\040-\134b rw shared:3 - fuse.rclone nas:/ rw";
        let (point, kind, source) = (r"/mnt/a -\b".into(), "fuse.rclone".into(), "nas:/".into());
        assert_eq!(parse(line), Some((72, Mount { point, kind, source })));
    }
}
