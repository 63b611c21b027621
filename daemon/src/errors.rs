//! The engine's errors as clients see them.

use tropism_client::{Error, ErrorKind};

pub(crate) fn from_storage(error: tropism_storage::Error) -> Error {
    let kind = match error.kind() {
        tropism_storage::ErrorKind::Syntax(_) => ErrorKind::Syntax,
        tropism_storage::ErrorKind::Input { .. } | tropism_storage::ErrorKind::InvalidOption(_) => ErrorKind::Invalid,
        tropism_storage::ErrorKind::Unavailable(_) => ErrorKind::Unavailable,
        tropism_storage::ErrorKind::InDoubt(_) => ErrorKind::InDoubt,
        tropism_storage::ErrorKind::TooLarge(_) => ErrorKind::Limit,
        tropism_storage::ErrorKind::Cancelled => ErrorKind::Cancelled,
        _ => ErrorKind::Server,
    };
    Error::new(kind, error)
}

pub(crate) fn from_query(error: tropism_query::Error) -> Error {
    use tropism_query::Error as Cause;
    let kind = match error {
        Cause::Storage(error) => return from_storage(error),
        Cause::Syntax { .. } => ErrorKind::Syntax,
        Cause::Invalid(_) => ErrorKind::Invalid,
        Cause::TooLarge { .. } | Cause::OutOfMemory(_) | Cause::SpillLimit(_) | Cause::PeerLimit(_) => ErrorKind::Limit,
        Cause::Timeout(_) => ErrorKind::Timeout,
        Cause::Remote { .. } => ErrorKind::Remote,
        Cause::Cancelled => ErrorKind::Cancelled,
        Cause::Output(_) | Cause::Spill(_) | Cause::Peer(_) => ErrorKind::Server,
    };
    Error::new(kind, error)
}

/// For work that ended without an answer, which takes a panic.
pub(crate) fn crashed() -> Error {
    Error::new(ErrorKind::Server, "the request met a bug in Tropism; the node's log has the details")
}
