//! A segment of a title file, mapped where its file system allows that.
//!
//! Touching a mapping raises SIGBUS where the file has been cut short or the device fails.
//! While a thread copies from a region, a handler maps zeros over such a fault and notes it,
//! and the copy reports a failure. No reference into the mapping is ever made.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering, compiler_fence};
use std::sync::{Arc, OnceLock};

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use rustix::io::ReadWriteFlags;

/// The kernel may map this much around a fault.
const FAULT_AROUND: usize = 2 << 20;

thread_local! {
    /// The addresses that this thread is copying from, and whether any of them faulted.
    static COPYING: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
    static FAULTED: Cell<bool> = const { Cell::new(false) };
}

/// The action that ours replaced, and the size of the kernel's pages.
static BEFORE: OnceLock<(SigAction, usize)> = OnceLock::new();

extern "C" fn on_sigbus(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    let Some(&(before, page)) = BEFORE.get() else { return };
    // SAFETY: with SA_SIGINFO the kernel passes a valid `info`.
    let address = unsafe { (*info).si_addr() } as usize;
    let (start, end) = COPYING.get();
    if (start..end).contains(&address) {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED;
        let first = address - address % page;
        // SAFETY: the pages lie in a region that this thread keeps alive, and which is only
        // ever copied from. `mmap` is a bare system call, so a handler may make it.
        let zeros =
            unsafe { libc::mmap(first as *mut c_void, end - first, libc::PROT_READ, flags, -1, 0) };
        if zeros != libc::MAP_FAILED {
            return FAULTED.set(true);
        }
    }
    match before.handler() {
        SigHandler::SigAction(handle) => handle(signal, info, context),
        SigHandler::Handler(handle) => handle(signal),
        // SAFETY: that action was in force before. The fault recurs on return, and meets it.
        _ => drop(unsafe { sigaction(Signal::SIGBUS, &before) }),
    }
}

fn install_handler() {
    BEFORE.get_or_init(|| {
        let flags = SaFlags::SA_SIGINFO | SaFlags::SA_ONSTACK;
        let action = SigAction::new(SigHandler::SigAction(on_sigbus), flags, SigSet::empty());
        // SAFETY: the handler reads constant thread-locals and makes two system calls.
        let before = unsafe { sigaction(Signal::SIGBUS, &action) };
        (before.expect("SIGBUS can be handled"), rustix::param::page_size())
    });
}

pub(super) struct Region {
    pub file: File,
    /// FUSE refuses to map a file that bypasses the page cache, as those of mergerfs often do.
    mapping: Option<Mapping>,
}

/// Bytes that are in memory, so that copying them needs no wait.
pub(super) struct Fetched(Place);

enum Place {
    Mapped(Arc<Region>, u64),
    Read(Vec<u8>),
}

impl Fetched {
    /// Returns whether all of it could be read.
    pub fn copy(self, into: &mut [u8]) -> bool {
        match self.0 {
            Place::Mapped(region, offset) => region.mapping.as_ref().is_some_and(|mapping| {
                let is_copied = mapping.copy(offset, into);
                mapping.release(offset, into.len());
                is_copied
            }),
            Place::Read(data) => {
                into.copy_from_slice(&data);
                true
            }
        }
    }
}

impl Region {
    pub fn open(file: File, span: &Range<u64>) -> io::Result<Self> {
        let mapping = match Mapping::new(&file, span) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => None,
            mapping => Some(mapping?),
        };
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random)?;
        Ok(Self { file, mapping })
    }

    /// Waits for the disk. `None` if the file is short or the device failed.
    pub fn fetch(self: Arc<Self>, offset: u64, len: usize) -> Option<Fetched> {
        if let Some(mapping) = &self.mapping {
            return mapping.prefetch(offset, len).then_some(Fetched(Place::Mapped(self, offset)));
        }
        let mut data = vec![0; len];
        self.file.read_exact_at(&mut data, offset).ok().map(|()| Fetched(Place::Read(data)))
    }

    /// Reads what the kernel has in memory, and returns whether that was all of it. A mapping
    /// cannot be read without the risk of waiting, so this does not use it.
    pub fn read_if_cached(&self, offset: u64, into: &mut [u8]) -> bool {
        let len = into.len();
        // Without a mapping there is no page cache either.
        self.mapping.is_some()
            && rustix::io::preadv2(
                &self.file,
                &mut [IoSliceMut::new(into)],
                offset,
                ReadWriteFlags::NOWAIT,
            ) == Ok(len)
    }
}

