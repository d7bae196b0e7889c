//! The process that serves a mount: how it starts, whom it tells, where it logs and how it ends.

pub mod background;
pub mod log;
pub mod process;
pub mod service_manager;
