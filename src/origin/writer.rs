//! Writes to an open file of the origin, as the user who opened it.

use std::io::IoSlice;
use std::ops::Range;
use std::os::fd::AsFd;

use rustix::fs::{self, FallocateFlags, OFlags};
use rustix::io::{Errno, ReadWriteFlags, pwrite, pwritev2};

use super::{Caller, Held, OriginFile};
use crate::error::{Result, origin_error};

/// A file of the origin that one handle has open for writing.
pub(crate) struct Writer {
    pub file: OriginFile,
    /// Writes are made as the one who opened it, so quotas hold and set-id bits are cleared.
    caller: Caller,
}

impl Writer {
    pub(super) fn new(held: Held, caller: &Caller) -> Self {
        // Appending is asked for write by write, since the caller may turn it off.
        if let Some(flags) = fs::fcntl_getfl(&held).ok().filter(|it| it.contains(OFlags::APPEND)) {
            let _ = fs::fcntl_setfl(&held, flags - OFlags::APPEND);
        }
        Self { file: OriginFile::new(held, false), caller: caller.lasting() }
    }

    fn change<T>(&self, change: impl Fn() -> rustix::io::Result<T>) -> Result<T> {
        let _no_first_read = self.file.gate.as_ref().map(|gate| gate.writing());
        self.caller.act(&[], change)
    }

    /// Returns where the bytes went. With no offset, it appends. An error after some bytes is left
    /// for the next write to meet.
    pub fn write(&self, offset: Option<u64>, data: &[u8]) -> Result<Range<u64>> {
        /// The descriptor's own position, which then tells where an append ended.
        const POSITION: u64 = u64::MAX;
        self.change(|| {
            let mut done = 0;
            while done < data.len() as u64 {
                let rest = &data[done as usize..];
                let written = match offset {
                    Some(offset) => pwrite(&self.file, rest, offset + done),
                    None => pwritev2(
                        &self.file,
                        &[IoSlice::new(rest)],
                        POSITION,
                        ReadWriteFlags::APPEND,
                    ),
                };
                match written {
                    Err(Errno::INTR) => {}
                    Ok(0) | Err(_) if done > 0 => break,
                    Ok(0) => return Err(Errno::IO),
                    written => done += written? as u64,
                }
            }
            let start =
                offset.unwrap_or_else(|| fs::tell(&self.file).unwrap_or(0).saturating_sub(done));
            Ok(start..start + done)
        })
    }

    pub fn truncate(&self, size: u64) -> Result<()> {
        self.change(|| fs::ftruncate(&self.file, size))
    }

    pub fn allocate(&self, mode: u32, offset: u64, len: u64) -> Result<()> {
        self.change(|| {
            fs::fallocate(&self.file, FallocateFlags::from_bits_retain(mode), offset, len)
        })
    }

    pub fn sync(&self, is_data_enough: bool) -> Result<()> {
        if is_data_enough { fs::fdatasync(&self.file) } else { fs::fsync(&self.file) }
            .map_err(origin_error)
    }

    /// Closes a copy of the descriptor. NFS and cloud mounts report a failed write only then.
    pub fn flush(&self) -> Result<()> {
        let copy = rustix::io::fcntl_dupfd_cloexec(self.file.as_fd(), 0).map_err(origin_error)?;
        nix::unistd::close(copy).map_err(|errno| crate::error::Error::Origin(errno as i32))
    }
}
