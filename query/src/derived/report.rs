//! What a query did.

use std::time::Duration;

use rkyv::{Archive, Deserialize, Serialize};
use tropism_storage::TermId;

use super::GraphScope;

/// One end of a triple pattern.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub enum Node {
    /// An index into [`Pattern::variables`].
    Variable(u32),
    /// A term.
    Constant(TermId),
}

/// A triple pattern whose predicate is a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub struct Triple {
    /// The predicate.
    pub predicate: TermId,
    /// The subject and the object.
    pub ends: [Node; 2],
}

/// What the rest of the query has to do with a variable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub enum Usage {
    /// It is bound before the pattern is matched, as the left side of an `OPTIONAL` would bind it.
    Given,
    /// Its terms are needed.
    Read,
    /// Only the number of its terms can matter.
    Private,
}

/// Triple patterns that are connected by their variables.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Pattern {
    /// The patterns.
    pub triples: Vec<Triple>,
    /// Their variables.
    pub variables: Vec<Usage>,
    /// The graphs that they read, if all read the same ones and a group could too.
    pub graphs: Option<GraphScope>,
}

/// What a query spent on joins between nodes.
#[derive(Clone, Copy, Debug, Default, Archive, Serialize, Deserialize)]
pub struct Exchanged {
    /// The keys and rows that all nodes sent.
    pub bytes: f64,
    /// The longest that any node waited for them.
    pub seconds: f64,
}

/// What one query did.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// Its patterns of two or more triples, wherever they are nested.
    pub patterns: Vec<Pattern>,
    /// The ids of the derived tables in its plan, without repeats.
    pub used: Vec<u64>,
    /// The time from planning to the last row.
    pub elapsed: Duration,
    /// On its coordinator, the patterns of each part that has several subjects. A constant subject is a
    /// [`Usage::Given`] variable, and one that a solution need not bind is [`Usage::Private`].
    pub spread: Vec<Pattern>,
    /// On its coordinator, what those parts cost.
    pub exchanged: Exchanged,
}
