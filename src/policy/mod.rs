//! Every caching decision. No I/O, no clock, no threads and no page bytes live here:
//! events come in with their time, and decisions go out.
//!
//! [`Ram`] wires the stream tracker, read-ahead, the page table and a replacement policy
//! together. `ssd::Ssd` decides what the SSD stores, `Tiers` joins the two, and `sequence` takes
//! a read through them.

pub(crate) mod anticipate;
pub(crate) mod budget;
pub(crate) mod change;
pub(crate) mod costs;
pub(crate) mod disks;
pub(crate) mod dispatch;
mod frames;
pub(crate) mod health;
mod ids;
mod list;
mod looping;
pub(crate) mod network;
mod pace;
mod page_table;
pub(crate) mod placement;
pub(crate) mod predict;
mod ram;
mod replace;
pub(crate) mod scan;
pub(crate) mod sequence;
pub(crate) mod sleep;
pub(crate) mod ssd;
mod stream;
pub(crate) mod targets;
#[cfg(test)]
mod tests;
mod tiers;
pub(crate) mod wants;

pub use costs::OriginKind;
pub(crate) use disks::{Disks, SsdAccess, Stored};
pub use ids::{Frame, Geometry, Moment, PageIndex, Reader, Title, TitleKey};
pub use looping::LOOP_THRESHOLD;
pub(crate) use pace::ReadPace;
#[cfg(feature = "dev-tools")]
pub use ram::Ram;
pub(crate) use ram::TitleReport;
pub use ram::{Claim, Need, RamSettings, Visit};
pub use replace::{REPLACEMENTS, replacement};
pub(crate) use tiers::{Hits, Route, Tiers, Traffic};
