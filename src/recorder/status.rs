//! What the recorder reports. The field names are keys of `status --json`.

use serde::{Deserialize, Serialize};

/// The state of a trace that is being recorded.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TraceStatus {
    /// Its path, as [`printable`](crate::printable) writes it.
    pub path: String,
    /// Its length.
    pub size_bytes: u64,
    /// The length at which recording stops.
    pub limit_bytes: u64,
    /// Why recording has stopped, if it has.
    pub stopped: Option<String>,
}
