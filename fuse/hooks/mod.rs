//! Answers the kernel's FUSE requests from the engine.
//!
//! `session` mounts. A request enters at `filesystem`, passes the checks in `dispatch`, and is answered
//! by `entries`, `open`, `read`, `write`, `edit` or `xattrs`.

mod appends;
mod capabilities;
mod dispatch;
mod edit;
mod entries;
mod filesystem;
mod interrupts;
mod open;
mod passthrough;
mod permissions;
mod read;
mod read_sizes;
mod reply;
pub mod session;
mod write;
mod xattrs;
