//! Every caching decision. No I/O, no clock, no threads and no page bytes live here:
//! events come in with their time, and decisions go out.
//!
//! [`Ram`] wires the stream tracker, read-ahead, the page table and a replacement policy
//! together. `ssd::Ssd` takes each read from there, and decides what the SSD stores.

pub(crate) mod budget;
mod depth;
mod frames;
mod ids;
mod list;
mod looping;
mod ram;
mod replace;
pub(crate) mod ssd;
mod stream;
#[cfg(test)]
mod tests;

pub(crate) use depth::Depth;
pub use ids::{Frame, Geometry, Moment, PageIndex, Reader, Title, TitleKey};
pub use ram::{Claim, Need, Ram, RamSettings, Visit};
pub use replace::{REPLACEMENTS, replacement};
