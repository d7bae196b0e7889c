//! What the engine has done and is doing. This layer reads every part, and changes none.

mod ahead;
mod coverage;
mod report;
mod types;

pub use ahead::{AheadStatus, AheadTitle};
pub(crate) use coverage::Surveyor;
pub(crate) use report::Reporter;
pub use types::{Coverage, DeviceStatus, FileStatus, OriginStatus, RamStatus, Status, Viewer};
