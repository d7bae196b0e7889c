//! Every caching decision. No I/O, no clock, no threads and no page bytes live here:
//! events come in with their time, and decisions go out.
//!
//! [`Ram`] is the entry point. It wires the stream tracker, read-ahead, the page table
//! and a replacement policy together.

mod depth;
mod frames;
mod ids;
mod list;
mod looping;
mod ram;
mod replace;
mod stream;
#[cfg(test)]
mod tests;

pub(crate) use depth::Depth;
pub use ids::{Frame, Geometry, Moment, PageIndex, Reader, Title, TitleKey};
pub use ram::{Claim, Need, Ram, RamSettings, Visit};
pub use replace::{REPLACEMENTS, replacement};
