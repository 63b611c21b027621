//! Names the attempts at a write in a cluster.

/// Names one attempt at a write. A later attempt has a greater id.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
// Nodes exchange it as a pair.
#[serde(from = "(u64, u64)", into = "(u64, u64)")]
pub struct AttemptId {
    /// The Raft term of the leader that let it start.
    pub term: u64,
    /// Orders the attempts of one term.
    pub sequence: u64,
}

impl From<(u64, u64)> for AttemptId {
    fn from((term, sequence): (u64, u64)) -> Self {
        Self { term, sequence }
    }
}

impl From<AttemptId> for (u64, u64) {
    fn from(attempt: AttemptId) -> Self {
        (attempt.term, attempt.sequence)
    }
}
