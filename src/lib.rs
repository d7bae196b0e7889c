//! The engine of reelfs: serves a directory on slow storage, the *origin*, through a cache
//! made for video. It knows nothing of FUSE.
//!
//! No request to an [`Engine`] waits for the origin. Each takes a callback, which runs at once
//! on a hit and otherwise later, on another thread.
//!
//! ```
//! use std::sync::mpsc::channel;
//! use reelfs::{Config, Engine, Inode};
//!
//! let origin = tempfile::tempdir()?;
//! std::fs::write(origin.path().join("film.mkv"), "twenty-four frames")?;
//! let engine = Engine::new(origin.path(), &Config::default(), |_hint| {})?;
//!
//! let (send, found) = channel();
//! engine.look_up(Inode::ROOT, "film.mkv".as_ref(), move |entry| send.send(entry).unwrap());
//! let entry = found.recv()??.entry().expect("the film exists");
//!
//! let (send, opened) = channel();
//! engine.open(entry.inode, move |file| send.send(file).unwrap());
//! let handle = opened.recv()??.handle;
//!
//! let (send, read) = channel();
//! engine.read(handle, 12, 6, move |parts| send.send(parts.map(|p| p.concat())).unwrap());
//! assert_eq!(read.recv()??, b"frames");
//! engine.close(handle);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod buffer;
mod catalog;
mod clock;
mod cluster;
mod config;
mod engine;
mod error;
mod fs;
#[cfg(test)]
#[path = "../tests/support/fuzz.rs"]
mod fuzz;
mod origin;
#[cfg(not(feature = "dev-tools"))]
mod policy;
#[cfg(feature = "dev-tools")]
#[doc(hidden)]
pub mod policy;
mod preload;
mod read;
mod recent;
mod recorder;
#[doc(hidden)]
pub mod sim;
mod ssd;
mod status;
mod text;
mod threads;
mod units;

pub use catalog::{Hint, Inode};
pub use cluster::{ClusterConfig, ClusterStatus, PeerStatus};
pub use config::Config;
pub use engine::{Engine, StartError, StartErrorKind};
pub use error::Error;
pub use fs::{Allowed, Caching, Entry, Folder, Lookup, Opened, Write};
pub use origin::{
    Attributes, Caller, Capacity, Credentials, New, Question, Settings, When, check_io_uring,
};
pub use policy::OriginKind;
pub use preload::{Progress, UpkeepError};
pub use read::Handle;
pub use recorder::{Recording, TraceStatus};
pub use ssd::{Backing, BudgetStatus, PartitionStatus, SsdConfig, SsdStatus, WriteBudget};
pub use status::{
    AheadStatus, AheadTitle, Coverage, DeviceStatus, FileStatus, OriginStatus, RamStatus, Status,
    Viewer,
};
pub use text::printable;
pub use units::{Bytes, SizeError};
