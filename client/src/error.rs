//! What can go wrong with a call.

use serde::{Deserialize, Serialize};

/// A failed call.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// What sort of failure an [`Error`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A query, an update or a document does not parse. The message names the line and the column.
    Syntax,
    /// The request parses, and cannot be carried out as it stands.
    Invalid,
    /// None of the formats asked for suits the result.
    NotAcceptable,
    /// The request passes a limit on size or memory, which the message names.
    Limit,
    /// The node's timeout passed.
    Timeout,
    /// A host that `SERVICE` or `LOAD` named was refused, or failed.
    Remote,
    /// The node failed, for instance at reading its disk.
    Server,
    /// The node could not be reached, or the connection broke. A write that was under way may have been committed.
    Connection,
    /// The cluster has no majority, or no live copy of a shard. Nothing was changed, and another try may succeed.
    Unavailable,
}

impl Error {
    /// An error with this message.
    pub fn new(kind: ErrorKind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string() }
    }

    /// What sort of failure it is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

pub(crate) fn broken(error: tarpc::client::RpcError) -> Error {
    Error::new(ErrorKind::Connection, format!("the connection to the node broke: {error}"))
}
