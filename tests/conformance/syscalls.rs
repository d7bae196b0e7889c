//! File handles and Linux AIO, behind safe types.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr;

fn checked(result: libc::c_long) -> io::Result<libc::c_long> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// `struct file_handle`, with room for the longest. It is what an NFS server gives its clients.
#[repr(C)]
pub struct FileHandle {
    length: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl FileHandle {
    pub fn of(path: &Path) -> io::Result<Self> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        let (mut handle, mut mount_id) = (Self { length: 128, kind: 0, bytes: [0; 128] }, 0_i32);
        // SAFETY: the pointers outlive the call, and `length` is the room in `bytes`.
        checked(unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut handle,
                &raw mut mount_id,
                0,
            )
        })?;
        Ok(handle)
    }

    /// Opens it for reading in the filesystem that is mounted on `root`.
    pub fn open(&self, root: &Path) -> io::Result<File> {
        let (root, flags) = (File::open(root)?, libc::O_RDONLY | libc::O_CLOEXEC);
        // SAFETY: the kernel only reads the handle, which it filled in itself.
        let descriptor = checked(unsafe {
            libc::syscall(libc::SYS_open_by_handle_at, root.as_raw_fd(), ptr::from_ref(self), flags)
        })?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        Ok(unsafe { File::from_raw_fd(descriptor as i32) })
    }
}

/// Writes with one `io_submit`, and waits for the count of bytes written.
pub fn submit_write(file: &File, bytes: &[u8], offset: u64) -> io::Result<usize> {
    const IOCB_CMD_PWRITE: u16 = 1;
    let mut context: libc::c_ulong = 0;
    // SAFETY: `context` outlives the call.
    checked(unsafe { libc::syscall(libc::SYS_io_setup, 1, &raw mut context) })?;
    // SAFETY: it has only integers.
    let mut request: libc::iocb = unsafe { std::mem::zeroed() };
    request.aio_lio_opcode = IOCB_CMD_PWRITE;
    request.aio_fildes = file.as_raw_fd() as u32;
    request.aio_buf = bytes.as_ptr() as u64;
    request.aio_nbytes = bytes.len() as u64;
    request.aio_offset = offset as i64;
    // `struct io_event`, whose third field is the result.
    let mut event = [0_i64; 4];
    let (requests, forever) = ([&raw mut request], ptr::null::<libc::timespec>());
    // SAFETY: `io_destroy` waits for the write, so the request and `bytes` outlive it.
    unsafe {
        let ended = checked(libc::syscall(libc::SYS_io_submit, context, 1_i64, requests.as_ptr()))
            .and_then(|_| {
                let events = event.as_mut_ptr();
                checked(libc::syscall(
                    libc::SYS_io_getevents,
                    context,
                    1_i64,
                    1_i64,
                    events,
                    forever,
                ))
            });
        libc::syscall(libc::SYS_io_destroy, context);
        ended?;
    }
    usize::try_from(event[2]).map_err(|_| io::Error::from_raw_os_error(-event[2] as i32))
}
