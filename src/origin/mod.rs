//! Everything that touches the origin. Any call here may block for as long as the origin
//! likes, so none is made on a thread that serves requests.

mod acl;
mod attributes;
mod caller;
mod edit;
mod fetch;
mod file;
mod filesystem;
mod inbox;
mod inquiry;
mod root;
mod sameness;
mod sequence;
mod token;
mod tree;
mod uring;
mod watch;

pub(crate) use acl::ACL;
pub use acl::Credentials;
#[cfg(test)]
pub(crate) use attributes::samples;
pub use attributes::{Attributes, Capacity};
pub(crate) use attributes::{FileId, PackedAttributes, Stamp, nanos_since_1970};
pub use caller::Caller;
pub(crate) use edit::Writer;
pub use edit::{New, Settings, When};
pub(crate) use fetch::{Fetch, Fetched, Fetcher, MOST_IN_FLIGHT};
pub(crate) use file::{OriginFile, Place};
pub(crate) use filesystem::Filesystem;
pub(crate) use root::{Held, Identity};
pub(crate) use token::Token;
pub use tree::Question;
pub(crate) use tree::{Listed, Location, Look, Tree};
pub use uring::check_io_uring;
pub(crate) use watch::{Event, How, Watcher};
