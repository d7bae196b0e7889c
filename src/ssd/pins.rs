//! The file that lists what the user has pinned. It is replaced whole, so a crash leaves the old
//! list or the new.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use super::Tier;
use super::accounts::Meter;
use super::directory::private_file;
use crate::units::Bytes;

/// It and its replacement fit in what a directory sets aside for odds and ends.
const MOST_BYTES: usize = 24 << 10;
/// Of saving it, with the file system's own blocks.
const MOST_COST: u64 = 128 << 10;

/// One thing that is pinned.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PinnedPath {
    /// Within the library.
    pub path: PathBuf,
    /// So much of the start of each video, or else all of every file.
    pub heads: Option<Bytes>,
}

fn decode(text: &[u8]) -> Option<Vec<PinnedPath>> {
    let entry = |line: &[u8]| {
        let line = line.strip_suffix(b"\0")?;
        let (heads, path) = line.split_at(line.iter().position(|&byte| byte == b' ')?);
        let heads = if heads == b"all" {
            None
        } else {
            Some(Bytes(str::from_utf8(heads).ok()?.parse().ok()?))
        };
        Some(PinnedPath { path: OsString::from_vec(path[1..].to_vec()).into(), heads })
    };
    text.split_inclusive(|&byte| byte == 0).map(entry).collect()
}

fn encode(pins: &[PinnedPath]) -> Vec<u8> {
    let entry = |PinnedPath { path, heads }: &PinnedPath| {
        let heads = heads.map_or("all".into(), |bytes| bytes.0.to_string());
        [heads.as_bytes(), b" ", path.as_os_str().as_bytes(), b"\0"].concat()
    };
    pins.iter().flat_map(entry).collect()
}

impl Tier {
    pub(super) fn load_pins(&self) -> io::Result<Vec<PinnedPath>> {
        let text = match fs::read(self.directory.pins()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read?,
        };
        decode(&text).ok_or_else(|| io::Error::other("its list of pins is damaged"))
    }

    pub(super) fn save_pins(&self, pins: &[PinnedPath]) -> io::Result<()> {
        if self.is_closed.load(Ordering::Relaxed) {
            return Err(io::Error::other(
                "this mount has given up its cache; run this on the new mount",
            ));
        }
        let text = encode(pins);
        if text.len() > MOST_BYTES {
            let most = Bytes(MOST_BYTES as u64);
            return Err(io::Error::other(format!(
                "their paths take over {most}; pin folders, not single files"
            )));
        }
        if self.policy.lock().budget.remaining(self.clock.now()) < MOST_COST {
            return Err(io::Error::other(
                "the write budget is spent; wait, or raise --write-budget",
            ));
        }
        let (path, new) = (self.directory.pins(), self.directory.pins().with_extension("new"));
        self.cover()?;
        let (result, written) = Meter::of_this_thread().measure(|| {
            let mut file = private_file().create(true).truncate(true).open(&new)?;
            file.write_all(&text).and_then(|()| file.sync_all())?;
            fs::rename(&new, path).and_then(|()| File::open(&self.directory.path)?.sync_all())
        });
        self.charge_late(written);
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzz_pins() {
        crate::fuzz::fuzz(&[b"all tv/a b\x001024 \xff\0"], |input| {
            decode(input).inspect(|pins| assert_eq!(decode(&encode(pins)).as_ref(), Some(pins)));
        });
    }
}
