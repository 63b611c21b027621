//! Why a query or an update fails.

use std::io;
use std::time::Duration;

/// The result of parsing or running SPARQL.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a query or an update failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The text is not SPARQL.
    #[error("syntax error at line {line}, column {column}: {message}")]
    Syntax {
        /// Counted from 1.
        line: usize,
        /// Counted from 1, in characters.
        column: usize,
        /// What is wrong there.
        message: String,
    },
    /// The request is SPARQL, but asks for something that cannot be done.
    #[error("{0}")]
    Invalid(String),
    /// The request is larger than a limit allows.
    #[error("the request has more than the limit of {limit} {what}")]
    TooLarge {
        /// What was counted.
        what: &'static str,
        /// How many are allowed.
        limit: u64,
    },
    /// The query's hash tables, sorts and computed terms outgrew its allowance.
    #[error("the query needs more than its {} MiB of memory; narrow it, or raise the server's --memory", .0 >> 20)]
    OutOfMemory(usize),
    /// The rows that did not fit in memory outgrew their allowance on disk.
    #[error("the query needs more than its {} MiB of disk; narrow it, or raise the server's --spill-limit", .0 >> 20)]
    SpillLimit(u64),
    /// The rows that did not fit in memory could not be written to disk, or read back.
    #[error("the query outgrew its memory and could not spill to disk: {0}")]
    Spill(tropism_storage::Error),
    /// The deadline passed.
    #[error("the request did not finish within its timeout of {0:?}")]
    Timeout(Duration),
    /// The caller gave up.
    #[error("the request was cancelled")]
    Cancelled,
    /// `SERVICE` or `LOAD` got no usable answer.
    #[error("cannot use <{url}>: {problem}")]
    Remote {
        /// What was asked for.
        url: String,
        /// What went wrong.
        problem: String,
    },
    /// Another node of the cluster failed at its part.
    #[error("{0}")]
    Peer(String),
    /// Another node of the cluster met a limit in its part.
    #[error("{0}")]
    PeerLimit(String),
    /// The results could not be written.
    #[error("cannot write the results: {0}")]
    Output(#[from] io::Error),
    /// The store failed.
    #[error(transparent)]
    Storage(#[from] tropism_storage::Error),
}

impl Error {
    /// Whether the cluster could not do it just now, so that another try may succeed.
    pub fn is_unavailable(&self) -> bool {
        matches!(self, Self::Storage(error) if error.is_unavailable())
    }
}
