//! A file of the origin, open for reading pages.

use std::ffi::OsString;
use std::io::IoSliceMut;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use rustix::fs::{self, Advice, AtFlags, OFlags, StatxFlags};
use rustix::io::Errno;

use super::device;
use super::inquiry::Inquiries;
use super::sequence::Sequence;
use super::token::TokenPin;
use super::write_gate::WriteGate;
use super::{Attributes, FileId, Filesystem, Held, Stamp};
use crate::error::{Error, Result, origin_error};
use crate::policy::dispatch::{Device, MOST_HANDLES, MOST_IN_FLIGHT};
use crate::threads::Workers;

/// Direct reads are whole blocks, even at the end of a file.
pub(super) const BLOCK_BYTES: usize = 4096;

/// Each job stands for a fetch. Some may be stuck on a share that has since been mounted anew.
static ASKERS: LazyLock<Workers> = LazyLock::new(|| Workers::new("origin-ask", 8 * MOST_IN_FLIGHT));

/// Each job reads one file in order.
static READERS: LazyLock<Workers> =
    LazyLock::new(|| Workers::new("origin-stream", 8 * MOST_IN_FLIGHT));

/// `close` waits for the origin too, and the last owner of a file may be any thread.
static CLOSERS: LazyLock<Workers> = LazyLock::new(|| Workers::new("origin-close", 8));

/// How many files are open on SMB shares.
static OPEN_ON_SMB: AtomicUsize = AtomicUsize::new(0);

/// A file's folder and its name there. Renaming the folder does not change it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub folder: FileId,
    pub name: OsString,
}

pub(crate) struct OriginFile {
    held: Option<Held>,
    direct: bool,
    pub filesystem: Filesystem,
    pub device: &'static Device,
    /// Further handles of it, from number 1 on, for a cloud mount.
    others: Mutex<[Option<Arc<Self>>; MOST_HANDLES - 1]>,
    /// Where it was opened, if that is where it goes on reading.
    tied_to: Option<PathBuf>,
    /// Another file has taken that name on the server.
    is_displaced: AtomicBool,
    _pin: Option<TokenPin>,
    pub(super) gate: Option<WriteGate>,
    sequence: Sequence,
    inquiries: Inquiries,
}

impl OriginFile {
    pub(super) fn new(held: Held, direct: bool) -> Self {
        let filesystem = held.filesystem();
        OPEN_ON_SMB.fetch_add((filesystem == Filesystem::Smb).into(), SeqCst);
        let tied_to = filesystem.reads_by_path().then(|| held.kernel_path()).flatten();
        let file = filesystem.goes_by_path().then(|| held.cached_attributes().ok()).flatten();
        let _pin = file.and_then(|it| Some(TokenPin::new(it.id.device, it.token?)));
        let gate = file.as_ref().filter(|_| filesystem.reads_by_path()).map(WriteGate::new);
        let device = device::of(&held, filesystem);
        let (held, (others, is_displaced, sequence, inquiries)) = (Some(held), Default::default());
        Self {
            held,
            direct,
            filesystem,
            device,
            others,
            tied_to,
            is_displaced,
            _pin,
            gate,
            sequence,
            inquiries,
        }
    }

    /// Opens the regular file behind `fd`. Direct I/O fills the arena without a copy in the
    /// kernel's cache, so it is used wherever the origin takes it.
    pub fn open(fd: &Held) -> Result<Self> {
        match Self::open_with(fd, OFlags::DIRECT) {
            Err(Error::Origin(libc::EINVAL | libc::EOPNOTSUPP)) => Self::open_buffered(fd),
            opened => opened,
        }
    }

    /// For origins that refuse direct I/O, at the open or only at a read.
    pub fn open_buffered(fd: &Held) -> Result<Self> {
        let file = Self::open_with(fd, OFlags::empty())?;
        // Read-ahead is ours. The kernel's would fetch what no policy asked for.
        let _ = fs::fadvise(&file, 0, None, Advice::Random);
        Ok(file)
    }

    /// The same file, for an origin that has refused a direct read. Where a second open would find
    /// whatever has the name by now, this descriptor is switched over, if that satisfies the origin.
    pub fn without_direct_io(&self) -> Result<Self> {
        if self.filesystem.goes_by_path() && !self.filesystem.reads_by_path() {
            let fd = rustix::io::fcntl_dupfd_cloexec(self, 0).map_err(origin_error)?;
            let flags = fs::fcntl_getfl(&fd).map_err(origin_error)?;
            fs::fcntl_setfl(&fd, flags - OFlags::DIRECT).map_err(origin_error)?;
            let _ = fs::fadvise(&fd, 0, None, Advice::Random);
            if rustix::io::pread(&fd, &mut [0], 0) != Err(Errno::INVAL) {
                return Ok(Self::new(self.held().with_fd(fd), false));
            }
        }
        Self::open_buffered(self.held())
    }

    fn open_with(fd: &Held, flags: OFlags) -> Result<Self> {
        Ok(Self::new(fd.with_fd(fd.open(OFlags::RDONLY | flags)?), flags.contains(OFlags::DIRECT)))
    }

