//! The error that nodes send each other, and how it maps to and from those of storage and of queries.

use serde::{Deserialize, Serialize};
use tropism_storage::ErrorKind;

pub(crate) type PeerResult<T> = Result<T, PeerError>;

/// Why a call to a node failed. The variants' names are on the wire.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum PeerError {
    /// Another try, or another node, may do.
    Unavailable(String),
    /// The work passed a limit on memory or size.
    Limit(String),
    /// The request is wrong, so asking again is of no use.
    Refused(String),
    /// Any other failure.
    Failed(String),
    /// The node's own store is damaged. Another node may do.
    Damaged(String),
}

impl PeerError {
    pub(crate) fn unavailable(cause: impl ToString) -> Self {
        Self::Unavailable(cause.to_string())
    }
}

impl std::fmt::Display for PeerError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self::Unavailable(cause)
        | Self::Limit(cause)
        | Self::Refused(cause)
        | Self::Failed(cause)
        | Self::Damaged(cause)) = self;
        f.write_str(cause)
    }
}

impl std::error::Error for PeerError {}

impl From<tropism_storage::Error> for PeerError {
    fn from(error: tropism_storage::Error) -> Self {
        match error.kind() {
            ErrorKind::Unavailable(_) => Self::unavailable(error),
            ErrorKind::Damaged(_) => Self::Damaged(error.to_string()),
            ErrorKind::InvalidOption(_) => Self::Refused(error.to_string()),
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl From<tropism_query::Error> for PeerError {
    fn from(error: tropism_query::Error) -> Self {
        use tropism_query::Error::{OutOfMemory, PeerLimit, SpillLimit, Storage, TooLarge};
        match error {
            Storage(error) => error.into(),
            OutOfMemory(_) | SpillLimit(_) | TooLarge { .. } | PeerLimit(_) => Self::Limit(error.to_string()),
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl From<PeerError> for tropism_storage::Error {
    fn from(error: PeerError) -> Self {
        match error {
            PeerError::Unavailable(cause) => ErrorKind::Unavailable(cause),
            PeerError::Refused(cause) => ErrorKind::InvalidOption(cause),
            other => ErrorKind::Io { action: "use another node".into(), cause: std::io::Error::other(other) },
        }
        .into()
    }
}

impl From<PeerError> for tropism_query::Error {
    fn from(error: PeerError) -> Self {
        match error {
            PeerError::Limit(cause) => Self::PeerLimit(cause),
            PeerError::Failed(cause) => Self::Peer(format!("another node failed: {cause}")),
            other => Self::Storage(other.into()),
        }
    }
}
