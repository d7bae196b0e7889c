//! Random calls that can be made on several trees, each with an outcome that can be compared.

use std::fmt;
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use rand::RngExt;
use rand::rngs::StdRng;
use rustix::fs::{
    CWD, FallocateFlags, RenameFlags, XattrFlags, fallocate, lgetxattr, lremovexattr, lsetxattr,
    renameat_with,
};
use twox_hash::XxHash3_64;

const HANDLES: usize = 4;

#[derive(Debug)]
pub struct Step {
    kind: u32,
    paths: [PathBuf; 2],
    slot: usize,
    offset: u64,
    len: usize,
    choice: u32,
}

impl Step {
    pub fn draw(random: &mut StdRng) -> Self {
        let path = |_| {
            (0..random.random_range(1..=2))
                .map(|_| ["a", "b", "c", "d"][random.random_range(0..4)])
                .collect()
        };
        Self {
            paths: [(); 2].map(path),
            kind: random.random_range(0..24),
            slot: random.random_range(0..HANDLES),
            offset: random.random_range(0..40_000),
            len: random.random_range(1..30_000),
            choice: random.random(),
        }
    }

    /// Whether it changes nothing, and needs no handle.
    pub fn is_a_look(&self) -> bool {
        matches!(self.kind, 13 | 14 | 22..)
    }

    pub fn is_a_link(&self) -> bool {
        self.kind == 16
    }

    pub fn sets_mtime(&self) -> bool {
        self.kind == 11
    }

    /// The path that it renames.
    pub fn moves(&self) -> Option<&Path> {
        (self.kind == 15).then_some(&self.paths[0])
    }

    /// The path that it takes from its file.
    pub fn removes(&self) -> Option<&Path> {
        self.moves().map(|_| &*self.paths[1]).or((self.kind == 18).then_some(&self.paths[0]))
    }

    /// The path that it gives to a file, or with `true` to a folder.
    pub fn makes(&self) -> Option<(&Path, bool)> {
        let made = matches!(self.kind, 12 | 17).then_some((&*self.paths[0], self.kind == 17));
        made.or(self.moves().map(|_| (&*self.paths[1], false)))
    }

    /// The same, but a handle that it keeps cannot write.
    pub fn without_writers(self) -> Self {
        Self { choice: if self.kind < 3 { self.choice & !(1 << 8) } else { self.choice }, ..self }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        const NAMES: &str = "open open open close pwrite write pread pread ftruncate fallocate fstat \
            futimens save load load rename link make unlink rmdir chmod-or-chown xattr stat snapshot";
        let Self { kind, paths, slot, offset, len, choice } = self;
        let name = NAMES.split(' ').nth(*kind as usize).unwrap();
        write!(
            out,
            "{name} {paths:?} handle {slot}, {len} at {offset}, bits {:03b}",
            choice >> 8 & 7
        )
    }
}

pub struct Tree {
    pub root: PathBuf,
    handles: [Option<File>; HANDLES],
}

fn describe(file: &fs::Metadata) -> String {
    let size = if file.is_dir() { 0 } else { file.len() };
    // Only a time that was set is the same in both.
    let mtime = Some(file.mtime()).filter(|&seconds| seconds < 1000);
    format!("{:o} {size} {} {} {mtime:?}", file.mode(), file.nlink(), file.uid())
}

fn digest(bytes: &[u8]) -> String {
    format!("{} {:x}", bytes.len(), XxHash3_64::oneshot(bytes))
}

impl Tree {
    pub fn new(root: PathBuf) -> Self {
        Self { root, handles: Default::default() }
    }

    pub fn has_open(&self, file: &fs::Metadata) -> bool {
        self.handles.iter().flatten().any(|it| it.metadata().is_ok_and(|it| it.ino() == file.ino()))
    }

    pub fn take(&mut self, step: &Step) -> io::Result<String> {
        let &Step { kind, slot, offset, len, choice, .. } = step;
        let [path, other] = step.paths.each_ref().map(|path| self.root.join(path));
        let (data, bit) = (vec![choice as u8; len], |n: u32| choice >> (8 + n) & 1 == 1);
        let file = self.handles[slot].as_ref().ok_or(io::Error::from_raw_os_error(libc::EBADF));
        let mut buffer = vec![0; len];
        match kind {
            0..3 => {
                let mut options = File::options();
                options.read(true).write(bit(0)).append(bit(0) && bit(1) && bit(2)).create(bit(0));
                let file = options.open(path)?;
                self.handles[slot] = file.metadata()?.is_file().then_some(file);
            }
            3 => self.handles[slot] = None,
            4 => file?.write_all_at(&data, offset)?,
            5 => file?.write_all(&data)?,
            6 | 7 => return file?.read_at(&mut buffer, offset).map(|len| digest(&buffer[..len])),
            8 => file?.set_len(offset)?,
            9 => {
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                fallocate(
                    file?,
                    if bit(0) { punch } else { FallocateFlags::empty() },
                    offset,
                    len as u64,
                )?;
            }
            10 => return Ok(describe(&file?.metadata()?)),
            11 => file?.set_modified(UNIX_EPOCH + Duration::from_secs(offset % 1000))?,
            12 => fs::write(path, data)?,
            13 | 14 => return Ok(digest(&fs::read(path)?)),
            15 => {
                let flags = [
                    RenameFlags::EXCHANGE,
                    RenameFlags::NOREPLACE,
                    RenameFlags::empty(),
                    RenameFlags::empty(),
                ];
                renameat_with(CWD, path, CWD, other, flags[slot])?;
            }
            16 => fs::hard_link(path, other)?,
            17 if bit(0) && bit(1) => symlink(&step.paths[1], path)?,
            17 => fs::create_dir(path)?,
            18 => fs::remove_file(path)?,
            19 => fs::remove_dir(path)?,
            20 if bit(0) => {
                fs::set_permissions(path, Permissions::from_mode(choice >> 16 & 0o777))?
            }
            20 => lchown(path, Some(slot as u32), None)?,
            21 if bit(0) && bit(1) => {
                lsetxattr(path, "user.a", &data[..len % 50], XattrFlags::empty())?
            }
            21 if bit(0) => lremovexattr(path, "user.a")?,
            21 => return Ok(lgetxattr(path, "user.a", &mut [0; 64]).map(|len| len.to_string())?),
            22 => return Ok(describe(&fs::symlink_metadata(path)?)),
            _ => return Ok(snapshot(&self.root)?.join("\n")),
        }
        Ok(String::new())
    }
}

/// A line for everything under a folder, sorted.
pub fn snapshot(root: &Path) -> io::Result<Vec<String>> {
    let (mut lines, mut folders) = (Vec::new(), vec![PathBuf::new()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(root.join(&folder))? {
            let name = folder.join(entry?.file_name());
            if is_kept_for_its_handles(&name) {
                continue;
            }
            let path = root.join(&name);
            let file = fs::symlink_metadata(&path)?;
            let content = if file.is_file() { digest(&fs::read(&path)?) } else { "- -".into() };
            let target = fs::read_link(path).ok();
            lines.push(format!("{} {} {content} {target:?}", name.display(), describe(&file)));
            folders.extend(file.is_dir().then_some(name));
        }
    }
    lines.sort();
    Ok(lines)
}

/// NFS, SMB and libfuse give a file that is deleted while open a hidden name of their own choosing.
fn is_kept_for_its_handles(path: &Path) -> bool {
    let name = path.file_name().unwrap().to_string_lossy();
    [".nfs", ".fuse_hidden", ".__smb"].iter().any(|start| name.starts_with(start))
}
