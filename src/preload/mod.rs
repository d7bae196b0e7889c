//! Pins, warming and predictions: this layer decides what to store, and the pipeline fetches it.

mod ahead;
mod anticipate;
mod balance;
mod build;
mod fill;
mod held_heads;
mod library;
mod pin_list;
mod pins;
mod placed;
mod progress;
mod scan_ahead;
mod sharing;
mod targets;
mod upkeep;
mod wishes;

pub(crate) use ahead::Ahead;
pub(crate) use build::Preload;
pub(crate) use pins::Pins;
pub(crate) use progress::Cause;
pub use progress::{Progress, UpkeepError};
pub(crate) use sharing::Sharing;
