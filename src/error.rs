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
    /// The origin's folder is missing, is a bare mount point, or is no longer shared.
    #[error("the origin is not mounted")]
    Away,
    /// The origin's file ended before the size that it reports.
    #[error("the origin's file ended before its stated size")]
    Truncated,
    /// The request names no open handle, no valid name, or more bytes than one read may take.
    #[error("invalid request")]
    Invalid,
}

impl Error {
    /// Whether it says that the origin cannot be reached, and so nothing of the file.
    pub(crate) fn is_outage(self) -> bool {
        use libc::*;
        matches!(
            self,
            Self::TimedOut
                | Self::Away
                | Self::Origin(
                    EIO | EAGAIN
                        | ENOTCONN
                        | ECONNABORTED
                        | ECONNREFUSED
                        | ECONNRESET
                        | EHOSTDOWN
                        | EHOSTUNREACH
                        | ENETDOWN
                        | ENETUNREACH
                        | ENETRESET
                        | ETIMEDOUT
                        | ENODEV
                        | ENOMEDIUM
                        | ESHUTDOWN
                        | EREMOTEIO
                        | EREMCHG
                        | ECOMM
                        | EMFILE
                        | ENFILE
                )
        )
    }
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

pub(crate) fn origin_error(errno: rustix::io::Errno) -> Error {
    Error::Origin(errno.raw_os_error())
}
