//! Everything that touches the origin. Any call here may block for as long as the origin
//! likes, so none is made on a thread that serves requests.

mod acl;
mod attributes;
mod caller;
mod calls;
mod descriptors;
mod device;
mod edit;
mod fetch;
mod fetcher;
mod file;
mod filesystem;
mod health;
mod held;
mod inbox;
mod inquiry;
mod location;
mod mounts;
mod root;
mod sameness;
mod sequence;
mod token;
mod tree;
mod uring;
mod watch;
mod write_gate;
mod writer;

pub(crate) use acl::ACL;
pub use acl::Credentials;
#[cfg(test)]
pub(crate) use attributes::samples;
pub use attributes::{Attributes, Capacity};
pub(crate) use attributes::{FileId, PackedAttributes, Stamp, nanos_since_1970};
pub use caller::Caller;
pub(crate) use calls::{Call, Origin, RETRY};
pub(crate) use descriptors::DescriptorHolder;
pub(crate) use edit::Editable;
pub use edit::{New, Settings, When};
pub(crate) use fetch::{Fetch, Fetched, PageBuffer};
pub(crate) use fetcher::Fetcher;
pub(crate) use file::{OriginFile, Place};
pub(crate) use filesystem::Filesystem;
pub(crate) use held::Held;
pub use held::Question;
pub(crate) use location::Location;
pub(crate) use root::Identity;
pub(crate) use sameness::Sameness;
pub(crate) use token::Token;
pub(crate) use tree::{Listed, Look, Tree};
pub use uring::check_io_uring;
pub(crate) use watch::{Event, How, Watcher};
pub(crate) use writer::Writer;
