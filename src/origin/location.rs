//! What is needed to find a file of the origin again.

use std::path::PathBuf;

use super::Attributes;

/// Where a file was last seen, and who it was.
#[derive(Clone, Debug)]
pub(crate) struct Location {
    /// Relative to the origin. Empty for the origin itself.
    pub path: PathBuf,
    pub attributes: Attributes,
    /// Its name is known to have been moved or removed since then.
    pub was_vacated: bool,
}

impl Location {
    pub fn new(path: impl Into<PathBuf>, attributes: Attributes) -> Self {
        Self { path: path.into(), attributes, was_vacated: false }
    }
}
