//! Why an engine could not start.

use std::path::Path;

use crate::error::Error;
use crate::ssd::CacheError;
use crate::text::printable;

/// Why an engine could not start. The message names the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct StartError {
    kind: StartErrorKind,
    message: String,
}

/// What a caller can do about a [`StartError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StartErrorKind {
    /// Another engine has the cache directory.
    CacheBusy,
    /// The cache directory cannot be made or written to.
    CacheUnavailable,
    /// A setting or a path must change.
    Refused,
}

impl StartError {
    /// Its kind.
    pub fn kind(&self) -> StartErrorKind {
        self.kind
    }

    pub(super) fn refused(message: impl ToString) -> Self {
        Self { kind: StartErrorKind::Refused, message: message.to_string() }
    }

    pub(super) fn of_origin(origin: &Path, error: Error) -> Self {
        let name = printable(origin);
        Self::refused(match error {
            Error::Origin(libc::ENOENT) => format!(
                "the origin {name} does not exist; check the path, and that its disk or share is mounted"
            ),
            Error::Origin(libc::ENOTDIR) => format!(
                "the origin {name} is not a directory; give the folder that holds the library"
            ),
            _ => format!(
                "cannot read the origin {name}: {error}; give a folder that this user can read"
            ),
        })
    }

    pub(super) fn of_cache(directory: &Path, error: &CacheError) -> Self {
        let kind = match error {
            CacheError::Busy => StartErrorKind::CacheBusy,
            CacheError::Io(_) | CacheError::NoSpace(_) => StartErrorKind::CacheUnavailable,
            _ => StartErrorKind::Refused,
        };
        let message = format!("cannot use the cache directory {}: {error}", printable(directory));
        Self { kind, message }
    }
}
