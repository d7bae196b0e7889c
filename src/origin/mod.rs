//! Everything that touches the origin. Any call here may block for as long as the origin
//! likes, so none is made on a thread that serves requests.

mod attributes;
mod caller;
mod edit;
mod fetch;
mod file;
mod inbox;
mod inquiry;
mod root;
mod tree;
mod uring;
mod watch;

pub use attributes::{Attributes, Capacity};
pub(crate) use attributes::{FileId, PackedAttributes, Stamp, nanos_since_1970};
pub use caller::Caller;
pub(crate) use edit::Writer;
pub use edit::{New, Settings, When};
pub(crate) use fetch::{Fetch, Fetcher, MOST_IN_FLIGHT};
pub(crate) use file::{OriginFile, Place};
pub(crate) use root::{Held, Identity};
pub use tree::Question;
pub(crate) use tree::{Listed, Location, Look, Tree};
pub use uring::check_io_uring;
pub(crate) use watch::{Event, Watcher};
