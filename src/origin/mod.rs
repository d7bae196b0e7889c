//! Everything that touches the origin. Any call here may block for as long as the origin
//! likes, so none is made on a thread that serves requests.

mod attributes;
mod fetch;
mod file;
mod tree;
mod uring;

pub use attributes::{Attributes, Capacity};
pub(crate) use attributes::{FileId, Stamp};
pub(crate) use fetch::{Fetch, Fetcher, MOST_IN_FLIGHT};
pub(crate) use file::{OriginFile, Place};
pub use tree::Question;
pub(crate) use tree::{Listed, Location, Tree};