    /// Its handle of that number, if that is open. Number 0 is itself.
    pub fn handle(self: &Arc<Self>, number: u8) -> Option<Arc<Self>> {
        let Some(slot) = number.checked_sub(1) else { return Some(Arc::clone(self)) };
        self.others.lock()[usize::from(slot)].clone()
    }

    /// Opens a further handle. That may be of whatever has the name by now, so only this one's stamp
    /// says what was read through it.
    pub fn open_handle(&self, number: u8) -> Result<()> {
        let open = if self.direct { Self::open } else { Self::open_buffered };
        let handle = Arc::new(open(self.held())?);
        self.others.lock()[usize::from(number - 1)] = Some(handle);
        Ok(())
    }

    /// A further handle has failed to start a request, as it does once the file has gone from its store.
    /// The others may still read on, through what each other has read.
    pub fn give_up_handle(&self, number: u8) {
        let mut others = self.others.lock();
        others[usize::from(number - 1)] = None;
        let all = || others.iter().flatten().map(|it| &it.sequence).chain([&self.sequence]);
        let furthest = all().map(|it| it.reached.load(SeqCst)).max().unwrap_or(0);
        all().for_each(|it| it.bridges_until.store(furthest, SeqCst));
    }

    /// The number of the handle whose stream comes to `offset` soonest, where only that can.
    pub fn handle_before(&self, offset: u64) -> u8 {
        let others = self.others.lock();
        let others = (1..).zip(&*others).filter_map(|(number, it)| Some((number, &**it.as_ref()?)));
        let streams = others
            .chain([(0, self)])
            .map(|(number, it)| (it.sequence.reached.load(SeqCst), number));
        streams.filter(|&(reached, _)| (1..=offset).contains(&reached)).max().map_or(0, |it| it.1)
    }

    pub fn held(&self) -> &Held {
        self.held.as_ref().expect("open until dropped")
    }

    pub fn mounting(&self) -> u32 {
        self.held().mounting.number
    }

    /// Whether it has lost the name that it reads by, and so may give another file's bytes.
    pub fn is_adrift(&self) -> bool {
        self.is_displaced.load(SeqCst)
            || self.tied_to.is_some() && self.tied_to != self.held().kernel_path()
    }

    /// Sets it adrift, though the kernel takes it to have its name.
    pub fn displace(&self) {
        self.is_displaced.store(true, SeqCst);
        self.others.lock().iter().flatten().for_each(|it| it.displace());
    }

