//! What the mount asks of the kernel's FUSE.

use std::io;

use fuser::{InitFlags, KernelConfig};
use reelfs::Bytes;

/// The kernel's read-ahead requests in flight. With its default of 16, a few stuck misses
/// would hold up every hit.
const MAX_BACKGROUND: u16 = 4096;

pub fn agree(
    kernel: &mut KernelConfig,
    checks_rights: bool,
    largest_read: Bytes,
) -> io::Result<()> {
    // The origin applies the umask, which a default ACL overrides, and clears set-id bits.
    let mut needed = InitFlags::FUSE_DO_READDIRPLUS
        | InitFlags::FUSE_DONT_MASK
        | InitFlags::FUSE_HANDLE_KILLPRIV;
    needed.set(InitFlags::FUSE_POSIX_ACL, checks_rights);
    kernel.add_capabilities(needed).map_err(|missing| {
        io::Error::other(format!("the kernel's FUSE lacks {missing:?}; use Linux 5.15 or later"))
    })?;
    for optional in
        [InitFlags::FUSE_PARALLEL_DIROPS, InitFlags::FUSE_ASYNC_DIO, InitFlags::FUSE_EXPORT_SUPPORT]
    {
        let _ = kernel.add_capabilities(optional);
    }
    // The limit on writes is also the limit on reads. The kernel sends the parts of a longer direct read
    // one after the other, and each costs a round trip.
    let _ = kernel.set_max_write(largest_read.0 as u32);
    let _ = kernel.set_max_background(MAX_BACKGROUND);
    let _ = kernel.set_congestion_threshold(MAX_BACKGROUND);
    Ok(())
}

/// It came with Linux 6.6.
pub fn agree_on_direct_maps(kernel: &mut KernelConfig) -> bool {
    kernel.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP).is_ok()
}

pub fn agree_on_passthrough(kernel: &mut KernelConfig) -> bool {
    // The deepest stack, so that the cache may lie on overlayfs.
    let agreed = kernel.add_capabilities(InitFlags::FUSE_PASSTHROUGH).is_ok()
        && kernel.set_max_stack_depth(2).is_ok();
    if !agreed {
        crate::say(
            "this kernel has no FUSE passthrough, so files open normally; it came with Linux 6.9",
        );
    }
    agreed
}
