//! Why a filesystem operation failed.

/// The failure of one operation on an [`Engine`](crate::Engine).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The origin answered with this `errno`.
    #[error("{}", std::io::Error::from_raw_os_error(*.0))]
    Origin(i32),
    /// The file is no longer the one that the caller looked up. Look it up again.
    #[error("the file changed in the origin")]
    Stale,
    /// The origin did not answer in time.
    #[error("the origin did not answer in time")]
    TimedOut,
    /// The origin's file ended before the size that it reports.
    #[error("the origin's file ended before its stated size")]
    Truncated,
    /// The request names no open handle, no valid name, or more bytes than one read may take.
    #[error("invalid request")]
    Invalid,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

pub(crate) fn origin_error(errno: rustix::io::Errno) -> Error {
    Error::Origin(errno.raw_os_error())
}