    /// Fills the parts in order, as far as one call goes.
    pub(super) fn read_into(
        &self,
        parts: &mut [IoSliceMut],
        offset: u64,
    ) -> rustix::io::Result<usize> {
        match self.filesystem.reads_by_path() {
            true => self.read_at(&mut parts[0], offset),
            false => rustix::io::preadv(self, parts, offset),
        }
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> rustix::io::Result<usize> {
        match self.filesystem.reads_by_path() {
            true => self.sequence.read_at(buffer, offset, |to, at| self.pread(to, at)),
            false => self.pread(buffer, offset),
        }
    }

    fn pread(&self, buffer: &mut [u8], offset: u64) -> rustix::io::Result<usize> {
        match &self.gate {
            Some(gate) => gate.read(|| rustix::io::pread(self, buffer, offset)),
            None => rustix::io::pread(self, buffer, offset),
        }
    }

    /// Reads without taking a turn in its sequence.
    fn read_aside(&self, bytes: &Range<u64>) -> Result<Vec<u8>> {
        self.read_by(bytes, |to, at| self.pread(to, at))
    }

    /// Whether it gives the last byte of a file of this size.
    pub fn reaches(&self, size: u64) -> bool {
        self.read_aside(&(size.saturating_sub(1)..size)).is_ok_and(|last| !last.is_empty())
    }

    /// The bytes of a range, or up to the end of the file.
    pub fn read(&self, bytes: &Range<u64>) -> Result<Vec<u8>> {
        self.read_by(bytes, |buffer, offset| self.read_at(buffer, offset))
    }

    fn read_by(
        &self,
        bytes: &Range<u64>,
        read_at: impl Fn(&mut [u8], u64) -> rustix::io::Result<usize>,
    ) -> Result<Vec<u8>> {
        // Direct reads are whole blocks, into memory that is aligned to them.
        let block = if self.direct { BLOCK_BYTES } else { 1 };
        let skip = (bytes.start % block as u64) as usize;
        let wanted = skip + (bytes.end - bytes.start) as usize;
        let mut buffer = vec![0; wanted.next_multiple_of(block) + block];
        let base = buffer.as_ptr().addr().wrapping_neg() % block;
        let mut filled = 0;
        while filled < wanted {
            let room = &mut buffer[base + filled..base + wanted.next_multiple_of(block)];
            match read_at(room, bytes.start - skip as u64 + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(Errno::INTR) => {}
                Err(Errno::INVAL) if self.direct => return self.without_direct_io()?.read(bytes),
                Err(errno) => return Err(origin_error(errno)),
            }
        }
        buffer.truncate(base + filled.min(wanted));
        buffer.drain(..buffer.len().min(base + skip));
        Ok(buffer)
    }

    /// Runs `read`, which starts at `offset`, on another thread once it is its turn.
    pub(super) fn read_in_order(
        self: Arc<Self>,
        offset: u64,
        read: impl FnOnce() + Send + 'static,
    ) {
        if self.sequence.push(offset, Box::new(read)) {
            READERS.run(move || {
                self.sequence.read_all(|| self.is_adrift(), |gap| self.read(&gap).map(drop));
            });
        }
    }

    fn peek(&self) -> Result<(u64, Vec<u8>)> {
        self.sequence.peek(|next| self.read_aside(&next))
    }

    /// rclone opens the stream at the first read, which must come while the file has its name.
    pub fn start_stream(&self) {
        if self.filesystem.reads_by_path() && self.sequence.position() == 0 {
            let _ = self.peek();
        }
    }

    /// Whether its stream has begun, and has ended or goes on otherwise than `other`.
    pub fn streams_apart_from(&self, other: &Self) -> Result<bool> {
        if self.sequence.position() == 0 {
            return Ok(false);
        }
        let (start, own) = self.peek()?;
        Ok(own.is_empty() || own != other.read(&(start..start + own.len() as u64))?)
    }

    /// Whether some samples from all over are the same through both descriptors, as they are if both
    /// read one file. `other` has this size.
    pub fn reads_as(&self, other: &Self, size: u64) -> Result<bool> {
        const SAMPLES: u64 = 6;
        const SAMPLE_BYTES: u64 = 16 << 10;
        let last = size.saturating_sub(SAMPLE_BYTES / 2);
        let mut starts = Vec::from_iter((0..SAMPLES).map(|n| last / (SAMPLES - 1) * n));
        starts.push(last);
        starts.dedup_by_key(|start| *start / SAMPLE_BYTES);
        for bytes in starts.into_iter().map(|start| start..start + SAMPLE_BYTES) {
            let own = self.read(&bytes)?;
            // A write may come between two reads, and then a third shows it.
            if own != other.read(&bytes)? && own == self.read(&bytes)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Its size if that is more than `known`, for a file that `fstat` does not find.
    pub fn longer_size(&self, known: u64) -> Result<Option<u64>> {
        match fs::seek(self, fs::SeekFrom::End(0)) {
            // That may be the size of whatever has its name.
            Ok(size) if size > known && !self.is_adrift() => {
                Ok((!self.read(&(size - 1..size))?.is_empty()).then_some(size))
            }
            _ => Ok(None),
        }
    }

    /// Closes it on this thread.
    pub fn close(mut self) {
        self.others
            .get_mut()
            .iter_mut()
            .filter_map(|it| Arc::into_inner(it.take()?))
            .for_each(Self::close);
        close(self.held.take(), self.filesystem);
    }

    pub fn is_any_open_on_smb() -> bool {
        OPEN_ON_SMB.load(SeqCst) > 0
    }

    /// Where the kernel has the file now. It follows renames that it has seen.
    pub fn place(&self) -> Option<Place> {
        let path = self.held().kernel_path()?;
        let folder =
            fs::open(path.parent()?, OFlags::PATH | OFlags::CLOEXEC, fs::Mode::empty()).ok()?;
        let folder = Attributes::partial(folder, AtFlags::empty(), StatxFlags::INO).ok()?;
        Some(Place {
            folder: self.held().mounting.adopt(folder).id,
            name: path.file_name()?.to_owned(),
        })
    }

    /// `None` if the origin no longer finds the file by its name, though it may still be read.
    pub fn stamp_from_server(&self) -> Result<Option<Stamp>> {
        match Attributes::partial(self, AtFlags::STATX_FORCE_SYNC, Stamp::MASK) {
            Err(Error::Origin(libc::ENOENT | libc::ESTALE)) => Ok(None),
            found => Ok(Some(found?.stamp()).filter(|_| !self.is_adrift())),
        }
    }

    /// Gives `waiter` a stamp that the server was asked for after this call.
    pub(super) fn inquire(
        self: &Arc<Self>,
        waiter: impl FnOnce(Result<Option<Stamp>>) + Send + 'static,
    ) {
        if self.inquiries.join(Box::new(waiter)) {
            ASKERS.run_with(self, |it| it.inquiries.ask_for_all(|| it.stamp_from_server()));
        }
    }

    /// Has the pages that have landed confirmed now. It does not block.
    pub fn hurry(&self) {
        self.inquiries.hurry();
    }

    pub fn is_direct(&self) -> bool {
        self.direct
    }
}

fn close(held: Option<Held>, filesystem: Filesystem) {
    drop(held);
    OPEN_ON_SMB.fetch_sub((filesystem == Filesystem::Smb).into(), SeqCst);
}

impl AsFd for OriginFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.held().as_fd()
    }
}

impl Drop for OriginFile {
    fn drop(&mut self) {
        if let Some(held) = self.held.take() {
            let filesystem = self.filesystem;
            CLOSERS.run(move || close(Some(held), filesystem));
        }
    }
}
