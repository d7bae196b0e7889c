//! The origin's own folder. It is opened by its path for each call, so that its share can be
//! unmounted and mounted anew, and what is left when the share has gone is not taken for it.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, Mode, OFlags, StatxAttributes, StatxFlags, makedev, statx};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::attributes::stat;
use super::held::Mounting;
use super::{Attributes, Held};
use crate::error::{Error, Result, origin_error};

/// `STATX_MNT_ID_UNIQUE`. Before Linux 6.8 the kernel gives an id that it may use again.
const UNIQUE_MOUNT_ID: StatxFlags = StatxFlags::from_bits_retain(0x4000);

/// What tells the origin from a stand-in, and one mounting from the next.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub mounting: Mounting,
    /// The boot, the mount and the inode. `None` until the origin has been seen.
    marks: Option<(String, u64, u64)>,
    /// How many folders lie between it and its mount point. More, and its share is not mounted.
    height: Option<u32>,
    pub has_entries: bool,
}

impl Identity {
    /// For an origin at another path, which may be the same library.
    pub fn elsewhere(&self) -> Self {
        let mounting = Mounting { number: self.mounting.number.wrapping_add(1), device: 0 };
        Self { mounting, ..Self::default() }
    }
}

pub(crate) struct Root {
    path: PathBuf,
    boot: String,
    pub(super) may_act_as_owner: bool,
    identity: Mutex<Identity>,
}

impl Root {
    pub fn new(path: &Path, identity: Identity) -> Self {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        Self {
            path: path.to_owned(),
            boot,
            may_act_as_owner: false,
            identity: Mutex::new(identity),
        }
    }

    pub fn identity(&self) -> Identity {
        self.identity.lock().clone()
    }

    pub fn mounting(&self) -> u32 {
        self.identity.lock().mounting.number
    }

    pub(super) fn set_has_entries(&self, has_entries: bool) {
        self.identity.lock().has_entries = has_entries;
    }

    /// Takes the folder that is there for the origin from now on, unless it is empty.
    pub fn accept(&self) -> Result<()> {
        self.open_if(true).map(drop)
    }

    /// Its attributes, for a first start.
    pub fn survey(&self) -> Result<Attributes> {
        let held = self.open()?;
        self.set_has_entries(!held.is_empty_folder()?);
        held.attributes()
    }

    /// Asks its server whether it is there.
    pub fn touch(&self) -> Result<()> {
        self.open()?.attributes_from_server().map(drop).map_err(away_if_stale)
    }

    pub fn open(&self) -> Result<Held> {
        self.open_if(false)
    }

    fn open_if(&self, may_be_unmounted: bool) -> Result<Held> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let fd = fs::open(&self.path, flags, Mode::empty()).map_err(|errno| match errno {
            Errno::NOENT | Errno::NOTDIR | Errno::STALE => Error::Away,
            errno => origin_error(errno),
        })?;
        let cached = AtFlags::STATX_DONT_SYNC;
        let stat = stat(&fd, cached, StatxFlags::INO | UNIQUE_MOUNT_ID).map_err(away_if_stale)?;
        let device = makedev(stat.stx_dev_major, stat.stx_dev_minor);
        let is_known = |known: &Identity| {
            let marks = known.marks.as_ref().map(|(boot, mount, inode)| (boot, *mount, *inode));
            known.mounting.device == device
                && marks == Some((&self.boot, stat.stx_mnt_id, stat.stx_ino))
        };
        let known = self.identity.lock();
        let mut held =
            Held { fd, mounting: known.mounting, may_act_as_owner: self.may_act_as_owner };
        if is_known(&known) {
            return Ok(held);
        }
        let (usual_height, had_entries) = (known.height, known.has_entries);
        drop(known);

        let height = height(&held.fd).map_err(origin_error)?;
        let is_unmounted = usual_height.is_some_and(|usual| height > usual);
        if is_unmounted && !may_be_unmounted || had_entries && held.is_empty_folder()? {
            return Err(Error::Away);
        }
        let mut known = self.identity.lock();
        if !is_known(&known) {
            let number = known.mounting.number.wrapping_add(known.marks.is_some().into());
            known.mounting = Mounting { number, device };
            known.marks = Some((self.boot.clone(), stat.stx_mnt_id, stat.stx_ino));
            known.height = Some(height);
        }
        held.mounting = known.mounting;
        Ok(held)
    }
}

/// This is how a server that is up answers for the top of a share that it has withdrawn.
pub(super) fn away_if_stale(error: Error) -> Error {
    match error {
        Error::Origin(libc::ESTALE | libc::ENOENT | libc::EACCES) => Error::Away,
        error => error,
    }
}

fn height(folder: &OwnedFd) -> rustix::io::Result<u32> {
    /// The root of a chroot may be no mount point.
    const MOST: u32 = 64;
    let mut at = rustix::io::fcntl_dupfd_cloexec(folder, 0)?;
    for height in 0..MOST {
        let stat =
            statx(&at, c"", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::INO)?;
        if stat.stx_attributes.contains(StatxAttributes::MOUNT_ROOT) {
            return Ok(height);
        }
        at = fs::openat(&at, c"..", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    }
    Ok(MOST)
}
