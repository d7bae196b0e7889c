//! Every caching decision. No I/O, no clock, no threads and no page bytes live here:
//! events come in with their time, and decisions go out.
//!
//! [`Ram`] wires the stream tracker, read-ahead, the page table and a replacement policy
//! together. `ssd::Ssd` decides what the SSD stores, and `Tiers` takes a read through both.

pub(crate) mod budget;
mod depth;
pub(crate) mod disks;
mod frames;
mod ids;
mod list;
mod looping;
pub(crate) mod network;
mod pace;
mod page_table;
pub(crate) mod placement;
mod ram;
mod replace;
pub(crate) mod ssd;
mod stream;
#[cfg(test)]
mod tests;
mod tiers;

pub(crate) use depth::Depth;
pub(crate) use disks::{Disks, SsdAccess, Stored};
pub(crate) use frames::Provenance;
pub use ids::{Frame, Geometry, Moment, PageIndex, Reader, Title, TitleKey};
pub use looping::LOOP_THRESHOLD;
pub(crate) use pace::{ReadPace, Turn, Urgency};
#[cfg(feature = "dev-tools")]
pub use ram::Ram;
pub use ram::{Claim, Need, RamSettings, Visit};
pub use replace::{REPLACEMENTS, replacement};
pub(crate) use tiers::{Hits, Tiers};
