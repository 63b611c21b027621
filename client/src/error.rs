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
    /// The request's timeout, or the node's, has passed. Nothing was changed.
    Timeout,
    /// An operator killed the request. Nothing was changed.
    Cancelled,
    /// A host that `SERVICE` or `LOAD` named was refused, or failed.
    Remote,
    /// The token is missing or unknown.
    Unauthorized,
    /// The token's role does not allow the call.
    Forbidden,
    /// No node could be reached, or the connection broke. Nothing was changed.
    Connection,
    /// The cluster has no majority or no live copy of a shard, or the node is stopping. Nothing was changed.
    Unavailable,
    /// A change was sent and its answer was lost. It was made either whole or not at all.
    InDoubt,
    /// The node failed, for instance at reading its disk. A kind that only a later release knows shows as this one.
    #[serde(other)]
    Server,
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
