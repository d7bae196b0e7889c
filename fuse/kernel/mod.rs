//! What the kernel holds of a mount: the FUSE device, the line in the mount table, and cached names,
//! attributes and pages, which have to follow the origin.

pub mod coherence;
pub mod device;
pub mod drop_behind;
pub mod file_sizes;
pub mod invalidations;
pub mod mount_table;
