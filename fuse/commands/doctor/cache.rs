//! Whether the file system that the cache directory is on, or would be made on, suits it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;
use memmap2::MmapOptions;
use nix::sys::statfs::{FsType, TMPFS_MAGIC, fstatfs};
use reelfs::{Bytes, SsdConfig, printable};
use rustix::fs::{FallocateFlags, SeekFrom, fallocate, major, minor, seek};

use super::Finding;
use crate::cache_flags;
use crate::commands::{cache_dir, checks};
use crate::kernel::mount_table;

const ELSEWHERE: &str = "give --cache-dir a folder on a local SSD with ext4, XFS, Btrfs or ZFS";
/// A quarter of this is the default cache, and holds about one film.
const ROOMY: Bytes = Bytes(16 << 30);
const LEAST: Bytes = Bytes(16 << 20);
/// ZFS frees whole records, of 128 KiB by default.
const HOLE_BYTES: u64 = 256 << 10;

/// What a file in the folder was seen to allow.
struct Trial {
    device: u64,
    kind: FsType,
    free: Bytes,
    mapping: io::Result<()>,
    punching: io::Result<bool>,
}

impl Trial {
    /// The file keeps its name to the end, since a FUSE file system may need that to find it.
    fn run(folder: &Path) -> io::Result<Self> {
        let path = folder.join(format!(".reelfs-doctor-{}", std::process::id()));
        let trial = Self::of(&File::create_new(&path)?);
        fs::remove_file(path).and(trial)
    }

    fn of(file: &File) -> io::Result<Self> {
        let space = rustix::fs::fstatvfs(file)?;
        Ok(Self {
            device: file.metadata()?.dev(),
            kind: fstatfs(file)?.filesystem_type(),
            free: Bytes(space.f_bavail * space.f_frsize),
            mapping: MmapOptions::new().len(1).map_raw_read_only(file).map(drop),
            punching: punches(file),
        })
    }
}

fn punches(mut file: &File) -> io::Result<bool> {
    file.write_all(&Vec::from_iter((0..2 * HOLE_BYTES).map(|_| rand::random::<u8>())))?;
    fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, HOLE_BYTES)?;
    Ok(seek(file, SeekFrom::Data(0))? > 0 || file.metadata()?.blocks() * 512 < 2 * HOLE_BYTES)
}

fn spins(device: u64) -> bool {
    let disk = format!("/sys/dev/block/{}:{}", major(device), minor(device));
    // A partition has no queue of its own.
    ["queue", "../queue"]
        .iter()
        .any(|queue| fs::read(format!("{disk}/{queue}/rotational")).is_ok_and(|it| it == b"1\n"))
}

pub fn check(chosen: Option<&OsStr>, origin: Option<&Path>) -> Result<Vec<Finding>> {
    let (path, size) = match chosen.map(cache_flags::CacheDir::parse).transpose()? {
        Some(cache_flags::CacheDir { path, size, .. }) => (std::path::absolute(path)?, size),
        None => match cache_dir::user_cache() {
            Some(user_cache) => (user_cache.join("reelfs"), None),
            None => {
                return Ok(vec![Finding::warning(
                    "this user has no cache directory, so only RAM will cache",
                    ELSEWHERE,
                )]);
            }
        },
    };
    // Without a directory that was asked for there is no mount, and without the default no SSD tier.
    let unusable = |seen: String, remedy: &str| {
        if chosen.is_some() { Finding::fault(seen, remedy) } else { Finding::warning(seen, remedy) }
    };
    let (name, folder) = (printable(&path), checks::nearest_existing(&path));
    if origin.map(checks::origin).transpose()?.is_some_and(|it| checks::is_within(&folder, &it)) {
        return Ok(vec![unusable(
            format!("{name} is inside the origin"),
            "give --cache-dir a folder outside it",
        )]);
    }
    let Trial { device, kind, free, mapping, punching } = match Trial::run(&folder) {
        Ok(trial) => trial,
        Err(error) => {
            return Ok(vec![unusable(
                format!("cannot write in {name}: {error}"),
                "give --cache-dir a folder that this user can write to",
            )]);
        }
    };
    let mut findings = vec![match device {
        _ if kind == TMPFS_MAGIC => {
            Finding::warning(format!("{name} is in memory, and is lost at each boot"), ELSEWHERE)
        }
        _ if mount_table::is_served(&folder) => {
            Finding::warning(format!("{name} is on a network or FUSE file system"), ELSEWHERE)
        }
        device if spins(device) => Finding::warning(
            format!("{name} is on a disk that says it spins, as virtual ones often do"),
            ELSEWHERE,
        ),
        _ => Finding::ok(name),
    }];
    findings.extend(mapping.err().map(|error| match error.raw_os_error() {
        Some(libc::ENODEV) => Finding::warning(
            "its files cannot be mapped, so hits are slower: each is a read through that file system",
            "give --cache-dir a folder on the SSD itself, and not on a pool that holds it",
        ),
        _ => Finding::warning(format!("its files cannot be mapped ({error}), so it gives no hits"), ELSEWHERE),
    }));
    let stored = fs::read_dir(path.join("data")).into_iter().flatten().flatten();
    let room = Bytes(
        free.0 + stored.filter_map(|it| Some(it.metadata().ok()?.blocks() * 512)).sum::<u64>(),
    );
    findings.push(match size {
        _ if room < LEAST => {
            unusable(format!("only {free} is free"), "free some space, or give another --cache-dir")
        }
        Some(size) if size < SsdConfig::LEAST_SIZE => unusable(
            format!("a cache of {size} is too small"),
            &format!("give it {} or more", SsdConfig::LEAST_SIZE),
        ),
        Some(size) if room < size => Finding::warning(
            format!("{free} is free, too little for a cache of {size}"),
            "free some space, or give a smaller size",
        ),
        None if room < ROOMY => Finding::warning(
            format!("only {free} is free, of which a new cache takes a quarter"),
            "free some space, or give --cache-size",
        ),
        _ => Finding::ok(format!("{free} is free")),
    });
    findings.push(match punching {
        Ok(true) => Finding::ok("holes can be punched"),
        Ok(false) => Finding::warning("punching a hole frees no space", ELSEWHERE),
        Err(error) => Finding::warning(
            format!("holes cannot be punched ({error}), so titles leave only whole"),
            ELSEWHERE,
        ),
    });
    Ok(findings)
}