struct Mapping {
    map: MmapRaw,
    start: u64,
    /// Some of it has been replaced by zeros.
    spoiled: AtomicBool,
}

impl Mapping {
    fn new(file: &File, span: &Range<u64>) -> io::Result<Self> {
        install_handler();
        let len = (span.end - span.start) as usize;
        let map = MmapOptions::new().offset(span.start).len(len).map_raw_read_only(file)?;
        // Read-ahead is ours. The kernel's would fill its cache with the holes beside the
        // data, in folios that a later fill would have to write whole.
        map.advise(Advice::Random)?;
        Ok(Self { map, start: span.start, spoiled: AtomicBool::new(false) })
    }

    fn within(&self, offset: u64, len: usize) -> usize {
        let at = offset.checked_sub(self.start).map(|at| at as usize);
        at.filter(|at| at + len <= self.map.len()).expect("a read within the region")
    }

    /// Waits for the disk, so that a copy need not. Returns whether it could be read.
    fn prefetch(&self, offset: u64, len: usize) -> bool {
        let at = self.within(offset, len);
        let _ = self.map.advise_range(Advice::WillNeed, at, len);
        let populated = self.map.advise_range(Advice::PopulateRead, at, len);
        // A kernel before 5.14 does not know the advice, and leaves the wait to the copy.
        populated.err().is_none_or(|error| error.kind() == io::ErrorKind::InvalidInput)
    }

    /// Returns whether all of it could be read.
    fn copy(&self, offset: u64, into: &mut [u8]) -> bool {
        let at = self.within(offset, into.len());
        let from = self.map.as_ptr().wrapping_add(at);
        COPYING.set((from as usize, from as usize + into.len()));
        compiler_fence(Ordering::SeqCst);
        // SAFETY: `within` keeps the source inside the mapping, and the handler keeps it
        // readable. The file may change meanwhile, which the caller's checksum finds.
        unsafe { from.copy_to_nonoverlapping(into.as_mut_ptr(), into.len()) };
        compiler_fence(Ordering::SeqCst);
        COPYING.set((0, 0));
        let faulted = FAULTED.replace(false);
        !(self.spoiled.fetch_or(faulted, Ordering::Relaxed) || faulted)
    }

    /// Unmaps the pages around a range, which would otherwise count as the daemon's memory.
    fn release(&self, offset: u64, len: usize) {
        let at = self.within(offset, len);
        let (start, end) =
            (at.saturating_sub(FAULT_AROUND), self.map.len().min(at + len + FAULT_AROUND));
        // SAFETY: in a shared mapping that is never written, this changes no byte.
        let _ = unsafe {
            self.map.unchecked_advise_range(UncheckedAdvice::DontNeed, start, end - start)
        };
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_file_cut_short_under_its_mapping_fails_the_copy_and_no_more() {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&[7; 1 << 18]).unwrap();
        let mapping = Mapping::new(&file, &(1 << 16..1 << 18)).unwrap();
        let mut copy = vec![0; 1 << 17];
        assert!(mapping.copy(1 << 16, &mut copy) && copy.iter().all(|&byte| byte == 7));
        file.set_len(1 << 17).unwrap();
        assert!(!mapping.copy(1 << 16, &mut copy));
        assert!(!mapping.copy(1 << 16, &mut copy), "the zeros must not pass for data");
    }
}
