//! What a node is doing, and what checking its store has found. Each type may gain fields.

use serde::{Deserialize, Serialize};

/// A request that a node is working on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Running {
    /// Its number on that node.
    pub id: u64,
    /// `query`, `explain`, `update`, `load`, `dump`, `backup`, `verify` or `sweep`.
    pub kind: String,
    /// The start of its text.
    pub text: String,
    /// How long it has run.
    pub seconds: f64,
}

/// What checking one node's store found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Verification {
    /// The node's id, in a cluster.
    pub node: Option<u64>,
    /// The quads that it holds.
    pub quads: u64,
    /// The terms that it holds.
    pub terms: u64,
    /// The bytes whose checksums were checked.
    pub bytes: u64,
    /// What is wrong. A sound store has none.
    pub problems: Vec<String>,
}
